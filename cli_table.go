package main

// Entries as a table. Every cell passes through printable, so stored text can
// neither steer the terminal nor start a row.

import (
	"bufio"
	"cmp"
	"encoding/json"
	"slices"
	"strings"
	"time"
	"unicode"
)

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
	if t.width == 0 || textWidth(text) <= width {
		return text
	}
	for i, r := range text {
		if width -= runeWidth(r); width < 1 {
			return text[:i] + "…"
		}
	}
	return text
}

func padText(text string, width int) string {
	return text + strings.Repeat(" ", max(width-textWidth(text), 0))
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

func textWidth(text string) (width int) {
	for _, r := range text {
		width += runeWidth(r)
	}
	return width
}

// wideRunes are the main blocks that terminals draw two cells wide: East Asian scripts and emoji.
var wideRunes = [][2]rune{{0x1100, 0x115f}, {0x2705, 0x2705}, {0x274c, 0x274c}, {0x2e80, 0xa4cf}, {0xac00, 0xd7a3}, {0xf900, 0xfaff},
	{0xfe30, 0xfe6f}, {0xff00, 0xff60}, {0xffe0, 0xffe6}, {0x1f300, 0x1faff}, {0x20000, 0x3fffd}}

func runeWidth(r rune) int {
	switch {
	case r < 0x300:
		return 1
	case unicode.In(r, unicode.Mn, unicode.Me, unicode.Cf):
		return 0
	case slices.ContainsFunc(wideRunes, func(block [2]rune) bool { return block[0] <= r && r <= block[1] }):
		return 2
	}
	return 1
}
