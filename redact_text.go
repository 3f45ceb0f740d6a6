package main

// Finding secrets inside a string. Each finder marks spans in one pass from
// left to right; the spans are then merged and replaced. One pass over the
// bytes first says which finders could have anything to find.

import (
	"cmp"
	"slices"
	"strconv"
	"strings"
)

type byteClass uint16

const (
	classLower byteClass = 1 << iota
	classUpper
	classDigit
	classHexLetter
	classDash   // - _
	classDot    // .
	classBase64 // + / ~
	classEquals
	classColon
	classSpace
	classQuote
	classURL    // ? # @
	classEscape // % \

	classLetter = classLower | classUpper
	classAlnum  = classLetter | classDigit
	classHex    = classDigit | classHexLetter
	classWord   = classAlnum | classDash
	className   = classWord | classDot
	classToken  = className | classBase64
)

var byteClasses = func() (classes [256]byteClass) {
	for class, chars := range map[byteClass]string{
		classLower: "abcdefghijklmnopqrstuvwxyz", classUpper: "ABCDEFGHIJKLMNOPQRSTUVWXYZ",
		classDigit: "0123456789", classHexLetter: "abcdefABCDEF", classDash: "-_", classDot: ".",
		classBase64: "+/~", classEquals: "=", classColon: ":", classSpace: " \t\r\n",
		classQuote: "\"'`", classURL: "?#@", classEscape: `%\`,
	} {
		for i := range len(chars) {
			classes[chars[i]] |= class
		}
	}
	return classes
}()

// classAt is the class of text[i], and no class outside the text.
func classAt(text string, i int) byteClass {
	if uint(i) >= uint(len(text)) {
		return 0
	}
	return byteClasses[text[i]]
}

// spanOf returns where the run of class that starts at i ends.
func spanOf(text string, i int, class byteClass) int {
	for classAt(text, i)&class != 0 {
		i++
	}
	return i
}

// spanBefore returns where the run of class that ends at i starts.
func spanBefore(text string, i int, class byteClass) int {
	for classAt(text, i-1)&class != 0 {
		i--
	}
	return i
}

func classesIn(text string) (classes byteClass) {
	for i := range len(text) {
		classes |= byteClasses[text[i]]
	}
	return classes
}

type secretSpan struct{ start, end int }

// A secretScan collects the secrets in one text.
type secretScan struct {
	text  string
	isID  bool // the text may look random
	spans []secretSpan
}

func (s *secretScan) mark(start, end int) {
	if start < end && s.text[start:end] != redacted {
		s.spans = append(s.spans, secretSpan{start, end})
	}
}

// A text that needs more rounds than these was built to, and goes whole. They
// keep the work linear.
const (
	maxEscapeLayers = 8
	maxRedactPasses = 4
)

// redactText returns text without its secrets, and how many there were.
func redactText(text string) (string, int) { return redactString(text, false) }

// redactString leaves random-looking runs alone if text is an id.
func redactString(text string, isID bool) (string, int) {
	const telling = classEquals | classColon | classSpace | classURL | classEscape
	if len(text) < minShapeLength && classesIn(text)&telling == 0 {
		return text, 0
	}
	// A replacement changes what its neighbours stand next to. Going on until
	// nothing is found makes redaction idempotent, whatever the finders do.
	count := 0
	for range maxRedactPasses {
		spans := findSecrets(text, isID, maxEscapeLayers)
		if len(spans) == 0 {
			return text, count
		}
		var n int
		text, n = replaceSpans(text, spans)
		count = max(count, n)
	}
	return redacted, count
}

// findSecrets looks at text as it stands, and again under each layer of escapes.
func findSecrets(text string, isID bool, layers int) []secretSpan {
	s := secretScan{text: text, isID: isID}
	classes := classesIn(text)
	s.findShapes()
	if !isID && len(text) >= minRandomRun && classes&classLetter == classLetter {
		s.findRandom()
	}
	if classes&(classEquals|classColon|classSpace) != 0 {
		s.findLabelled()
	}
	if classes&classURL != 0 {
		s.findInURLs()
	}
	if classes&classEscape == 0 {
		return s.spans
	}
	plain, origin := unescapeText(text)
	if len(plain) == len(text) {
		return s.spans
	}
	if layers == 0 {
		return []secretSpan{{0, len(text)}}
	}
	for _, span := range findSecrets(plain, isID, layers-1) {
		s.mark(int(origin[span.start]), int(origin[span.end]))
	}
	return s.spans
}

// unescapeText undoes one layer of percent-encoding and of backslash escapes,
// where they stand for ASCII. origin[i] is where byte i of plain began in text.
func unescapeText(text string) (plain string, origin []int32) {
	var decoded strings.Builder
	decoded.Grow(len(text))
	origin = make([]int32, 0, len(text)+1)
	for i := 0; i < len(text); {
		c, size := escapedByte(text[i:])
		decoded.WriteByte(c)
		origin = append(origin, int32(i))
		i += size
	}
	return decoded.String(), append(origin, int32(len(text)))
}

func escapedByte(text string) (c byte, size int) {
	if byteClasses[text[0]]&classEscape == 0 || len(text) == 1 {
		return text[0], 1
	}
	for _, prefix := range [...]string{"%", `\u00`, `\x`} {
		if size = len(prefix) + 2; strings.HasPrefix(text, prefix) && classAt(text, size-2)&classHex != 0 && classAt(text, size-1)&classHex != 0 {
			if n, _ := strconv.ParseUint(text[size-2:size], 16, 8); n < 0x80 {
				return byte(n), size
			}
		}
	}
	if i := strings.IndexByte(escapeLetters+"'", text[1]); i >= 0 && text[0] == '\\' {
		return (escapedChars + "'")[i], 2
	}
	return text[0], 1
}

// replaceSpans counts spans that touch or overlap as one secret.
func replaceSpans(text string, spans []secretSpan) (string, int) {
	slices.SortFunc(spans, func(a, b secretSpan) int { return cmp.Compare(a.start, b.start) })
	var out strings.Builder
	count, done := 0, 0
	for _, span := range spans {
		if count == 0 || span.start > done {
			out.WriteString(text[done:span.start])
			out.WriteString(redacted)
			count++
		}
		done = max(done, span.end)
	}
	out.WriteString(text[done:])
	return out.String(), count
}
