package main

// Where a value in free text starts and ends: in quotes, in brackets or bare.

import (
	"strings"
	"unicode/utf8"
)

// valueBounds returns the extent of the value at start, without its quotes.
func valueBounds(text string, start int) (from, to int) {
	switch rest := text[start:]; {
	case strings.HasPrefix(rest, "b'"), strings.HasPrefix(rest, "u'"): // Python's literals
		return start + 2, quotedEnd(text, start+1)
	case strings.HasPrefix(rest, `"""`):
		inside, _, _ := strings.Cut(rest[3:], `"""`)
		return start + 3, start + 3 + len(inside)
	case classAt(rest, 0)&classQuote != 0:
		return start + 1, quotedEnd(text, start)
	case rest[0] == '\\' && classAt(rest, spanOf(rest, 0, classEscape))&classQuote != 0, strings.HasPrefix(rest, "%22"):
		return start, start // an escaped quote: the next layer sees it
	case rest[0] == '{' || rest[0] == '[' && !strings.HasPrefix(rest, redacted):
		end := bracketedEnd(text, start)
		if classAt(text, end)&classAlnum != 0 {
			end = unquotedEnd(text, end)
		}
		return start, end
	}
	return start, unquotedEnd(text, start)
}

// quotedEnd returns where the quote at start closes, or the end of the text.
func quotedEnd(text string, start int) int {
	for i := start + 1; i < len(text); i++ {
		if text[i] == '\\' {
			i++
		} else if text[i] == text[start] {
			isDoubled := i > start+1 && isOneOf(text, i+1, text[i:i+1]) && classAt(text, i+2)&classAlnum != 0
			if !isDoubled {
				return i
			}
			i++ // as in SQL
		}
	}
	return len(text)
}

func bracketedEnd(text string, start int) int {
	depth := 0
	for i := start; i < len(text); i++ {
		switch text[i] {
		case '"', '\'':
			i = quotedEnd(text, i)
		case '\\':
			i++
		case '{', '[':
			depth++
		case '}', ']':
			depth--
			if depth == 0 {
				return i + 1
			}
		}
	}
	return len(text)
}

// unquotedEnd returns where the bare value at start ends. A password may hold
// any punctuation, so a separator ends one only when another field follows it.
func unquotedEnd(text string, start int) int {
	end := start
	for ; end < len(text) && !endsBareText(text, end); end++ {
		if c := text[end]; c == '&' || c == ';' || c == ',' {
			next := spanOf(text, end+1, className)
			if c == ';' && strings.HasPrefix(text[next:], " ") { // ;User Id=…
				next = spanOf(text, next+1, className)
			}
			fieldFollows := next > end+1 && classAt(text, next) == classEquals
			if fieldFollows || c == ',' && classAt(text, end+1) == classQuote {
				break
			}
		}
	}
	return trimClosers(text, start, end)
}

// endsBareText reports whether text[i] ends an unquoted value or URL: white
// space, a quote that closes something, or the punctuation of scripts that have
// no spaces.
func endsBareText(text string, i int) bool {
	switch c := text[i]; {
	case c <= ' ':
		return true
	case byteClasses[c] == classQuote:
		isLast := i+1 == len(text) || text[i+1] <= ' ' || text[i+1] >= utf8.RuneSelf
		return isLast || isOneOf(text, i+1, `,;:.)]}>/\"'`)
	case c >= 0xe0:
		r, _ := utf8.DecodeRuneInString(text[i:])
		return strings.ContainsRune("、。，；）」』”", r)
	}
	return false
}

// trimClosers moves end back over punctuation that belongs to the sentence,
// which a bracket does unless it was opened after start.
func trimClosers(text string, start, end int) int {
	const openers, closers = "([{<", ")]}>"
	bare := start + len(strings.TrimRight(text[start:end], closers+`.,;:\`))
	kept := bare
	for i := bare; i < min(end, bare+8); i++ {
		if k := strings.IndexByte(closers, text[i]); k >= 0 &&
			strings.Count(text[start:i], openers[k:k+1]) > strings.Count(text[start:i], closers[k:k+1]) {
			kept = i + 1
		}
	}
	return kept
}
