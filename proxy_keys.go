package main

// The secrets in the command's environment: which of them a request carries,
// and keeping them out of what is recorded.

import (
	"slices"
	"strconv"
	"strings"
)

// minSecretBytes keeps values such as "true" from matching everywhere.
const minSecretBytes = 8

type envSecret struct{ name, value string }

// envSecrets does not change once the sidecar serves.
type envSecrets struct {
	named  []envSecret // in alphabetical order
	hidden []string    // folded
}

func newEnvSecrets(env environment) *envSecrets {
	s := &envSecrets{}
	for _, entry := range env {
		name, value, _ := strings.Cut(entry, "=")
		value = strings.TrimSpace(value)
		if len(value) >= minSecretBytes && isSecretName(name) {
			s.named = append(s.named, envSecret{name, value})
			s.hide(value)
		}
	}
	slices.SortFunc(s.named, func(a, b envSecret) int {
		return strings.Compare(strings.ToUpper(a.name)+"\x00"+a.name, strings.ToUpper(b.name)+"\x00"+b.name)
	})
	return s
}

func (s *envSecrets) hide(value string) { s.hidden = append(s.hidden, foldSecret(value)) }

// carried returns the names of the secrets in a request, in alphabetical order.
func (s *envSecrets) carried(target string, fields headerFields) (names []string) {
	if len(s.named) == 0 {
		return nil
	}
	texts := make([]string, 0, 64)
	add := func(text string) {
		if len(text) < minSecretBytes {
			return
		}
		texts = append(texts, text)
		if strings.Contains(text, "%") {
			texts = append(texts, percentDecode(text, nil))
		}
		if strings.Contains(text, "+") {
			texts = append(texts, percentDecode(strings.ReplaceAll(text, "+", " "), nil))
		}
	}
	add(target)
	for _, field := range fields {
		add(field.value)
		add(basicCredentials(field.value))
	}
	for _, secret := range s.named {
		if slices.ContainsFunc(texts, func(text string) bool { return strings.Contains(text, secret.value) }) {
			names = append(names, secret.name)
		}
	}
	return names
}

// percentDecode decodes every byte, ASCII or not, and leaves a broken escape as
// it is. If given offsets, it appends where in text each decoded byte starts,
// and where the last one ends.
func percentDecode(text string, offsets *[]int) string {
	decoded := make([]byte, 0, len(text))
	for i := 0; i <= len(text); i++ {
		if offsets != nil {
			*offsets = append(*offsets, i)
		}
		if i == len(text) {
			break
		}
		c := text[i]
		if c == '%' && i+2 < len(text) {
			if n, err := strconv.ParseUint(text[i+1:i+3], 16, 8); err == nil {
				c, i = byte(n), i+2
			}
		}
		decoded = append(decoded, c)
	}
	return string(decoded)
}

// foldSecret undoes, byte for byte, what may befall a secret on its way: a
// host name loses its letter case, and a form writes + for a space.
func foldSecret(text string) string {
	folded := []byte(text)
	for i, c := range folded {
		if 'A' <= c && c <= 'Z' {
			folded[i] = c - 'A' + 'a'
		} else if c == '+' {
			folded[i] = ' '
		}
	}
	return string(folded)
}

func (s *envSecrets) mask(text string) string { return s.maskPrefix(text, len(text)) }

// maskPrefix returns text[:end] without any secret, escaped or not. It
// searches all of text, so that a secret which straddles end leaves no part.
func (s *envSecrets) maskPrefix(text string, end int) string {
	var spans []secretSpan
	find := func(haystack string, offset func(int) int) {
		for _, secret := range s.hidden {
			for at := 0; ; at++ {
				i := strings.Index(haystack[at:], secret)
				at += i
				if i < 0 || offset(at) >= end {
					break
				}
				spans = append(spans, secretSpan{offset(at), min(offset(at+len(secret)), end)})
			}
		}
	}
	find(foldSecret(text), func(i int) int { return i })
	if strings.Contains(text, "%") {
		offsets := make([]int, 0, len(text)+1)
		find(foldSecret(percentDecode(text, &offsets)), func(i int) int { return offsets[i] })
	}
	text = text[:end]
	if len(spans) > 0 {
		text, _ = replaceSpans(text, spans)
	}
	return text
}
