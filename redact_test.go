package main

import (
	"net/url"
	"slices"
	"strings"
	"testing"
)

func redactedJSON(t testing.TB, text string) (string, int) {
	t.Helper()
	v, err := parseJSON(text)
	if err != nil {
		t.Fatalf("%s: %v", text, err)
	}
	count := redactMembers(v.items)
	return string(appendJSON(nil, v)), count
}

func TestRedactMembers(t *testing.T) {
	maker := newSecretMaker(1)
	for _, pattern := range []string{
		`{"access_token":«"x"»,"otp":«123456»,"credentials":«{"a":true}»,"api_keys":«["x"]»,"meta_body":«"x"»}`,
		`{"a":[{"b":[{"Set-Cookie":«"x"»,"c":1.50}]}],"access%255Ftoken":«"x"»,"API key":«"x"»}`,
		`{"client_secret_added":true,"password":null,"token":false,"secret":"","headers":{}}`,
		`{"max_tokens":4096,"input_tokens":"12","tokens":{"in":1,"github":«"x"»},"token_type":"Bearer","auth_type":"oauth2"}`,
		`{"connection":"GITHUB_TOKEN","field":"access_token","other_connections":["GH_TOKEN","WORK"]}`,
		`{"key":"reports/‹h32›.pdf","code":"ENOENT","session":"123e4567-e89b-42d3-a456-426614174000","cache_key":"‹h32›"}`,
		`{"key":«"‹h32›"»,"code":«"‹a20›"»,"token_for_ci":«"‹h12›"»,"password_reset":"requested","token_checked":"2026-06-15T08:00:00Z"}`,
		`{"pwd":"/home/ann","auth":"oauth2","pass":12,"a":{"pwd":«"swordfish"»,"auth":«["ann","x"]»,"pin":«1234»}}`,
		`{"request_id":"‹a40›","traceIDs":["‹a40›"],"etag":"‹a40›","note":«"‹a40›"»,"user_id":«"ghp_‹a36›"»}`,
		`{"env":[{"name":"DB_PASSWORD","value":«"x"»},{"name":"PORT","value":"80"}],"sent":[["Cookie",«"x"»],["Accept","y"]]}`,
		`{"argv":["login","--password",«"x"»,"--token","--quiet","-u",«"ann:x"»,"--max-tokens","5","--token-file","f"]}`,
		`{"did":"did:key:z6Mk‹a44›","previous_did":"did:key:z6Mk‹a44›","handle":"token-bot","by":"owner","name":"secret","role":"admin",` +
			`"token_id":"‹h16›","expires_at":"2026-06-15T08:00:00.000000Z","reason":"token expired","route":"GET /api/audit/events",` +
			`"access":"read","run_id":"run_‹h32›","grant_type":"refresh_token","error":"invalid_token","status_code":401,"exit_code":1}`,
	} {
		input, want, wantCount := maker.redactionCase(pattern)
		want = strings.ReplaceAll(want, redacted, `"`+redacted+`"`)
		if got, count := redactedJSON(t, input); got != want || count != wantCount {
			t.Errorf("\n got %s (%d)\nwant %s (%d)", got, count, want, wantCount)
		}
	}
}

func TestRedactedKeysStayDistinct(t *testing.T) {
	input := newSecretMaker(1).expand(`{"a":{"ghp_‹a36›":true,"[redacted] 2":2,"ghp_‹a36›":null,"x ‹a40›":false,"x ‹a40›":true}}`)
	const want = `{"a":{"[redacted]":true,"[redacted] 2":2,"[redacted] 3":null,"x [redacted]":false,"[redacted] 4":true}}`
	if got, count := redactedJSON(t, input); got != want || count != 4 {
		t.Errorf("got %s (%d)", got, count)
	}
}

func TestIDHoldsSecret(t *testing.T) {
	maker := newSecretMaker(1)
	for id := range strings.FieldsSeq(maker.expand(`token.refreshed auth.token_created secret:read password:reset api_key:rotated
		token:refresh:v2 vault.secret:accessed audit_‹h32› ‹a40› session:‹h32› auth:‹a26› token.refreshed:‹h32› sk-learn-k8s-operator
		123e4567-e89b-42d3-a456-426614174000 basic bearer-bot`)) {
		if idHoldsSecret(id) {
			t.Errorf("%s is refused", id)
		}
	}
	for id := range strings.FieldsSeq(maker.expand(`ghp_‹a36› login.sk-‹a40› authsome_‹h48› password:hunter2 token:‹h32›
		eyJ‹a20›.eyJ‹a30›.‹a43› ‹d10›:AA‹a33› AKIA‹U16›`)) {
		if !idHoldsSecret(id) {
			t.Errorf("%s is accepted", id)
		}
	}
}

// plantedText returns a secret, and a sentence that holds it under up to two layers of escapes.
func (m secretMaker) plantedText() (text, secret string) {
	secret = "7" + m.of(secretAlnum, 10) + "4"
	text = m.expand(strings.ReplaceAll(m.pick(
		"password=§", "X-Api-Key: §", `"refreshToken":"§"`, "--client-secret §", "Bearer §", "Cookie: a=1; b=§",
		"https://ann:§@a.example/x", "/x?a=1&b=§", "https://a.example/#§", "ann:§@tcp(db)/app",
		"/services/T‹U8›/B‹U8›/§‹a12›", "/bot‹d9›:AA§‹a21›/getMe", "ghp_§‹a24›", "sk-§‹a36›", "eyJ‹a17›.eyJ‹a30›.§", "§‹a36›",
	), "§", secret))
	text = m.pick("", "failed: ", "Ошибка ", "(", "a\n") + text + m.pick("", " and so on", ").", ", then", "\nb")
	for range m.IntN(3) {
		if m.IntN(2) == 0 {
			text = strings.ReplaceAll(url.QueryEscape(text), "+", "%20")
		} else {
			text = string(appendJSON(nil, objectValue(stringMember("message", text))))
		}
	}
	return text, secret
}

// plantedValue buries a secret in a value or a key, among harmless neighbours.
func (m secretMaker) plantedValue(depth int) (v value, secret string) {
	harmless := stringMember("neighbour", "invalid_grant: token expired")
	if depth > 0 {
		v, secret = m.plantedValue(depth - 1)
		if m.IntN(2) == 0 {
			return value{kind: jsonArray, items: []member{{value: v}, {value: harmless.value}}}, secret
		}
		return objectValue(harmless, member{m.pick("detail", "context", "result"), v}), secret
	}
	text, secret := m.plantedText()
	switch m.IntN(4) {
	case 0:
		return objectValue(boolMember(text, true), harmless), secret
	case 1:
		return objectValue(stringMember(m.pick("DB_PASSWORD", "accessToken", "payload"), secret), harmless), secret
	}
	return objectValue(stringMember("error", text), harmless), secret
}

func TestPlantedSecretsNeverSurvive(t *testing.T) {
	for seed := range uint64(5000) {
		maker := newSecretMaker(seed)
		depth := maker.IntN(5)
		v, secret := maker.plantedValue(depth)
		input := string(appendJSON(nil, objectValue(member{"detail", v})))
		got, count := redactedJSON(t, input)
		if strings.Contains(got, secret) || count == 0 || strings.Count(got, "invalid_grant: token expired") != depth+1 {
			t.Fatalf("seed %d: %s\nbecame %s (%d)", seed, input, got, count)
		}
		if again, n := redactedJSON(t, got); again != got || n != 0 {
			t.Fatalf("seed %d: %s\nbecame %s (%d) in a second pass", seed, got, again, n)
		}
	}
}

func FuzzRedact(f *testing.F) {
	maker := newSecretMaker(1)
	for range 40 {
		text, _ := maker.plantedText()
		f.Add(text)
	}
	for _, text := range hostileTexts(40) {
		f.Add(text)
	}
	f.Add(`{"a":[["Cookie","x"],"--token","x",{"name":"token","value":1,"token=a":1,"token=b":2}]}`)
	f.Add("Bearer 0000 ")
	body := maker.of(secretAlnum, 36)
	f.Fuzz(func(t *testing.T, text string) {
		got, count := redactText(text)
		if (got == text) != (count == 0) {
			t.Errorf("%q became %q, yet the count is %d", text, got, count)
		}
		if again, n := redactText(got); again != got || n != 0 {
			t.Errorf("%q became %q (%d) in a second pass", got, again, n)
		}
		if got, _ := redactText(text + " ghp_" + body + " " + text); strings.Contains(got, body) && !strings.Contains(text, body) {
			t.Errorf("a token survives in %q", got)
		}
		v, err := parseJSON(text)
		if err != nil {
			v = objectValue(stringMember(text, text))
		}
		members := []member{{"detail", v}}
		redactMembers(members)
		once := string(appendJSON(nil, members[0].value))
		if n := redactMembers(members); n != 0 || string(appendJSON(nil, members[0].value)) != once {
			t.Errorf("%s changed in a second pass (%d)", once, n)
		}
	})
}

func ordinaryMembers() []member {
	return []member{
		stringMember("provider", "github"), stringMember("connection", "GITHUB_TOKEN"), stringMember("status", "success"),
		stringMember("host", "api.github.com"), stringMember("method", "GET"), stringMember("path", "/repos/acme/tools/issues"),
		intMember("status_code", 200), intMember("duration_ms", 84), intMember("request_bytes", 0),
		intMember("response_bytes", 5120), stringMember("run_id", "run_019b2e6f3c1a7d4e8f0a1b2c3d4e5f60"), boolMember("cached", false),
	}
}

func TestRedactingAnOrdinaryEventAllocatesNothing(t *testing.T) {
	members := ordinaryMembers()
	if n := testing.AllocsPerRun(100, func() { redactMembers(members) }); n != 0 {
		t.Errorf("%v allocations", n)
	}
}

func BenchmarkRedact(b *testing.B) {
	maker := newSecretMaker(1)
	for _, c := range []struct {
		name    string
		members []member
	}{
		{"ordinary", ordinaryMembers()},
		{"error", append(ordinaryMembers(), stringMember("error", `Post "https://a.example/oauth/token": dial tcp 192.0.2.1:443: i/o timeout`))},
		{"secrets", append(ordinaryMembers(), stringMember("api_key", "x"), stringMember("error", maker.expand(`GET /x?a=1 with Bearer ‹a40› failed`)))},
	} {
		b.Run(c.name, func(b *testing.B) {
			b.ReportAllocs()
			members := slices.Clone(c.members)
			for b.Loop() {
				copy(members, c.members)
				redactMembers(members)
			}
		})
	}
}
