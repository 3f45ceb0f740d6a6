package main

// Reading and showing what entries hold: their keys, their form in a CSV file,
// their times, and text from outside.

import (
	"bufio"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode"
	"unicode/utf16"
	"unicode/utf8"
)

// ownKeys are the keys with a fixed meaning. All others are details.
var ownKeys = []string{"seq", "event_id", "timestamp", "received_at", "event", "source", "identity",
	"principal_id", "provider", "connection", "status", "redactions", "imported_by"}

func isOwnKey(name string) bool { return slices.Contains(ownKeys, name) }

func entryDetails(entry value) []member {
	return slices.DeleteFunc(slices.Clone(entry.items), func(m member) bool { return isOwnKey(m.name) })
}

func csvHeader() []string { return append(slices.Clone(ownKeys), "details") }

func csvRecord(entry value) []string {
	record := make([]string, 0, len(ownKeys)+1)
	for _, key := range ownKeys {
		record = append(record, csvCell(entry.get(key).text))
	}
	details := string(appendJSON(nil, objectValue(entryDetails(entry)...)))
	return append(record, replaceBeforeFormulas(details, `\u003b`)) // the same JSON, with no semicolon to split at
}

// csvCell keeps text from acting on whatever shows it: a terminal, or a
// spreadsheet, which takes a cell as text if it starts with an apostrophe.
// Where the separator is a semicolon, a cell also starts after each of those.
// No tab is left to split at: printable escapes it.
func csvCell(text string) string {
	if startsFormula(text) {
		text = "'" + text
	}
	return printable(replaceBeforeFormulas(text, ";'"))
}

func startsFormula(text string) bool {
	text = strings.TrimLeftFunc(text, func(r rune) bool { return unicode.IsSpace(r) || r == '"' })
	first, _ := utf8.DecodeRuneInString(text)
	return strings.ContainsRune("=+-@＝＋－＠", first)
}

// replaceBeforeFormulas replaces each semicolon that a formula follows.
func replaceBeforeFormulas(text, replacement string) string {
	if !strings.Contains(text, ";") {
		return text
	}
	pieces := strings.Split(text, ";")
	for i := 1; i < len(pieces); i++ {
		if startsFormula(pieces[i]) {
			pieces[i] = replacement + pieces[i]
		} else {
			pieces[i] = ";" + pieces[i]
		}
	}
	return strings.Join(pieces, "")
}

const timeLayout = "2006-01-02T15:04:05.000000Z"

// appendTime writes t as entries hold it: in UTC, with six decimals.
func appendTime(dst []byte, t time.Time) []byte { return t.UTC().AppendFormat(dst, timeLayout) }

func formatTime(t time.Time) string { return t.UTC().Format(timeLayout) }

var errBadTime = errors.New("not a time: use RFC 3339, such as 2026-06-15T08:00:00Z, or Unix seconds or milliseconds")

// parseTime reads RFC 3339, also with a space for the T or with no zone (the
// time is then in zone), or a Unix time. It keeps whole microseconds.
func parseTime(text string, zone *time.Location) (time.Time, error) {
	var t time.Time
	var err error
	if len(text) >= len(time.DateTime) && text[4] == '-' {
		t, err = parseCalendarTime(text, zone)
	} else {
		t, err = parseUnixTime(text)
	}
	if year := t.UTC().Year(); err != nil || year < 1 || year > 9999 {
		return time.Time{}, errBadTime
	}
	return time.UnixMicro(t.UnixMicro()).UTC(), nil
}

// parseTimeOrDate also reads a date, as its first moment in zone.
func parseTimeOrDate(text string, zone *time.Location) (time.Time, error) {
	if day, err := time.Parse(time.DateOnly, text); err == nil && day.Year() > 0 {
		return startOfDay(day.Year(), day.Month(), day.Day(), zone), nil
	}
	return parseTime(text, zone)
}

// startOfDay also holds where daylight saving skips or repeats midnight.
func startOfDay(year int, month time.Month, day int, zone *time.Location) time.Time {
	noon := time.Date(year, month, day, 12, 0, 0, 0, zone)
	start := noon
	for start.Add(-time.Minute).Day() == noon.Day() {
		start = start.Add(-time.Minute)
	}
	return start
}

func parseCalendarTime(text string, zone *time.Location) (t time.Time, err error) {
	t, err = time.Parse(time.RFC3339, text)
	if err == nil {
		return t, nil
	}
	text = strings.ToUpper(text)
	if len(text) < len(time.DateTime) {
		return t, errBadTime
	}
	if text[10] == ' ' {
		text = text[:10] + "T" + text[11:]
	}
	leap := text[16:19] == ":60" // RFC 3339 allows a leap second, and package time does not
	if leap {
		text = text[:17] + "59" + text[19:]
	}
	for _, offset := range []string{"Z07:00", "", "Z0700", "Z07"} {
		t, err = time.ParseInLocation("2006-01-02T15:04:05"+offset, text, zone)
		if err == nil {
			break
		}
	}
	if leap {
		t = t.Truncate(time.Second).Add(time.Second - time.Microsecond)
	}
	return t, err
}

// parseUnixTime takes numbers from 1e11 up as milliseconds: as seconds they
// would lie past the year 5000, and as milliseconds they begin in 1973.
func parseUnixTime(text string) (time.Time, error) {
	if strings.ContainsAny(text, "eE") {
		f, err := strconv.ParseFloat(text, 64)
		if err != nil {
			return time.Time{}, err
		}
		text = strconv.FormatFloat(f, 'f', -1, 64)
	}
	whole, fraction, _ := strings.Cut(text, ".")
	n, err := strconv.ParseUint(whole, 10, 50)
	if err != nil || strings.Trim(fraction, "0123456789") != "" {
		return time.Time{}, errBadTime
	}
	millionths, _ := strconv.ParseInt((fraction + "000000")[:6], 10, 64)
	if n >= 1e11 {
		return time.UnixMicro(int64(n)*1e3 + millionths/1e3), nil
	}
	return time.UnixMicro(int64(n)*1e6 + millionths), nil
}

// Text from outside: decoding it, comparing it, and making it safe and straight to print.

const byteOrderMark = "\ufeff"

// fold maps texts that differ only in letter case to the same text. Stored
// terms are folded, so a change here is a change of the database's format.
func fold(text string) string {
	for i := range len(text) {
		if text[i] >= utf8.RuneSelf {
			return strings.Map(func(r rune) rune { return unicode.ToLower(unicode.ToUpper(r)) }, text)
		}
	}
	return strings.ToLower(text)
}

// decodeText undoes what Windows does to saved text: it drops a byte-order
// mark, and turns UTF-16 into UTF-8. Without a mark, UTF-16 shows by the zero
// half of its first character, which is ASCII in every format read here.
func decodeText(r io.Reader) *bufio.Reader {
	in := bufio.NewReaderSize(r, 64<<10)
	if start, _ := in.Peek(2); len(start) == 2 {
		switch {
		case string(start) == "\xff\xfe" || start[0] != 0 && start[1] == 0:
			in = bufio.NewReaderSize(&utf16Reader{in: in, order: binary.LittleEndian}, 64<<10)
		case string(start) == "\xfe\xff" || start[0] == 0 && start[1] != 0:
			in = bufio.NewReaderSize(&utf16Reader{in: in, order: binary.BigEndian}, 64<<10)
		}
	}
	for {
		if start, _ := in.Peek(len(byteOrderMark)); string(start) != byteOrderMark {
			return in
		}
		in.Discard(len(byteOrderMark))
	}
}

type utf16Reader struct {
	in      *bufio.Reader
	order   binary.ByteOrder
	pending []byte // decoded, and not yet read
}

func (u *utf16Reader) Read(p []byte) (int, error) {
	for len(u.pending) == 0 || len(u.pending) < len(p) && u.in.Buffered() >= 4 {
		units, err := u.in.Peek(4)
		if len(units) == 0 {
			return 0, err
		}
		r, size := utf8.RuneError, min(len(units), 2)
		if size == 2 {
			r = rune(u.order.Uint16(units))
		}
		if len(units) == 4 {
			if pair := utf16.DecodeRune(r, rune(u.order.Uint16(units[2:]))); pair != utf8.RuneError {
				r, size = pair, 4
			}
		}
		u.in.Discard(size)
		u.pending = utf8.AppendRune(u.pending, r)
	}
	n := copy(p, u.pending)
	u.pending = append(u.pending[:0], u.pending[n:]...)
	return n, nil
}

func printableLines(text string) string {
	lines := strings.Split(text, "\n")
	for i := range lines {
		lines[i] = printable(lines[i])
	}
	return strings.Join(lines, "\n")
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

func counted[N int | int64](n N, one, many string) string {
	if n == 1 {
		return "1 " + one
	}
	return fmt.Sprintf("%d %s", n, many)
}

func padText(text string, width int) string {
	return text + strings.Repeat(" ", max(width-textWidth(text), 0))
}

// cutText shortens text to a width on the terminal, and shows that it did.
func cutText(text string, width int) string {
	if textWidth(text) <= width {
		return text
	}
	var before rune
	for i, r := range text {
		width -= runeWidth(before, r)
		if width < 1 {
			return text[:i] + "…"
		}
		before = r
	}
	return text
}

// textWidth counts the cells that text takes on a terminal.
func textWidth(text string) (width int) {
	var before rune
	for _, r := range text {
		width += runeWidth(before, r)
		before = r
	}
	return width
}

// runeWidth counts the cells that r adds after another character.
func runeWidth(before, r rune) int {
	const joiner, asEmoji = 0x200d, 0xfe0f
	isSkinTone := 0x1f3fb <= r && r <= 0x1f3ff
	endsHangulSyllable := 0x1160 <= r && r <= 0x11ff
	switch {
	case r < 0x300:
		return 1
	case r == asEmoji && !isWide(before) && !unicode.IsLetter(before):
		return 1 // makes a narrow symbol a wide emoji
	case before == joiner && unicode.Is(unicode.So, r), isSkinTone && isWide(before):
		return 0 // part of the emoji before
	case endsHangulSyllable || unicode.In(r, unicode.Mn, unicode.Me, unicode.Cf):
		return 0
	case isWide(r):
		return 2
	}
	return 1
}

func isWide(r rune) bool {
	return slices.ContainsFunc(wideRunes, func(block [2]rune) bool { return block[0] <= r && r <= block[1] })
}

// wideRunes are the ranges whose East Asian Width in Unicode is Wide or Fullwidth. That takes in emoji.
var wideRunes = [][2]rune{
	{0x1100, 0x115f}, {0x231a, 0x231b}, {0x2329, 0x232a}, {0x23e9, 0x23ec}, {0x23f0, 0x23f0}, {0x23f3, 0x23f3}, {0x25fd, 0x25fe},
	{0x2614, 0x2615}, {0x2648, 0x2653}, {0x267f, 0x267f}, {0x2693, 0x2693}, {0x26a1, 0x26a1}, {0x26aa, 0x26ab}, {0x26bd, 0x26be},
	{0x26c4, 0x26c5}, {0x26ce, 0x26ce}, {0x26d4, 0x26d4}, {0x26ea, 0x26ea}, {0x26f2, 0x26f3}, {0x26f5, 0x26f5}, {0x26fa, 0x26fa},
	{0x26fd, 0x26fd}, {0x2705, 0x2705}, {0x270a, 0x270b}, {0x2728, 0x2728}, {0x274c, 0x274c}, {0x274e, 0x274e}, {0x2753, 0x2755},
	{0x2757, 0x2757}, {0x2795, 0x2797}, {0x27b0, 0x27b0}, {0x27bf, 0x27bf}, {0x2b1b, 0x2b1c}, {0x2b50, 0x2b50}, {0x2b55, 0x2b55},
	{0x2e80, 0x303e}, {0x3041, 0x3247}, {0x3250, 0x4dbf}, {0x4e00, 0xa4c6}, {0xa960, 0xa97c}, {0xac00, 0xd7a3}, {0xf900, 0xfad9},
	{0xfe10, 0xfe19}, {0xfe30, 0xfe6b}, {0xff01, 0xff60}, {0xffe0, 0xffe6}, {0x16fe0, 0x1b2fb}, {0x1f004, 0x1f004}, {0x1f0cf, 0x1f0cf},
	{0x1f18e, 0x1f18e}, {0x1f191, 0x1f19a}, {0x1f200, 0x1f320}, {0x1f32d, 0x1f335}, {0x1f337, 0x1f37c}, {0x1f37e, 0x1f393}, {0x1f3a0, 0x1f3ca},
	{0x1f3cf, 0x1f3d3}, {0x1f3e0, 0x1f3f0}, {0x1f3f4, 0x1f3f4}, {0x1f3f8, 0x1f43e}, {0x1f440, 0x1f440}, {0x1f442, 0x1f4fc}, {0x1f4ff, 0x1f53d},
	{0x1f54b, 0x1f54e}, {0x1f550, 0x1f567}, {0x1f57a, 0x1f57a}, {0x1f595, 0x1f596}, {0x1f5a4, 0x1f5a4}, {0x1f5fb, 0x1f64f}, {0x1f680, 0x1f6c5},
	{0x1f6cc, 0x1f6cc}, {0x1f6d0, 0x1f6d2}, {0x1f6d5, 0x1f6df}, {0x1f6eb, 0x1f6ec}, {0x1f6f4, 0x1f6fc}, {0x1f7e0, 0x1f7f0}, {0x1f90c, 0x1f93a},
	{0x1f93c, 0x1f945}, {0x1f947, 0x1f9ff}, {0x1fa70, 0x1faff}, {0x20000, 0x3fffd},
}
