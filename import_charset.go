package main

import (
	"bytes"
	"errors"
	"iter"
	"slices"
	"strings"
	"unicode/utf8"
)

var errOtherCodePage = errors.New("not UTF-8, and it does not look like Windows-1252: convert the file to UTF-8, with iconv for example")

// windows1252 has the characters of bytes 0x80 to 0x9f. All others are their own code point.
var windows1252 = []rune("€\u0081‚ƒ„…†‡ˆ‰Š‹Œ\u008dŽ\u008f\u0090‘’“”•–—˜™š›œ\u009džŸ")

// toUTF8 reads a record that is not UTF-8 as Windows-1252. An entry cannot be
// corrected, so it refuses what is likelier Cyrillic, Greek or East Asian text,
// where whole words lie beyond ASCII.
func toUTF8(text []byte) (decoded string, recoded bool, err error) {
	if utf8.Valid(text) {
		return string(text), false, nil
	}
	// UTF-8 with a stray byte stays UTF-8. A pair such as ß“ is valid by chance, and shows nothing.
	mixed := false
	for run := range runsByHighBit(text) {
		mixed = mixed || run[0] >= utf8.RuneSelf && utf8.Valid(run) && (len(run) > 2 || run[0] <= 0xc3)
	}
	var out strings.Builder
	for run := range runsByHighBit(text) {
		switch {
		case run[0] < utf8.RuneSelf || mixed && utf8.Valid(run):
			out.Write(run)
			continue
		case len(run) >= 4 && bytes.Count(run, run[:1]) < len(run):
			return "", false, errOtherCodePage
		}
		for _, c := range run {
			if c <= 0x9f {
				out.WriteRune(windows1252[c-0x80])
			} else {
				out.WriteRune(rune(c))
			}
		}
	}
	return out.String(), true, nil
}

// runsByHighBit cuts text wherever ASCII starts or ends.
func runsByHighBit(text []byte) iter.Seq[[]byte] {
	return func(yield func([]byte) bool) {
		for rest := text; len(rest) > 0; {
			end := slices.IndexFunc(rest, func(c byte) bool { return c>>7 != rest[0]>>7 })
			if end < 0 {
				end = len(rest)
			}
			if !yield(rest[:end]) {
				return
			}
			rest = rest[end:]
		}
	}
}
