package main

import (
	"context"
	"flag"
	"fmt"
	"slices"
	"strings"
	"text/tabwriter"
)

func versionCommand() command {
	return command{name: "version", summary: "Print the release or commit", setup: func(c *cli, _ *flag.FlagSet) action {
		return func(context.Context, []string) error {
			return report(c, struct {
				Version string `json:"version"`
			}{version()}, "authsome %s", version())
		}
	}}
}

func helpCommand() command {
	return command{name: "help", args: "[COMMAND…]", summary: "Explain a command", setup: func(c *cli, _ *flag.FlagSet) action {
		return func(_ context.Context, args []string) error { return c.help(args) }
	}}
}

const helpFooter = `
Flags of every command:
  --json	print one JSON object, errors too
  --as HANDLE	act as this identity (default: $AUTHSOME_IDENTITY, else owner)

Examples:
  authsome run -- claude
  authsome log --status failure --since 1h
  authsome help log

Everything is kept in $AUTHSOME_HOME/audit (default ~/.authsome/audit).
Exit codes: 1 failed, 2 wrong usage or credentials refused, 3 the log fails
verification, 9 no daemon.
`

func (c *cli) help(words []string) error {
	name := strings.Join(words, " ")
	group := commandsUnder(name)
	if len(group) == 0 {
		return wrongUsage.errorf("%v", unknownCommand(name))
	}
	var text strings.Builder
	out := tabwriter.NewWriter(&text, 0, 0, 2, ' ', 0)
	if group[0].name == name {
		describeCommand(out, group[0])
	} else {
		fmt.Fprint(out, "authsome: the audit log for AI agents\n\nCommands:\n")
		for _, cmd := range group {
			fmt.Fprintf(out, "  %s\t%s\n", cmd.name, cmd.summary)
		}
		if name == "" {
			fmt.Fprint(out, helpFooter)
		}
	}
	out.Flush()
	return report(c, struct {
		Help string `json:"help"`
	}{text.String()}, "%s", strings.TrimSpace(text.String()))
}

func describeCommand(out *tabwriter.Writer, cmd command) {
	fmt.Fprintf(out, "%s\n\n%s.\n", strings.TrimSpace("Usage: authsome "+cmd.name+" [flags] "+cmd.args), cmd.summary)
	if cmd.about != "" {
		fmt.Fprintf(out, "\n%s\n", cmd.about)
	}
	fmt.Fprint(out, "\nFlags:\n")
	flags, _ := new(cli).flagsOf(cmd)
	flags.VisitAll(func(f *flag.Flag) {
		if len(f.Name) == 1 {
			return // shown beside the long flag that it shares its usage with
		}
		names := dashed(f.Name)
		flags.VisitAll(func(short *flag.Flag) {
			if len(short.Name) == 1 && short.Usage == f.Usage {
				names = dashed(short.Name) + ", " + names
			}
		})
		placeholder, usage := flag.UnquoteUsage(f)
		if !slices.Contains([]string{"", "false", "[]"}, f.DefValue) {
			usage += " (default " + f.DefValue + ")"
		}
		fmt.Fprintf(out, "  %s %s\t%s\n", names, placeholder, usage)
	})
	if len(cmd.examples) > 0 {
		fmt.Fprintf(out, "\nExamples:\n  %s\n", strings.Join(cmd.examples, "\n  "))
	}
}

func unknownCommand(name string) error {
	var names []string
	for _, cmd := range commands() {
		group, _, _ := strings.Cut(cmd.name, " ")
		names = append(names, group, cmd.name)
	}
	hint := suggestion(name, names)
	name, _ = redactText(name)
	return fmt.Errorf("there is no command %q%s. See `authsome help`", name, hint)
}

// suggestion offers the name nearest to a mistyped one, if any is near.
func suggestion(typed string, names []string) string {
	best, bestDistance := "", min(len(typed)/2, 2)+1
	for _, name := range names {
		if d := editDistance(strings.ToLower(typed), name); d < bestDistance {
			best, bestDistance = name, d
		}
	}
	if best == "" {
		return ""
	}
	return " (did you mean " + best + "?)"
}

// editDistance counts letters added, dropped, replaced or swapped with the next.
func editDistance(a, b string) int {
	distance := make([][]int, len(a)+1)
	for i := range distance {
		distance[i] = make([]int, len(b)+1)
		for j := range distance[i] {
			if i == 0 || j == 0 {
				distance[i][j] = i + j
				continue
			}
			d := distance[i-1][j-1]
			if a[i-1] != b[j-1] {
				d = 1 + min(d, distance[i-1][j], distance[i][j-1])
			}
			if i > 1 && j > 1 && a[i-1] == b[j-2] && a[i-2] == b[j-1] {
				d = min(d, 1+distance[i-2][j-2])
			}
			distance[i][j] = d
		}
	}
	return distance[len(a)][len(b)]
}
