package main

import (
	"encoding/base64"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"net/url"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
	"unicode/utf16"
)

func madeUpKey() string { return "mk" + randomHex(15) }

func wrapLines(text string, width int, end string) string {
	var out strings.Builder
	for line := range slices.Chunk([]byte(text), width) {
		out.WriteString(string(line) + end)
	}
	return out.String()
}

func inBase64(text string) string { return base64.StdEncoding.EncodeToString([]byte(text)) }

// A text is first recoded in one of these ways, and then escaped in up to two of the next.
var (
	recodings = []func(string) string{
		func(text string) string { return text },
		inBase64,
		func(text string) string { return base64.RawURLEncoding.EncodeToString([]byte(text)) },
		func(text string) string { return wrapLines(inBase64(text), 76, "\n") },
		func(text string) string { return wrapLines(inBase64(text), 64, "\r\n") },
		func(text string) string { return wrapLines(hex.EncodeToString([]byte(text)), 60, "\n") },
		func(text string) string { return fmt.Sprintf("%X", text) },
		func(text string) string { return wrapLines(fmt.Sprintf(" % x", text), 48, "\n") },
	}
	escapings = []func(string) string{
		url.PathEscape,
		func(text string) string { return string(must(json.Marshal(text))) },
		func(text string) string { // as PHP and Python write it
			var out strings.Builder
			for _, unit := range utf16.Encode([]rune(strings.ReplaceAll(string(must(json.Marshal(text))), "/", `\/`))) {
				if unit > '~' {
					fmt.Fprintf(&out, `\u%04x`, unit)
				} else {
					out.WriteByte(byte(unit))
				}
			}
			return out.String()
		},
	}
)

func randomText(random *rand.Rand, alphabet string, length int) string {
	letters, text := []rune(alphabet), make([]rune, length)
	for i := range text {
		text[i] = letters[random.IntN(len(letters))]
	}
	return string(text)
}

// searchInPieces cuts text at random places.
func searchInPieces(random *rand.Rand, index *patternIndex, text string) (names []string) {
	var stream keyStream
	longest := 1 << random.IntN(10)
	for text != "" {
		n := min(len(text), 1+random.IntN(longest))
		stream.search(index, []byte(text[:n]), func(key *knownKey, _ secretSpan) { names = withName(names, key.name) })
		text = text[n:]
	}
	return names
}

func TestSearchFindsAKeyInEveryEncodingAndNotItsNeighbours(t *testing.T) {
	const plain = "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789"
	random := rand.New(rand.NewPCG(1, 2))
	for round := range 300 {
		alphabet := []string{plain, plain + "+/=-_", plain + `%\"'<>& äß€😀` + "\n\t"}[round%3]
		inner := "k" + randomText(random, alphabet, 9+random.IntN(60)) + "Q"
		// The others differ from the key in one bit, at an end where base64 shares a character.
		key := "z" + inner + "x"
		index := newKeyring(nil, savedKey{"KEY", key}, savedKey{"FIRST", ":" + inner + "x"}, savedKey{"LAST", "z" + inner + "y"}).index.Load().search()
		for i, recode := range recodings {
			text := recode(randomText(random, plain+" \n", random.IntN(200)) + "=" + key + randomText(random, plain+" \n", random.IntN(9)))
			if random.IntN(4) == 0 {
				text = url.QueryEscape(text)
				text = strings.ReplaceAll(text, "+", []string{"+", "%20"}[min(i, 1)]) // only a key's own spaces may be +
			} else {
				for range random.IntN(3) {
					text = escapings[random.IntN(len(escapings))](text)
				}
			}
			if got := searchInPieces(random, index, text); !slices.Equal(got, []string{"KEY"}) {
				t.Fatalf("found %q, not just %q, in %q", got, key, text)
			}
		}
	}
}

var naiveEscape = regexp.MustCompile(`(?s)[\r\n]|%[[:xdigit:]]{2}|\\u[[:xdigit:]]{4}|\\[^u]`)

// naiveUnescape rewrites the escape that ends first, until there is none.
func naiveUnescape(text string) string {
	for {
		at := naiveEscape.FindStringIndex(text)
		if at == nil {
			return text
		}
		escape := text[at[0]:at[1]]
		var plain string
		switch {
		case len(escape) == 1:
		case escape[0] == '%':
			plain = string(must(hex.DecodeString(escape[1:])))
		case escape[1] == 'u':
			plain = string(rune(must(strconv.ParseUint(escape[2:], 16, 16))))
		default:
			plain = strings.NewReplacer("n", "\n", "r", "\r", "t", "\t", "b", "\b", "f", "\f").Replace(escape[1:])
		}
		text = text[:at[0]] + plain + text[at[1]:]
	}
}

// naiveSearch tries every pattern at every place of the whole text.
func naiveSearch(keys *keyring, text string) (names []string) {
	for _, view := range []string{text, naiveUnescape(text)} {
		for _, key := range keys.fixed {
			for _, p := range key.patterns() {
				oneOf := func(list string) string {
					if list == "" {
						return ""
					}
					return "[" + strings.ReplaceAll(list, "-", `\-`) + "]"
				}
				if strings.Contains(view, p.text) && regexp.MustCompile(oneOf(p.before)+regexp.QuoteMeta(p.text)+oneOf(p.after)).MatchString(view) {
					names = withName(names, key.name)
				}
			}
		}
	}
	return names
}

// A small alphabet makes near misses, overlaps and escapes of escapes common.
func TestSearchAgreesWithANaiveOneOverRandomSplits(t *testing.T) {
	random, matches := rand.New(rand.NewPCG(3, 4)), 0
	for range 60 {
		var saved []savedKey
		for i := range 1 + random.IntN(8) {
			saved = append(saved, savedKey{fmt.Sprint("KEY", i), "a2" + randomText(random, "a25", 6+random.IntN(1<<random.IntN(6)))})
		}
		keys := newKeyring(nil, saved...)
		for range 25 {
			var text string
			for range random.IntN(12) {
				piece := recodings[random.IntN(len(recodings))](randomText(random, "a25", random.IntN(3)) + saved[random.IntN(len(saved))].value)
				cut := random.IntN(len(piece))
				text += piece[:cut] + []string{"", "\n", `\n`, `\\r`, "%250A", "%", `\`, "-"}[random.IntN(8)] + piece[cut:]
				text += randomText(random, `a25%\un`+"\n", random.IntN(12))
			}
			want := naiveSearch(keys, text)
			matches += len(want)
			if got := searchInPieces(random, keys.index.Load().search(), text); !slices.Equal(got, want) {
				t.Fatalf("found %q, want %q\nof %q\nin %q", got, want, saved, text)
			}
		}
	}
	if matches < 1000 {
		t.Errorf("only %d keys were there to be found", matches)
	}
}

func TestSearchFindsAKeyBesideWhatLooksLikeAnEscape(t *testing.T) {
	random := rand.New(rand.NewPCG(5, 6))
	for _, test := range []struct{ key, text string }{
		{"ab12cd34ef", "100%ab12cd34ef"},
		{"n0t-a-line-break", `C:\n0t-a-line-break`},
		{`pass"word%`, `{"env":"A=pass\"word%\nDB_HOST=x"}`},
		{`pass"word\`, `{"env":"A=pass\"word\\"}`},
		{`back\new4slash`, "%62%61%63%6B%5C%6E%65%77%34%73%6C%61%73%68"},
	} {
		index := newKeyring(nil, savedKey{"KEY", test.key}).index.Load().search()
		equal(t, test.text, fmt.Sprint(searchInPieces(random, index, test.text)), "[KEY]")
	}
}

func FuzzUnescape(f *testing.F) {
	f.Add(`a\\n%255C\u0041\u00e4%4`+"\n1", 3)
	for shift := range 70 { // puts each escape at every place of a block
		f.Add(strings.Repeat("é", shift/2)+strings.Repeat(".", shift%2)+strings.Repeat(`plain \"text\"\n\tand\/or`+"\xdc\x8a", 12)+strings.Repeat("%41\\\\n\r\n.......", 20), shift)
	}
	f.Fuzz(func(t *testing.T, text string, cut int) {
		if cut < 0 || cut > len(text) || len(text) > 800 {
			return
		}
		start, _ := appendUnescaped(nil, []byte(text[:cut]))
		got, unchanged := appendUnescaped(slices.Clone(start), []byte(text[cut:]))
		equal(t, "unescaped", string(got), naiveUnescape(text))
		equal(t, "the unchanged part", string(got[:unchanged]), string(start[:unchanged]))
	})
}
