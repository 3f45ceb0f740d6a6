package main

// Where the scanner goes on after a record that it cannot pass on.

import (
	"bytes"
	"slices"
	"strings"
)

// skipLongItem moves past an object that shares its line with others, and keeps none of it.
func (s *recordScanner) skipLongItem() {
	depth, quoted, escaped := 0, false, false
	for ; s.has(0); s.buf = s.buf[len(s.buf):] {
		for i, c := range s.buf {
			switch {
			case c == '\n':
				s.consume(i)
				return
			case quoted:
				quoted, escaped = c != '"' || escaped, c == '\\' && !escaped
			case c == '"':
				quoted = true
			case c == '{':
				depth++
			case c == '}':
				if depth--; depth == 0 {
					s.consume(i + 1)
					return
				}
			}
		}
	}
}

// skipTornItem moves to the next object on the line that opens as the torn one
// does. It looks from the fault on, so it takes no earlier detail for a record.
func (s *recordScanner) skipTornItem(fault int) bool {
	end := s.lineEnd()
	line := s.buf
	if end >= 0 {
		line = line[:end]
	}
	opening, _, found := bytes.Cut(line, []byte(`":`))
	from := max(1, fault-len(`{"`))
	if !found || from >= len(line) {
		return false
	}
	at := bytes.Index(line[from:], line[:len(opening)+1])
	if at >= 0 {
		s.consume(from + at)
	}
	return at >= 0
}

// skipTorn moves past a record that is not whole: to a whole one that a later
// write added to the same line, or else past its lines.
func (s *recordScanner) skipTorn() {
	end, indent := s.lineEnd(), s.indent
	if end >= 0 {
		if at := gluedRecord(s.buf[:end]); at > 0 {
			s.consume(at)
			return
		}
	}
	pretty := end >= 0 && len(bytes.TrimSpace(s.buf[:end])) == 1
	if s.place.nth > 1 && !pretty { // the list ends with its line
		s.inList, s.wrapped = false, false
	}
	for s.skipLine(); pretty && s.skipGap() && (s.indent > indent || s.buf[0] == '"' || s.buf[0] == '}'); {
		if s.indent <= indent && s.buf[0] == '}' {
			s.consume(1)
			break
		}
		s.skipLine()
	}
	s.inList = s.inList && s.has(0) // one report is enough for a file that ends here
}

// gluedRecord returns where a whole event starts that ends a torn line, or 0.
// Where it could be the torn record's detail instead, it must start as that does.
func gluedRecord(line []byte) int {
	const maxTries = 4 * maxDepth
	for at, tries := len(line), 0; tries < maxTries && bytes.HasSuffix(bytes.TrimSpace(line), []byte("}")); tries++ {
		if at = bytes.LastIndex(line[:at], []byte(`{"`)); at <= 0 {
			break
		}
		event, err := parseJSON(strings.ToValidUTF8(string(line[at:]), "?"))
		if err != nil || event.get("event").kind != jsonString {
			continue
		}
		before := bytes.TrimRight(line[:at], " ")
		if !slices.Contains([]byte(":[,"), before[len(before)-1]) ||
			event.get("timestamp").kind != jsonNull && bytes.HasPrefix(line, appendString([]byte("{"), event.items[0].name)) {
			return at
		}
	}
	return 0
}
