package main

// A JSON reader and writer for events. encoding/json cannot serve here: it
// forgets key order, drops repeated keys, matches keys in any letter case and
// mends invalid UTF-8 silently, and each of those would alter a record.

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf16"
	"unicode/utf8"
)

type jsonKind uint8

const (
	jsonNull jsonKind = iota
	jsonBool
	jsonNumber
	jsonString
	jsonArray
	jsonObject
)

// A value is any JSON value. The zero value is null.
type value struct {
	kind  jsonKind
	text  string   // a string's decoded text, a number's digits as sent, "true" or "false"
	items []member // an object's members in order, or an array's items with no names
}

type member struct {
	name string
	value
}

func stringValue(text string) value { return value{kind: jsonString, text: text} }

func objectValue(members ...member) value { return value{kind: jsonObject, items: members} }

func stringMember(name, text string) member { return member{name, stringValue(text)} }

func intMember(name string, n int64) member {
	return member{name, value{kind: jsonNumber, text: strconv.FormatInt(n, 10)}}
}

func boolMember(name string, b bool) member {
	return member{name, value{kind: jsonBool, text: strconv.FormatBool(b)}}
}

// get returns an object's first member of exactly that name, or null.
func (v value) get(name string) value {
	for i := range v.items {
		if v.items[i].name == name {
			return v.items[i].value
		}
	}
	return value{}
}

// maxDepth is how deeply values may nest. The outermost object is level 1.
const maxDepth = 16

var errTooDeep = fmt.Errorf("nested deeper than %d levels", maxDepth)

// parseJSON reads exactly one value, whose strings may share memory with text.
// Its errors give an offset and never quote the input, which may hold a secret.
func parseJSON(text string) (value, error) {
	var p jsonParser
	return p.parse(text)
}

// A jsonParser may be reused, which saves allocations: the outermost members
// of a value that it returned are good until its next parse.
type jsonParser struct {
	text  string
	pos   int
	stack []member // members of the containers that are still open
}

func (p *jsonParser) parse(text string) (value, error) {
	p.text, p.pos, p.stack = text, 0, p.stack[:0]
	if !utf8.ValidString(text) {
		return value{}, errors.New("not valid UTF-8: convert it from the encoding that it was saved in")
	}
	v, err := p.value(1)
	if err != nil {
		return value{}, err
	}
	if !p.atEnd() {
		return value{}, p.expected("the end")
	}
	return v, nil
}

func (p *jsonParser) expected(what string) error {
	if p.pos >= len(p.text) {
		return fmt.Errorf("not valid JSON: it ends where %s should follow", what)
	}
	return fmt.Errorf("not valid JSON: expected %s at byte %d", what, p.pos+1)
}

// peek moves past white space and returns the next byte, or 0 at the end.
func (p *jsonParser) peek() byte {
	for ; p.pos < len(p.text); p.pos++ {
		switch c := p.text[p.pos]; c {
		case ' ', '\n', '\r', '\t':
		default:
			return c
		}
	}
	return 0
}

// atEnd moves past white space, and reports whether that was all.
func (p *jsonParser) atEnd() bool {
	p.peek()
	return p.pos == len(p.text)
}

// takeToken moves past white space, and then past the next byte if it is c.
func (p *jsonParser) takeToken(c byte) bool {
	p.peek()
	return p.take(c)
}

// take moves past the next byte if it is c.
func (p *jsonParser) take(c byte) bool {
	if p.pos < len(p.text) && p.text[p.pos] == c {
		p.pos++
		return true
	}
	return false
}

func (p *jsonParser) value(depth int) (value, error) {
	switch c := p.peek(); {
	case c == '"':
		text, err := p.string()
		return stringValue(text), err
	case c == '{' || c == '[':
		return p.container(depth)
	case c == '-' || isDigit(c):
		return p.number()
	}
	for _, word := range [...]value{{kind: jsonBool, text: "true"}, {kind: jsonBool, text: "false"}} {
		if strings.HasPrefix(p.text[p.pos:], word.text) {
			p.pos += len(word.text)
			return word, nil
		}
	}
	if strings.HasPrefix(p.text[p.pos:], "null") {
		p.pos += len("null")
		return value{}, nil
	}
	return value{}, p.expected("a value")
}

func (p *jsonParser) container(depth int) (value, error) {
	if depth > maxDepth {
		return value{}, errTooDeep
	}
	v := value{kind: jsonArray}
	if p.peek() == '{' {
		v.kind = jsonObject
	}
	base := len(p.stack)
	err := p.each(func(name string) error {
		item, err := p.value(depth + 1)
		p.stack = append(p.stack, member{name, item})
		return err
	})
	if err != nil {
		return value{}, err
	}
	v.items = p.stack[base:]
	if depth > 1 {
		v.items = slices.Clone(v.items)
		p.stack = p.stack[:base]
	}
	return v, nil
}

// each walks the object or array that opens at the next byte. It calls read
// before each member's value, and read must move past that value.
func (p *jsonParser) each(read func(name string) error) error {
	closer := byte(']')
	if p.peek() == '{' {
		closer = '}'
	}
	p.pos++
	if p.takeToken(closer) {
		return nil
	}
	for {
		var name string
		if closer == '}' {
			if p.peek() != '"' {
				return p.expected("a key in double quotes")
			}
			var err error
			if name, err = p.string(); err != nil {
				return err
			}
			if !p.takeToken(':') {
				return p.expected("a colon")
			}
		}
		if err := read(name); err != nil {
			return err
		}
		if p.takeToken(closer) {
			return nil
		}
		if !p.take(',') {
			return p.expected("a comma or " + string(closer))
		}
	}
}

// span moves past the next value and returns its text. It only matches quotes
// and brackets, so it needs no memory; parse finds any fault inside.
func (p *jsonParser) span() string {
	p.peek()
	start, depth := p.pos, 0
	for p.pos < len(p.text) {
		switch p.text[p.pos] {
		case '"':
			for p.pos++; p.pos < len(p.text) && p.text[p.pos] != '"'; p.pos++ {
				if p.text[p.pos] == '\\' {
					p.pos++
				}
			}
			p.pos = min(p.pos, len(p.text)-1)
		case '{', '[':
			depth++
		case '}', ']':
			if depth == 0 {
				return p.text[start:p.pos]
			}
			depth--
			if depth == 0 {
				p.pos++
				return p.text[start:p.pos]
			}
		case ',', '\n':
			if depth == 0 {
				return p.text[start:p.pos]
			}
		}
		p.pos++
	}
	return p.text[start:]
}

func isDigit(c byte) bool { return '0' <= c && c <= '9' }

func (p *jsonParser) digits() bool {
	start := p.pos
	for p.pos < len(p.text) && isDigit(p.text[p.pos]) {
		p.pos++
	}
	return p.pos > start
}

func (p *jsonParser) number() (value, error) {
	start := p.pos
	p.take('-')
	ok := p.take('0') || p.digits()
	if ok && p.take('.') {
		ok = p.digits()
	}
	if ok && (p.take('e') || p.take('E')) {
		_ = p.take('+') || p.take('-')
		ok = p.digits()
	}
	if !ok {
		return value{}, p.expected("a digit")
	}
	return value{kind: jsonNumber, text: p.text[start:p.pos]}, nil
}

// The characters with a two-character escape, and the letters that stand for them.
const (
	escapedChars  = "\"\\\b\f\n\r\t/"
	escapeLetters = `"\bfnrt/`
)

func needsNoEscape(c byte) bool { return c >= ' ' && c != '"' && c != '\\' }

func (p *jsonParser) string() (string, error) {
	var decoded []byte // stays nil until the first escape
	p.pos++
	for {
		start, end := p.pos, p.pos
		for end < len(p.text) && needsNoEscape(p.text[end]) {
			end++
		}
		p.pos = end
		if p.take('"') {
			if decoded == nil {
				return p.text[start:end], nil
			}
			return string(append(decoded, p.text[start:end]...)), nil
		}
		if !p.take('\\') {
			return "", p.expected("a closing quote")
		}
		r, ok := p.escape()
		if !ok {
			return "", p.expected("a valid escape")
		}
		decoded = utf8.AppendRune(append(decoded, p.text[start:end]...), r)
	}
}

// escape reads what follows a backslash. Half a surrogate pair, which Python
// writes for a file name that is not UTF-8, ends up as U+FFFD.
func (p *jsonParser) escape() (rune, bool) {
	rest := p.text[p.pos:]
	if r, ok := unicodeEscape(rest); ok {
		p.pos += 5
		if next, found := strings.CutPrefix(rest[5:], `\`); found {
			low, _ := unicodeEscape(next)
			if pair := utf16.DecodeRune(r, low); pair != utf8.RuneError {
				p.pos += 6
				return pair, true
			}
		}
		return r, true
	}
	if rest != "" {
		if i := strings.IndexByte(escapeLetters, rest[0]); i >= 0 {
			p.pos++
			return rune(escapedChars[i]), true
		}
	}
	return 0, false
}

func unicodeEscape(text string) (rune, bool) {
	if len(text) < 5 || text[0] != 'u' {
		return 0, false
	}
	n, err := strconv.ParseUint(text[1:5], 16, 16)
	return rune(n), err == nil
}

// appendJSON writes v with no white space.
func appendJSON(dst []byte, v value) []byte {
	switch v.kind {
	case jsonNull:
		return append(dst, "null"...)
	case jsonString:
		return appendString(dst, v.text)
	case jsonArray, jsonObject:
		brackets := "[]"
		if v.kind == jsonObject {
			brackets = "{}"
		}
		dst = append(dst, brackets[0])
		for i := range v.items {
			if i > 0 {
				dst = append(dst, ',')
			}
			if v.kind == jsonObject {
				dst = append(appendString(dst, v.items[i].name), ':')
			}
			dst = appendJSON(dst, v.items[i].value)
		}
		return append(dst, brackets[1])
	}
	return append(dst, v.text...)
}

// appendString writes text in quotes. It escapes whatever a terminal would
// act on, so a stored entry is safe to print as it is. Bytes that are not
// UTF-8 become U+FFFD.
func appendString(dst []byte, text string) []byte {
	dst = append(dst, '"')
	start := 0
	for i := 0; i < len(text); {
		c := text[i]
		if c <= '~' && needsNoEscape(c) {
			i++
			continue
		}
		r, size := utf8.DecodeRuneInString(text[i:])
		dst = append(dst, text[start:i]...)
		if short := strings.IndexByte(escapedChars, c); short >= 0 {
			dst = append(dst, '\\', escapeLetters[short])
		} else if controlsDisplay(r) {
			dst = fmt.Appendf(dst, `\u%04x`, r)
		} else {
			dst = utf8.AppendRune(dst, r)
		}
		i += size
		start = i
	}
	return append(append(dst, text[start:]...), '"')
}

// controlsDisplay reports whether r can move the cursor, break a line or
// reorder text: C0 and C1 controls, line separators and bidirectional controls.
func controlsDisplay(r rune) bool {
	return unicode.IsControl(r) || r > unicode.MaxLatin1 && unicode.In(r, unicode.Bidi_Control, unicode.Zl, unicode.Zp)
}
