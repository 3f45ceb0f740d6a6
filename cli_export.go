package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"io/fs"
	"net/http"
	"net/url"
	"strings"
)

func exportCommand() command {
	return command{
		name:     "export",
		summary:  "Write every matching entry to stdout, oldest first",
		about:    filterAbout + "\n\nThe export is itself recorded. If it breaks off, the exit code is 1.",
		examples: []string{"authsome export > audit.jsonl", "authsome export --format csv --since 30d > month.csv"},
		setup: func(c *cli, flags *flag.FlagSet) action {
			query := declareFilterFlags(flags)
			format := flags.String("format", "jsonl", "the `FORMAT`: jsonl or csv")
			return func(ctx context.Context, _ []string) error { return c.export(ctx, query, *format) }
		},
	}
}

func (c *cli) export(ctx context.Context, query url.Values, format string) error {
	if format != "jsonl" && format != "csv" {
		return wrongUsage.errorf("--format must be jsonl or csv")
	}
	query.Set("format", format)
	cl, err := c.connectFiltered(ctx, query)
	if err != nil {
		return err
	}
	response, err := cl.open(ctx, http.MethodGet, "/api/audit/export?"+query.Encode(), nil)
	if err != nil {
		return err
	}
	defer response.Body.Close()
	if _, err := io.Copy(c.stdout, response.Body); err != nil {
		c.json = false // the error must not become the export's last line
		return fmt.Errorf("the export broke off, and what was written is incomplete: %w", err)
	}
	return nil
}

func checkpointCommand() command {
	return command{
		name:    "checkpoint",
		summary: "Print the log's signed checkpoint",
		about: "Keep checkpoints, and the verifier key, where this machine cannot change them.\n" +
			"`verify --checkpoint` then shows whether the log still begins with that history.",
		examples: []string{"authsome checkpoint > today.checkpoint", "authsome checkpoint --key"},
		setup: func(c *cli, flags *flag.FlagSet) action {
			key := flags.Bool("key", false, "print the verifier key instead")
			return func(ctx context.Context, _ []string) error { return c.checkpoint(ctx, *key) }
		},
	}
}

func (c *cli) checkpoint(ctx context.Context, wantKey bool) error {
	if wantKey {
		return c.printVerifierKey(ctx)
	}
	cl, err := c.connect(ctx)
	if err != nil {
		return err
	}
	note, err := cl.send(ctx, http.MethodGet, "/api/audit/checkpoint", nil)
	if err != nil {
		return err
	}
	signed, err := parseCheckpoint(string(note))
	if err != nil {
		return errors.New("the daemon's answer is not a checkpoint")
	}
	return report(c, struct {
		Checkpoint string `json:"checkpoint"`
		Origin     string `json:"origin"`
		Size       int64  `json:"size"`
	}{string(note), signed.origin, signed.size}, "%s", strings.TrimSuffix(string(note), "\n"))
}

// printVerifierKey prints the home's log.pub, which is what verify trusts. Only
// where the daemon is elsewhere, or has never run, is it asked.
func (c *cli) printVerifierKey(ctx context.Context) error {
	h, err := c.home()
	if err != nil {
		return err
	}
	key, err := readVerifierKey(h.verifierKeyFile())
	answer := verifierKeyAnswer{formatVerifierKey(key)}
	if c.getenv("AUTHSOME_BASE_URL") != "" || errors.Is(err, fs.ErrNotExist) {
		answer, err = ask[verifierKeyAnswer](ctx, c, http.MethodGet, "/api/audit/verifier-key", nil)
	}
	if err != nil {
		return err
	}
	return report(c, answer, "%s", answer.Key)
}
