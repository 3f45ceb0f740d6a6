package main

// What can be said of a stored entry: its keys, what it is found by, whether
// it matches a search, and its form in a CSV file.

import (
	"crypto/sha256"
	"slices"
	"strings"
	"unicode/utf8"
)

// ownKeys are the keys with a fixed meaning. All others are details.
var ownKeys = []string{"seq", "event_id", "timestamp", "received_at", "event", "source", "identity",
	"principal_id", "provider", "connection", "status", "redactions", "imported_by"}

func isOwnKey(name string) bool { return slices.Contains(ownKeys, name) }

func entryDetails(entry value) []member {
	return slices.DeleteFunc(slices.Clone(entry.items), func(m member) bool { return isOwnKey(m.name) })
}

// labels are the values that filters and scope match, folded, with "" for
// null. Entries repeat few combinations of them.
type labels [len(labelNames)]string

// labelNames are entry keys, query parameters and columns alike.
var labelNames = [...]string{"event", "source", "identity", "principal_id", "provider", "connection", "status"}

const (
	eventLabel = iota
	sourceLabel
	identityLabel
	principalLabel
	providerLabel
	connectionLabel
	statusLabel
)

// A lookup is all that an entry is found by. The store keeps it in columns
// beside the entry, and verify derives it from the entry again.
type lookup struct {
	eventID   string
	timestamp int64 // Unix microseconds
	labels    labels
	run       int64 // see runKey
}

// setLabels fills in labels and run.
func (l *lookup) setLabels(entry value) {
	for i, name := range labelNames {
		l.labels[i] = fold(entry.get(name).text)
	}
	l.run = runKey(entry.get("run_id").text)
}

// runKey stands for a run_id, in any letter case, in a quarter of its room. It
// is 0 for none. Two ids that shared a key would only be listed together.
func runKey(runID string) int64 {
	if runID == "" {
		return 0
	}
	return hashStart(sha256.Sum256([]byte(fold(runID)))) | 1
}

// A textSearch finds literal text within any value of an entry, in any letter case.
type textSearch struct {
	text    string
	escaped string // as it would stand in an entry's JSON
	parser  jsonParser
}

func newTextSearch(text string) *textSearch {
	quoted := appendString(nil, fold(text))
	return &textSearch{text: fold(text), escaped: string(quoted[1 : len(quoted)-1])}
}

func (s *textSearch) matches(entry string) bool {
	if s.text == "" {
		return true
	}
	if !strings.Contains(fold(entry), s.escaped) {
		return false // most entries end here, unparsed
	}
	v, err := s.parser.parse(entry)
	return err == nil && s.within(v)
}

func (s *textSearch) within(v value) bool {
	return strings.Contains(fold(v.text), s.text) || slices.ContainsFunc(v.items, func(m member) bool { return s.within(m.value) })
}

func csvHeader() []string { return append(slices.Clone(ownKeys), "details") }

func csvRecord(entry value) []string {
	record := make([]string, 0, len(ownKeys)+1)
	for _, key := range ownKeys {
		record = append(record, csvCell(entry.get(key).text))
	}
	return append(record, string(appendJSON(nil, objectValue(entryDetails(entry)...))))
}

// csvCell keeps text from acting on whatever shows it: a terminal, or a
// spreadsheet, which takes a cell as text if it starts with an apostrophe.
func csvCell(text string) string {
	if first, _ := utf8.DecodeRuneInString(strings.TrimSpace(text)); strings.ContainsRune("=+-@＝＋－＠", first) {
		text = "'" + text
	}
	return printable(text)
}

// printable shows control characters as their JSON escapes.
func printable(text string) string {
	if !strings.ContainsFunc(text, controlsDisplay) {
		return text
	}
	var out strings.Builder
	for _, r := range text {
		if controlsDisplay(r) {
			out.WriteString(strings.Trim(string(appendString(nil, string(r))), `"`))
		} else {
			out.WriteRune(r)
		}
	}
	return out.String()
}
