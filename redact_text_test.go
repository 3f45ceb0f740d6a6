package main

import (
	"math/rand/v2"
	"net/url"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
)

const (
	secretDigits = "0123456789"
	secretHex    = secretDigits + "abcdef"
	secretUpper  = "ABCDEFGHIJKLMNOPQRSTUVWXYZ"
	secretAlnum  = secretDigits + secretUpper + "abcdefghijklmnopqrstuvwxyz"
)

// A secretMaker builds secret-shaped values from a seed, so that none stands in the source.
type secretMaker struct{ *rand.Rand }

func newSecretMaker(seed uint64) secretMaker { return secretMaker{rand.New(rand.NewPCG(seed, 3))} }

func (m secretMaker) of(alphabet string, size int) string {
	text := make([]byte, size)
	for i := range text {
		text[i] = alphabet[m.IntN(len(alphabet))]
	}
	return string(text)
}

func (m secretMaker) pick(choices ...string) string { return choices[m.IntN(len(choices))] }

var (
	secretPlaceholder = regexp.MustCompile(`‹([ahdU])(\d+)›`)
	secretBrackets    = regexp.MustCompile(`(?s)«.*?»`)
)

// expand fills in ‹a32›: that many letters and digits, (h)ex digits, (d)igits or (U)pper-case letters.
func (m secretMaker) expand(pattern string) string {
	return secretPlaceholder.ReplaceAllStringFunc(pattern, func(placeholder string) string {
		parts := secretPlaceholder.FindStringSubmatch(placeholder)
		size, _ := strconv.Atoi(parts[2])
		return m.of(map[string]string{"a": secretAlnum, "h": secretHex, "d": secretDigits, "U": secretUpper}[parts[1]], size)
	})
}

// redactionCase turns a pattern, with each secret in « », into an input and what it must become.
func (m secretMaker) redactionCase(pattern string) (input, want string, count int) {
	pattern = m.expand(pattern)
	return strings.NewReplacer("«", "", "»", "").Replace(pattern),
		secretBrackets.ReplaceAllLiteralString(pattern, redacted), strings.Count(pattern, "«")
}

// checkRedactedText checks that exactly the parts in « » go, and that a second pass changes nothing.
func checkRedactedText(t *testing.T, patterns ...string) {
	t.Helper()
	maker := newSecretMaker(1)
	for _, pattern := range patterns {
		input, want, wantCount := maker.redactionCase(pattern)
		got, count := redactText(input)
		if got != want || count != wantCount {
			t.Errorf("%q\n got %q (%d)\nwant %q (%d)", input, got, count, want, wantCount)
		}
		if again, n := redactText(got); again != got || n != 0 {
			t.Errorf("%q became %q (%d) in a second pass", got, again, n)
		}
	}
}

func TestRedactEscapedText(t *testing.T) {
	checkRedactedText(t,
		`access_token%3D«‹h12›»%26page%3D2`,
		`next=https%3A%2F%2Fa.example%2Fcb%3Fcode%3D«‹h12›»`,
		`Authorization%3A%20Bearer%20«‹h12›»`,
		`%70assword=«‹h8›»`,
		`%2522password%2522%253A%2522«a%2520b»%2522`,
		`x%20«ghp%5F‹a36›»%20y`,
		`password=«a%20b%26c» ok`,
		`{\"token\":\"«a b»\",\"n\":1}`,
		`{"log":"{\"password\":\"«a\\\"b»\",\"user\":\"ann\"}"}`,
		`{"pass\u0077ord":"«‹h8›»"}`,
		`{"url":"https:\/\/«ann:‹h8›»@a.example\/x"}`,
		`line one\n«sk-‹a20›»\nline three`,
		`C:\new\token=«‹h8›»`,
		`100% done, 50%25 left, C:\temp\new\file.txt, caf%C3%A9`,
	)
}

func TestRedactDropsTextEscapedTooOften(t *testing.T) {
	text := "password=hunter2"
	for layer := range 2 * maxEscapeLayers {
		text = url.QueryEscape(text)
		if got, count := redactText(text); strings.Contains(got, "hunter2") || count != 1 {
			t.Errorf("under %d layers: %q (%d)", layer+1, got, count)
		}
	}
}

func TestRedactKeepsOrdinaryText(t *testing.T) {
	checkRedactedText(t,
		"", redacted, "password="+redacted,
		"invalid_grant: token expired",
		"urn:ietf:params:oauth:grant-type:device_code", "urn:ietf:params:oauth:token-type:access_token",
		"GITHUB_TOKEN", "set OPENAI_API_KEY or GH_PAT first",
		"claude-sonnet-4-5-20250929", "meta-llama/Llama-3.3-70B-Instruct-Turbo-Free", "Qwen/Qwen2.5-Coder-32B-Instruct-GPTQ-Int4",
		"us.anthropic.claude-3-5-sonnet-20241022-v2:0", "mistralai/Mixtral-8x22B-Instruct-v0.1", "TheBloke/CodeLlama-13B-Instruct-GGUF",
		"quiet-gladly-firmly-0007", "2026-06-15T08:00:00.123456Z", "[::1]:7999",
		"Mozilla/5.0 (X11; Linux x86_64) AppleWebKit/537.36 (KHTML, like Gecko) Chrome/126.0.0.0 Safari/537.36",
		"Ошибка: токен истёк", "トークンの有効期限が切れました。", "انتهت صلاحية الرمز", "naïve café 🔑", "\xff\xfe",
	)
}

// hostileTexts repeat what starts a search, and never what ends one.
func hostileTexts(size int) map[string]string {
	texts := map[string]string{}
	for _, unit := range []string{
		"a", "aB3", "Ab-", "key=", "key:", "key:[", `key="`, "token ", "token: a ", "tokens={", "token_x=a,", "auth: basic ",
		"password:\n ", "Bearer ", "Bearer a=", "cookie: a=b; ", "--key ", "-u ", "<token>", "('token','a',", `"value":`,
		"a://", "a://b:c ", "body=a&", `a"@`, "Authorization: a b, ", "a:b@", "?", "?a=", "?a={", "/a?", "#", `a"`, "a;", "=)", "%25", "%2525252525", `\`,
		"sk-", "sk-a-", "eyJ", "-----BEGIN ", "/hooks/", "/services/T", "1:AA", "$2a$ ", "id ", " ", "meta_",
	} {
		texts[unit] = strings.Repeat(unit, size/len(unit))
	}
	return texts
}

// BenchmarkRedactHostile reports the worst growth in time per byte from 4 KiB
// to 64 KiB of hostile text: about 1 if redaction is linear, 16 if quadratic.
func BenchmarkRedactHostile(b *testing.B) {
	small, large := hostileTexts(4<<10), hostileTexts(64<<10)
	var growth, slowest float64
	for b.Loop() {
		growth, slowest = 0, 0
		for unit := range large {
			perByte := redactionTimePerByte(b, large[unit])
			growth, slowest = max(growth, perByte/redactionTimePerByte(b, small[unit])), max(slowest, perByte)
		}
	}
	b.ReportMetric(growth, "worst-growth")
	b.ReportMetric(slowest, "worst-ns/byte")
}

// redactionTimePerByte takes the best of a few runs, to see past other load.
func redactionTimePerByte(b *testing.B, text string) float64 {
	best := 0.0
	for i := range 5 {
		list := value{kind: jsonArray, items: []member{stringMember("", text)}}
		for part := range slices.Chunk([]byte(text), minRandomRun) {
			list.items = append(list.items, stringMember("", string(part)))
		}
		start := b.Elapsed()
		redactMembers([]member{{text, list}})
		if took := float64(b.Elapsed() - start); i == 0 || took < best {
			best = took
		}
	}
	return best / float64(3*len(text))
}
