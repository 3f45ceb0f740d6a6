package main

// Tables. Every cell passes through printable, so stored text can neither steer
// the terminal nor start a row.

import (
	"bufio"
	"cmp"
	"encoding/json"
	"flag"
	"fmt"
	"slices"
	"strings"
	"time"
)

const columnGap = "  "

// The styles of a row, as a terminal's codes for them.
const (
	bold   = "1"
	red    = "31"
	yellow = "33"
	alarm  = "1;31"
)

// A screen is where a table goes.
type screen struct {
	width int // of the terminal; 0 in a pipe, where nothing is cut
	color bool
	now   time.Time
}

func (c *cli) declareColorFlag(flags *flag.FlagSet) {
	flags.BoolVar(&c.noColor, "no-color", false, "print no colours")
}

func (c *cli) screen() screen {
	if err := checkZone(); err != nil && !c.json {
		c.warn("times are in UTC: %v", err)
	}
	width := widthOf(c.stdout)
	refusesColor := c.noColor || c.getenv("NO_COLOR") != "" || c.getenv("TERM") == "dumb"
	return screen{width, width > 0 && !refusesColor, time.Now()}
}

func (s screen) styled(style, line string) string {
	if !s.color || style == "" {
		return line
	}
	return "\x1b[" + style + "m" + line + "\x1b[0m"
}

// localTime shows an entry's time. A terminal gets the short layout for this year's.
func (s screen) localTime(text, short string) string {
	t, err := parseTime(text, time.UTC)
	if err != nil {
		return printable(text)
	}
	t = t.In(s.now.Location())
	if s.width > 0 && t.Year() == s.now.Year() {
		return t.Format(short)
	}
	return t.Format(time.DateTime)
}

// alignRows lays out a table that is never cut, such as the list of identities.
func alignRows(rows [][]string) string {
	lines := make([]string, len(rows))
	for column := range rows[0] {
		width := 0
		for i := range rows {
			lines[i] += printable(rows[i][column])
			width = max(width, textWidth(lines[i]))
		}
		for i := range lines {
			lines[i] = padText(lines[i], width) + columnGap
		}
	}
	for i := range lines {
		lines[i] = strings.TrimRight(lines[i], " ")
	}
	return strings.Join(lines, "\n")
}

// An entryTable can be printed to again and again, and then only ever widens its columns.
//
// In a pipe its columns are fixed, since scripts read them. On a terminal a row
// leads with the request, and other columns get the room that is left.
type entryTable struct {
	screen
	header string // as last printed

	pipeWidths [len(pipeColumns)]int

	showsDates   bool
	timeWidth    int
	requestWidth int // that would show every request whole
	leastRequest int // that shows each one's host, and the start of its path
	sides        [len(sideTitles)]sideColumn
}

func (t *entryTable) print(out *bufio.Writer, texts []json.RawMessage) {
	if len(texts) == 0 {
		return
	}
	entries := make([]value, len(texts))
	for i, text := range texts {
		var err error
		if entries[i], err = parseJSON(string(text)); err != nil {
			entries[i] = objectValue(stringMember("unreadable_entry", string(text)))
		}
	}
	if t.width == 0 {
		t.printInPipe(out, entries)
	} else {
		t.printOnTerminal(out, entries)
	}
}

const maxColumnWidth = 32 // a longer cell is cut on a terminal, and sticks out in a pipe

// pipeColumns are the keys that have a column before the details.
var pipeColumns = [...]struct{ title, key string }{{"TIME", "timestamp"}, {"IDENTITY", "identity"}, {"EVENT", "event"},
	{"PROVIDER", "provider"}, {"CONNECTION", "connection"}, {"STATUS", "status"}}

func (t *entryTable) printInPipe(out *bufio.Writer, entries []value) {
	rows := make([][len(pipeColumns) + 1]string, 1+len(entries))
	for i, column := range pipeColumns {
		rows[0][i] = column.title
		for e, entry := range entries {
			rows[1+e][i] = cmp.Or(printable(entry.get(column.key).text), "-")
		}
	}
	rows[0][len(pipeColumns)] = "DETAILS"
	for e, entry := range entries {
		rows[1+e][0], rows[1+e][len(pipeColumns)] = t.localTime(rows[1+e][0], ""), printable(describeDetails(entryDetails(entry)))
	}
	for _, row := range rows {
		for i := range pipeColumns {
			t.pipeWidths[i] = max(t.pipeWidths[i], min(textWidth(row[i]), maxColumnWidth))
		}
	}
	if t.header != "" {
		rows = rows[1:]
	}
	t.header = "printed"
	for _, row := range rows {
		for i, width := range t.pipeWidths {
			row[i] = padText(row[i], width)
		}
		out.WriteString(strings.TrimRight(strings.Join(row[:], columnGap), " ") + "\n")
	}
}

// describeDetails shows a call as "GET host/path 200", and the rest as key=value.
func describeDetails(members []member) string {
	var words []string
	details := objectValue(members...)
	if method, host := details.get("method"), details.get("host"); method.kind == jsonString && host.kind == jsonString {
		words = append(words, strings.TrimSpace(method.text+" "+host.text+details.get("path").text+" "+details.get("status_code").text))
		details.items = withoutRequest(details.items)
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

func withoutRequest(details []member) []member {
	return slices.DeleteFunc(details, func(m member) bool {
		return m.text != "" && slices.Contains([]string{"method", "host", "path", "status_code"}, m.name)
	})
}

// sideTitles are the columns to the right of the request, the most telling first.
var sideTitles = [...]string{"KEY", "STATUS", "IDENTITY", "PROVIDER"}

type sideColumn struct {
	width  int // 0 while no row has a value
	first  string
	varies bool
}

// A terminalRow is a call, or else an event with its details in place of a path.
type terminalRow struct {
	time             string
	lead, host, path string // such as "401 GET  ", "api.github.com" and "/user"
	more             string // shown after them if there is room
	sides            [len(sideTitles)]string
	style            string
}

func newTerminalRow(entry value) terminalRow {
	get := func(key string) string { return printable(entry.get(key).text) }
	row := terminalRow{time: get("timestamp"), sides: [...]string{get("connection"), get("status"), get("identity"), get("provider")}}
	failed := slices.Contains([]string{"failure", "failed", "error", "denied"}, fold(get("status")))
	if failed {
		row.style = red
	}
	if inBody := entry.get("body_connections").items; len(inBody) > 0 {
		row.sides[0], row.style = "body:"+printable(inBody[0].text), alarm
		if len(inBody) > 1 {
			row.sides[0] += fmt.Sprintf("+%d", len(inBody)-1)
		}
	} else if row.sides[0] == "" && get("auth_type") != "" {
		row.sides[0] = "(" + get("auth_type") + ")"
	}
	event, code, method := get("event"), cmp.Or(get("status_code"), "---"), get("method")
	if event == "proxy.tunnel" {
		method = "TUNNEL"
	}
	if get("host") == "" || method == "" {
		row.lead, row.more = event, printable(describeDetails(entryDetails(entry)))
		return row
	}
	switch event {
	case "proxy.request", "proxy.tunnel":
	case "proxy.request_open":
		code = "..."
	default:
		row.lead = event + " "
	}
	row.lead += fmt.Sprintf("%s %-4s ", code, method)
	row.host, row.path = get("host"), strings.TrimSpace(get("path")+" "+get("rpc"))
	row.more = printable(describeDetails(withoutRequest(entryDetails(entry))))
	row.sides[3] = "" // the host says as much
	if codeTells := failed == (code >= "400"); codeTells {
		row.sides[1] = ""
	}
	return row
}

const leastPath = 10

// cutHost keeps more of a host's end than of its start, since the end says whose it is.
func cutHost(host string, width int) string {
	if textWidth(host) <= width {
		return host
	}
	start := cutText(host, width/3)
	end := []rune(host)
	end = end[max(0, len(end)-width):]
	for textWidth(start+string(end)) > width {
		end = end[1:]
	}
	return start + string(end)
}

// request fits the row's middle into a width. The host gives way only to the start of the path.
func (row terminalRow) request(width int) string {
	hostRoom := width - textWidth(row.lead) - min(textWidth(row.path), leastPath)
	text := row.lead + cutHost(row.host, max(hostRoom, 8)) + row.path
	if row.host == "" || width-textWidth(text) >= 20 {
		text = strings.TrimRight(text+columnGap+row.more, " ")
	}
	return cutText(text, width)
}

func (t *entryTable) printOnTerminal(out *bufio.Writer, entries []value) {
	rows := make([]terminalRow, len(entries))
	for i, entry := range entries {
		rows[i] = newTerminalRow(entry)
		t.showsDates = t.showsDates || t.localTime(rows[i].time, time.DateOnly) != t.now.Format(time.DateOnly)
	}
	layout := time.TimeOnly
	if t.showsDates {
		layout = time.Stamp
	}
	for i := range rows {
		rows[i].time = t.localTime(rows[i].time, layout)
		t.measure(rows[i], i == 0 && t.header == "")
	}
	requestWidth, sideWidths := t.fit()
	line := func(row terminalRow) string {
		text := padText(row.time, t.timeWidth) + columnGap + padText(row.request(requestWidth), requestWidth)
		for i, width := range sideWidths {
			if width > 0 {
				text += columnGap + padText(cutText(row.sides[i], width), width)
			}
		}
		return t.styled(row.style, cutText(strings.TrimRight(text, " "), t.width)) + "\n"
	}
	if header := line(terminalRow{time: "TIME", lead: "REQUEST OR EVENT", sides: sideTitles, style: bold}); header != t.header {
		t.header = header
		out.WriteString(header)
	}
	for _, row := range rows {
		out.WriteString(line(row))
	}
}

func (t *entryTable) measure(row terminalRow, isFirst bool) {
	t.timeWidth = max(t.timeWidth, textWidth(row.time))
	front := textWidth(row.lead + row.host)
	t.leastRequest = max(t.leastRequest, front+min(textWidth(row.path), leastPath), 30)
	t.requestWidth = max(t.requestWidth, front+textWidth(row.path))
	if row.host == "" {
		t.requestWidth = max(t.requestWidth, front+len(columnGap)+textWidth(row.more))
	}
	for i, cell := range row.sides {
		side := &t.sides[i]
		if isFirst {
			side.first = cell
		}
		if cell != "" {
			side.width = max(side.width, len(sideTitles[i]), min(textWidth(cell), maxColumnWidth))
		}
		needsAttention := i == 0 && row.style == alarm
		side.varies = side.varies || cell != side.first || needsAttention
	}
}

// fit drops side columns until the request has room. Those that say the same in
// every row go as soon as they would cut it, and the others only to keep its start.
func (t *entryTable) fit() (request int, sides [len(sideTitles)]int) {
	request = t.width - t.timeWidth - len(columnGap)
	for i, side := range t.sides {
		if side.width > 0 {
			sides[i], request = side.width, request-side.width-len(columnGap)
		}
	}
	for _, dropsVarying := range []bool{false, true} {
		needed := max(t.leastRequest, min(t.requestWidth, 70))
		if dropsVarying {
			needed = t.leastRequest
		}
		for i, side := range slices.Backward(t.sides[:]) {
			if sides[i] > 0 && request < needed && side.varies == dropsVarying {
				sides[i], request = 0, request+side.width+len(columnGap)
			}
		}
	}
	return max(request, 1), sides
}
