package main

import (
	"bufio"
	"context"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"io/fs"
	"maps"
	"net/http"
	"net/url"
	"os"
	"slices"
	"strconv"
	"strings"
	"time"
)

type logOptions struct {
	filters            url.Values
	lines              int
	cursor, cursorFile string
	follow, noColor    bool
}

func logCommand() command {
	return command{
		name:    "log",
		summary: "Show the newest entries",
		about:   filterAbout,
		examples: []string{"authsome log --status failure --since 1h", "authsome log --connection GITHUB_TOKEN",
			"authsome log --event 'provider.*' -n 200 --json", "authsome log --follow --json --cursor-file shipped.seq"},
		setup: func(c *cli, flags *flag.FlagSet) action {
			o := logOptions{filters: declareFilterFlags(flags)}
			for _, name := range []string{"n", "lines"} {
				flags.IntVar(&o.lines, name, defaultLimit, "show `N` entries")
			}
			for _, name := range []string{"f", "follow"} {
				flags.BoolVar(&o.follow, name, false, "show them oldest first, then each new one")
			}
			flags.StringVar(&o.cursor, "cursor", "", "go on from an earlier answer's `next_cursor`")
			flags.StringVar(&o.cursorFile, "cursor-file", "", "with --follow: keep my place in this `FILE`, and resume from it")
			flags.BoolVar(&o.noColor, "no-color", false, "print no colours")
			return func(ctx context.Context, _ []string) error { return c.log(ctx, o) }
		},
	}
}

// A logPage keeps entries as text, so that they are printed byte for byte.
type logPage struct {
	Entries    []json.RawMessage `json:"entries"`
	NextCursor *string           `json:"next_cursor"`
	Scope      string            `json:"scope"`
	LastSeq    int64             `json:"last_seq"`
}

func (c *cli) log(ctx context.Context, o logOptions) error {
	switch {
	case o.lines < 0 || o.lines == 0 && !o.follow:
		return wrongUsage.errorf("-n must be at least 1, or 0 with --follow")
	case o.cursorFile != "" && !o.follow:
		return wrongUsage.errorf("--cursor-file needs --follow")
	case o.cursor != "" && o.follow:
		return wrongUsage.errorf("--cursor pages back and --follow goes forward: use --cursor-file to resume following")
	}
	cl, err := c.connectFiltered(ctx, o.filters)
	if err != nil {
		return err
	}
	table := newEntryTable(widthOf(c.stdout), !o.noColor && c.getenv("NO_COLOR") == "" && c.getenv("TERM") != "dumb", time.Now())
	if o.follow {
		return c.follow(ctx, cl, o, table)
	}
	page, err := cl.newest(ctx, o)
	if err != nil {
		return err
	}
	out := bufio.NewWriterSize(c.stdout, 64<<10)
	switch {
	case c.json:
		printPage(out, page)
	case len(page.Entries) > 0:
		table.print(out, page.Entries)
	case len(o.filters) > 0 || o.cursor != "":
		c.warn("no entries match. Try fewer filters, or an earlier --since")
	default:
		c.warn("no entries yet. Record some with `authsome run -- COMMAND` or `authsome emit EVENT`")
	}
	if err := out.Flush(); err != nil {
		return err
	}
	if page.NextCursor != nil && !c.json && table.width > 0 {
		c.warn("there are older entries: raise -n to see them")
	}
	return nil
}

func printPage(out *bufio.Writer, page logPage) {
	out.WriteString(`{"v":1,"entries":[`)
	for i, entry := range page.Entries {
		if i > 0 {
			out.WriteByte(',')
		}
		out.Write(entry)
	}
	fmt.Fprintf(out, `],"next_cursor":%s,"scope":%q,"last_seq":%d}`+"\n", jsonBody(page.NextCursor), page.Scope, page.LastSeq)
}

func (cl *client) readPage(ctx context.Context, filters url.Values, parameters url.Values) (logPage, error) {
	maps.Copy(parameters, filters)
	return call[logPage](ctx, cl, http.MethodGet, "/api/audit/events?"+parameters.Encode(), nil)
}

// newest joins as many pages as it takes to get o.lines entries.
func (cl *client) newest(ctx context.Context, o logOptions) (logPage, error) {
	var entries []json.RawMessage
	for cursor := o.cursor; ; {
		page, err := cl.readPage(ctx, o.filters, url.Values{"cursor": {cursor}, "limit": {strconv.Itoa(o.lines - len(entries))}})
		entries = append(entries, page.Entries...)
		if err != nil || page.NextCursor == nil || len(entries) >= o.lines {
			page.Entries = entries[:min(len(entries), o.lines)]
			return page, err
		}
		cursor = *page.NextCursor
	}
}

// follow saves its place only after it has printed up to there, so a crash can
// repeat the last entries but never skips one.
func (c *cli) follow(ctx context.Context, cl *client, o logOptions, table *entryTable) error {
	ctx, stop := interruptible(ctx)
	defer stop()
	saved, resumed, err := readPlace(o.cursorFile)
	if err != nil {
		return err
	}
	page := logPage{LastSeq: saved}
	if !resumed {
		if page, err = cl.newest(ctx, o); err != nil {
			return err
		}
		slices.Reverse(page.Entries)
		saved = -1
	}
	cl.start = false // a daemon that was stopped stays stopped
	out := bufio.NewWriterSize(c.stdout, 64<<10)
	for {
		if c.json {
			for _, entry := range page.Entries {
				out.Write(entry)
				out.WriteByte('\n')
			}
		} else {
			table.print(out, page.Entries)
		}
		if err := out.Flush(); err != nil {
			return err
		}
		after := page.LastSeq
		if o.cursorFile != "" && after != saved {
			if err := writeFile(o.cursorFile, fmt.Sprintln(after), os.Rename); err != nil {
				return fmt.Errorf("cannot save --cursor-file: %w", err)
			}
			saved = after
		}
		if page, err = c.awaitEntries(ctx, cl, o.filters, after); ctx.Err() != nil {
			return nil
		} else if err != nil {
			return err
		}
		if page.LastSeq < after {
			return fmt.Errorf("the log ends at seq %d, but this reader has reached seq %d: it is another log, or was restored from a backup. Start again without the old --cursor-file", page.LastSeq, after)
		}
	}
}

// awaitEntries reads the feed, and waits for a daemon that is away.
func (c *cli) awaitEntries(ctx context.Context, cl *client, filters url.Values, after int64) (logPage, error) {
	for away := false; ; away = true {
		page, err := cl.readPage(ctx, filters, url.Values{"after": {strconv.FormatInt(after, 10)}, "wait": {"25"}, "limit": {strconv.Itoa(maxLimit)}})
		if err == nil || kindOf(err).status < 500 || ctx.Err() != nil {
			return page, err
		}
		if !away {
			c.warn("waiting for the daemon: %v", err)
		}
		pause(ctx, 250*time.Millisecond)
	}
}

func readPlace(path string) (seq int64, found bool, err error) {
	if path == "" {
		return 0, false, nil
	}
	text, err := readSmallText(path)
	if text = strings.TrimSpace(text); errors.Is(err, fs.ErrNotExist) || err == nil && text == "" {
		return 0, false, nil
	} else if err != nil {
		return 0, false, err
	}
	if seq, err = strconv.ParseInt(text, 10, 64); err != nil || seq < 0 {
		return 0, false, fmt.Errorf("%s is not a cursor file, which holds one seq: name another", path)
	}
	return seq, true, nil
}
