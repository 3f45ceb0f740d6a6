package main

// Telling what a machine generated from what a person wrote.

import (
	"encoding/base64"
	"strings"
)

// minRandomRun is the length from which an unlabelled run can be a secret.
const minRandomRun = 32

// findRandom marks random-looking runs. A run goes on over the + / - _ of
// base64, but a lower-case word between them ends it, as in a path.
func (s *secretScan) findRandom() {
	const joiners = classDash | classBase64
	text := s.text
	for i := 0; i < len(text); i++ {
		start, end := i, i
		for classAt(text, i)&(classAlnum|joiners) != 0 {
			stop := spanOf(text, i, classAlnum)
			if stop-i >= 3 && spanOf(text, i, classLower) == stop {
				i = stop
				break
			}
			if stop > i {
				if end == start {
					start = i
				}
				end = stop
			}
			i = spanOf(text, stop, joiners)
		}
		if end-start >= minRandomRun && !isLabelledID(text, start) {
			s.markRandom(start, end)
		}
	}
}

func (s *secretScan) markRandom(start, end int) {
	if looksRandom(s.text[start:end]) {
		s.mark(start, min(spanOf(s.text, end, classEquals), end+2))
		return
	}
	for i := start; i < end; i++ {
		stop := spanOf(s.text, i, classAlnum)
		if stop-i >= minRandomRun && looksRandom(s.text[i:stop]) {
			s.mark(i, stop)
		}
		i = stop
	}
}

// isLabelledID reports whether the run at start is said to be an id, a digest or a public key.
func isLabelledID(text string, start int) bool {
	before := text[max(0, start-48):start]
	for _, prefix := range [...]string{"sha256-", "sha384-", "sha512-", "sha1-", "AAAAC3NzaC1", "AAAAB3NzaC1"} {
		if strings.HasPrefix(text[start:], prefix) {
			return true
		}
	}
	if did := before[spanBefore(before, len(before), classLower|classColon):]; strings.HasPrefix(did, "did:") || strings.HasSuffix(before, "h1:") {
		return true
	}
	before = before[:spanBefore(before, len(before), classWord|classBase64)]
	before = before[:spanBefore(before, len(before), classSpace|classQuote|classColon|classEquals|classEscape)]
	return isIDName(before[spanBefore(before, len(before), classWord):])
}

// looksRandom reports whether a run of mixed case is more like a key than like a name.
func looksRandom(run string) bool {
	if classesIn(run)&classLetter != classLetter || spanOf(run, 0, classHex|classDash) == len(run) {
		return false
	}
	return randomness(run) > 0
}

func randomness(run string) int {
	changes := 0
	for i := 1; i < len(run); i++ {
		if byteClasses[run[i]]&classAlnum != byteClasses[run[i-1]]&classAlnum {
			changes++
		}
	}
	return changes*100 - len(run)*45
}

// looksGenerated reports whether text, which a name hints at, is one long
// string that is neither words nor a number.
func looksGenerated(text string) bool {
	if len(text) < 16 || spanOf(text, spanOf(text, 0, classToken), classEquals) < len(text) {
		return false
	}
	if isUUID(text) {
		return true
	}
	for i := 0; i < len(text); i++ {
		stop := spanOf(text, i, classAlnum)
		if part := text[i:stop]; len(part) >= 12 && !isNumeric(part) && !isPlainWords(part) {
			return true
		}
		i = stop
	}
	return looksRandom(text)
}

// isPlainWords reports whether text is words and short numbers, in any style of joining them.
func isPlainWords(text string) bool {
	for i := 0; i < len(text); i++ {
		stop := spanOf(text, i, classAlnum)
		part := text[i:stop]
		letters := spanOf(part, 0, classLetter)
		switch {
		case spanOf(part, 0, classDigit) == len(part) && len(part) <= 8:
		case letters < len(part) && (len(part) > 4 || spanOf(part, letters, classDigit) < len(part)):
			return false
		case !isPronounceable(part[:letters]):
			return false
		}
		if i = stop; i < len(text) && text[i] < 0x80 && classAt(text, i)&(className|classSpace|classColon) == 0 && text[i] != '/' && text[i] != ',' {
			return false
		}
	}
	return text != ""
}

func isPronounceable(word string) bool {
	return len(word) <= 4 || len(word) <= 15 && randomness(word) <= 0 && strings.ContainsAny(word, "aeiouAEIOU")
}

func isUUID(text string) bool {
	return len(text) == 36 && text[8] == '-' && text[23] == '-' && spanOf(text, 0, classHex|classDash) == len(text)
}

// isBasicCredential reports whether text, after the word Basic, is base64 and not prose.
func isBasicCredential(text string) bool {
	decoded, err := base64.RawStdEncoding.DecodeString(strings.TrimRight(text, "="))
	isText := err == nil && !strings.ContainsFunc(string(decoded), func(r rune) bool { return r < ' ' || r > '~' })
	return isText && strings.Contains(string(decoded), ":") || len(text) >= 8 && !isPlainWords(text)
}
