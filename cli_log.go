package main

// `authsome log`: its filters, paging and following, and its table.

import (
	"bufio"
	"cmp"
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
	if err := checkZone(); err != nil && !c.json {
		c.warn("times are in UTC: %v", err)
	}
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
	go func() {
		if awaitClosedStdout() { // as after `| head -1`
			stop()
		}
	}()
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
	cl.mayStart = false // a daemon that was stopped stays stopped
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
		page, err = c.awaitEntries(ctx, cl, o.filters, after)
		if ctx.Err() != nil {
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
	text = strings.TrimSpace(text)
	if errors.Is(err, fs.ErrNotExist) || err == nil && text == "" {
		return 0, false, nil
	} else if err != nil {
		return 0, false, err
	}
	seq, err = strconv.ParseInt(text, 10, 64)
	if err != nil || seq < 0 {
		return 0, false, fmt.Errorf("%s is not a cursor file, which holds one seq: name another", path)
	}
	return seq, true, nil
}

// The filter flags that log and export share.

const filterAbout = "Filters match whole values in any letter case, and combine with AND. A TIME is\n" +
	"a span before now (90m, 7d), today, yesterday, a date, a local date and time\n" +
	"(\"2026-06-15 08:00\"), or RFC 3339."

// declareFilterFlags returns the query that the flags fill in.
func declareFilterFlags(flags *flag.FlagSet) url.Values {
	query := url.Values{}
	for _, f := range []struct{ flag, parameter, usage string }{
		{"event", "event", "only this `EVENT`; it may end in *"},
		{"provider", "provider", "only this service's `NAME`"},
		{"connection", "connection", "only this credential's `NAME`"},
		{"identity", "identity", "only this agent's `HANDLE`"},
		{"principal", "principal_id", "only this principal's `NAME` or id"},
		{"status", "status", "only this `STATUS`, such as failure"},
		{"source", "source", "only this `SOURCE`: internal or external"},
		{"run", "run_id", "only the run with this `ID`"},
		{"search", "q", "only entries with this `TEXT` in a value"},
	} {
		flags.Func(f.flag, f.usage, func(text string) error {
			query.Set(f.parameter, text)
			return nil
		})
	}
	moment := func(parameter string) func(string) error {
		return func(text string) error {
			t, err := parseTimeFlag(text)
			query.Set(parameter, formatTime(t))
			return err
		}
	}
	flags.Func("since", "only from this `TIME` on", moment("from"))
	flags.Func("until", "only before this `TIME`", moment("to"))
	return query
}

// parseMoment reads a time as people type one, or as a table shows one, in now's zone.
func parseMoment(text string, now time.Time) (time.Time, error) {
	text = strings.Join(strings.Fields(text), " ")
	year, month, day := now.Date()
	switch strings.ToLower(text) {
	case "now":
		return now, nil
	case "today":
		return startOfDay(year, month, day, now.Location()), nil
	case "yesterday":
		return startOfDay(year, month, day-1, now.Location()), nil
	}
	if span, ok := parseSpan(text); ok {
		return now.Add(-span), nil
	}
	// What a table leaves out is this year, or today.
	for _, short := range []struct{ leftOut, layout, full string }{
		{"2006 ", "Jan 2 15:04:05", time.DateTime}, {"2006 ", "Jan 2 15:04", time.DateTime}, {"2006 ", "Jan 2", time.DateOnly},
		{"2006-01-02 ", "15:04:05", time.DateTime}, {"2006-01-02 ", "15:04", time.DateTime},
		{"", "2006-01-02 15:04", time.DateTime}, {"", "2006-01-02T15:04", time.DateTime},
	} {
		if t, err := time.Parse(short.leftOut+short.layout, now.Format(short.leftOut)+text); err == nil {
			text = t.Format(short.full)
		}
	}
	// A short number is a span without its unit, or a year, and not a moment of 1970.
	if t, err := parseTimeOrDate(text, now.Location()); err == nil && len(text) >= len(time.DateOnly) {
		return t, nil
	}
	return now, errors.New(`not a time: try 90m, 7d, today, yesterday, 2026-06-15, "2026-06-15 08:00" or "Jun 15 08:00"`)
}

// parseTimeFlag is parseMoment in the local zone. It refuses a local time if that zone is unknown.
func parseTimeFlag(text string) (time.Time, error) {
	now := time.Now()
	t, err := parseMoment(text, now)
	elsewhere, _ := parseMoment(text, now.In(time.FixedZone("", 1800)))
	if err == nil && !t.Equal(elsewhere) {
		err = checkZone()
	}
	return t, err
}

// checkZone fails if package time could not read TZ, and so has fallen back on UTC.
func checkZone() error {
	tz := os.Getenv("TZ")
	meansUTC := slices.Contains([]string{"", "UTC", "UTC0", "GMT", "GMT0", "Etc/UTC"}, strings.TrimPrefix(tz, ":"))
	if time.Local.String() == "UTC" && !meansUTC {
		return fmt.Errorf("TZ is %q, which names no time zone here: set it to a name such as Europe/Paris, or unset it", tz)
	}
	return nil
}

// parseSpan reads a length of time. It adds days (7d) and weeks (2w) to time.ParseDuration.
func parseSpan(text string) (time.Duration, bool) {
	var whole time.Duration
	if i := strings.IndexAny(text, "dw"); i >= 0 {
		days, err := strconv.ParseFloat(text[:i], 64)
		if text[i] == 'w' {
			days *= 7
		}
		if err != nil || !(days >= 0 && days < 1e5) {
			return 0, false
		}
		whole, text = time.Duration(days*float64(24*time.Hour)), "0s"+text[i+1:]
	}
	rest, err := time.ParseDuration(text)
	return whole + rest, err == nil && rest >= 0 && whole+rest >= 0
}

// connectFiltered connects, and turns a principal's name in the query into its
// id. Anything else stays as typed: imported entries may carry any id.
func (c *cli) connectFiltered(ctx context.Context, query url.Values) (*client, error) {
	cl, err := c.connect(ctx)
	name := fold(query.Get("principal_id"))
	if err != nil || name == "" || principalIDPattern.MatchString(name) {
		return cl, err
	}
	me, err := call[whoamiAnswer](ctx, cl, http.MethodGet, "/api/whoami", nil)
	known := principalList{[]principal{{ID: me.PrincipalID, Name: me.PrincipalName}}}
	if me.PrincipalRole == roleAdmin {
		known, err = call[principalList](ctx, cl, http.MethodGet, "/api/principals", nil)
	}
	for _, p := range known.Principals {
		if fold(p.Name) == name {
			query.Set("principal_id", p.ID)
		}
	}
	return cl, err
}

// Entries as a table. Every cell passes through printable, so stored text can
// neither steer the terminal nor start a row.

const (
	columnGap       = "  "
	minDetailsWidth = 24
	maxColumnWidth  = 32 // a longer cell is cut on a terminal, and sticks out in a pipe
)

// The table's columns before the details.
var tableColumns = [...]struct {
	title, key string
	minWidth   int
}{{"TIME", "timestamp", 19}, {"IDENTITY", "identity", 8}, {"EVENT", "event", 13}, {"PROVIDER", "provider", 8},
	{"CONNECTION", "connection", 10}, {"STATUS", "status", 7}}

type tableRow struct {
	cells   [len(tableColumns)]string
	details string
	style   string
}

// An entryTable can be printed to again and again, and then only ever widens its columns.
type entryTable struct {
	width   int // of the terminal; 0 in a pipe, where nothing is cut
	color   bool
	now     time.Time
	started bool
	needed  [len(tableColumns)]int
}

func newEntryTable(width int, color bool, now time.Time) *entryTable {
	return &entryTable{width: width, color: color && width > 0, now: now}
}

func (t *entryTable) print(out *bufio.Writer, entries []json.RawMessage) {
	var rows []tableRow
	for _, text := range entries {
		row := t.row(string(text))
		for i, cell := range row.cells {
			t.needed[i] = max(t.needed[i], min(textWidth(cell), maxColumnWidth))
		}
		rows = append(rows, row)
	}
	if !t.started && len(rows) > 0 {
		t.started = true
		header := tableRow{details: "DETAILS", style: "1"}
		for i, column := range tableColumns {
			header.cells[i] = column.title
		}
		rows = slices.Insert(rows, 0, header)
	}
	widths, room := t.fit()
	for _, row := range rows {
		var line strings.Builder
		for i, cell := range row.cells {
			if widths[i] > 0 {
				line.WriteString(padText(t.cut(cmp.Or(cell, "-"), widths[i]), widths[i]) + columnGap)
			}
		}
		if t.width == 0 || room >= len("DETAILS") {
			line.WriteString(row.details)
		}
		text := t.cut(strings.TrimRight(line.String(), " "), t.width)
		if t.color && row.style != "" {
			text = "\x1b[" + row.style + "m" + text + "\x1b[0m"
		}
		out.WriteString(text + "\n")
	}
}

// fit returns each column's width, and what is left for the details. On a
// terminal, a column with no value gets none, and the widest give way.
func (t *entryTable) fit() (widths [len(tableColumns)]int, left int) {
	used := 0
	for i, column := range tableColumns {
		if t.needed[i] > 0 || t.width == 0 {
			widths[i] = max(t.needed[i], len(column.title))
			used += widths[i] + len(columnGap)
		}
	}
	room := min(minDetailsWidth, max(t.width-80, 0)) // up to 80 columns, the labels come first
	for ; t.width > 0 && used+room > t.width+len(columnGap); used-- {
		widest := 0
		for i, column := range tableColumns {
			if widths[i]-column.minWidth > widths[widest]-tableColumns[widest].minWidth {
				widest = i
			}
		}
		if widths[widest] <= tableColumns[widest].minWidth {
			break
		}
		widths[widest]--
	}
	return widths, t.width - used
}

func (t *entryTable) row(text string) (row tableRow) {
	entry, err := parseJSON(text)
	if err != nil {
		return tableRow{details: printable(text)}
	}
	for i, column := range tableColumns {
		row.cells[i] = printable(entry.get(column.key).text)
	}
	if stamp, err := parseTime(row.cells[0], time.UTC); err == nil {
		stamp = stamp.In(t.now.Location())
		layout := time.DateTime
		if t.width > 0 && stamp.Year() == t.now.Year() {
			layout = time.Stamp
		}
		row.cells[0] = stamp.Format(layout)
	}
	if slices.Contains([]string{"failure", "failed", "error", "denied"}, fold(entry.get("status").text)) {
		row.style = "31"
	}
	row.details = printable(describeDetails(objectValue(entryDetails(entry)...)))
	return row
}

// describeDetails shows a call as "GET host/path 200", and the rest as key=value.
func describeDetails(details value) string {
	var words []string
	if method, host := details.get("method"), details.get("host"); method.kind == jsonString && host.kind == jsonString {
		words = append(words, strings.TrimSpace(method.text+" "+host.text+details.get("path").text+" "+details.get("status_code").text))
		details.items = slices.DeleteFunc(details.items, func(m member) bool {
			return m.text != "" && slices.Contains([]string{"method", "host", "path", "status_code"}, m.name)
		})
	}
	if i := slices.IndexFunc(details.items, func(m member) bool { return m.name == "run_id" }); i >= 0 { // long, and says least
		details.items = slices.Concat(details.items[:i], details.items[i+1:], details.items[i:i+1])
	}
	for _, m := range details.items {
		text := m.text
		if text == "" || strings.ContainsAny(text, ` "`) {
			text = string(appendJSON(nil, m.value))
		}
		words = append(words, m.name+"="+text)
	}
	return strings.Join(words, " ")
}

func (t *entryTable) cut(text string, width int) string {
	if t.width == 0 {
		return text
	}
	return cutText(text, width)
}

// alignRows lays out a small table, such as the list of identities.
func alignRows(rows [][]string) string {
	lines := make([]string, len(rows))
	for column := range rows[0] {
		width := 0
		for i := range rows {
			lines[i] += printable(rows[i][column])
			width = max(width, textWidth(lines[i]))
		}
		for i := 0; i < len(lines) && column < len(rows[0])-1; i++ {
			lines[i] = padText(lines[i], width) + columnGap
		}
	}
	return strings.Join(lines, "\n")
}
