package main

import (
	"encoding/hex"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"testing"
)

// The blocks are those of RFC 7541, appendix C.4.
func TestHPACKDecodesTheSpecificationsExample(t *testing.T) {
	d := newHPACKDecoder()
	for _, test := range [][2]string{
		{"828684418cf1e3c2e5f23a6ba0ab90f4ff", "[{:method GET} {:scheme http} {:path /} {:authority www.example.com}]"},
		{"828684be5886a8eb10649cbf", "[{:method GET} {:scheme http} {:path /} {:authority www.example.com} {cache-control no-cache}]"},
		{"828785bf408825a849e95ba97d7f8925a849e95bb8e8b4bf", "[{:method GET} {:scheme https} {:path /index.html} {:authority www.example.com} {custom-key custom-value}]"},
	} {
		block, _ := hex.DecodeString(test[0])
		if fields, err := d.decode(block); fmt.Sprint(fields) != test[1] {
			t.Errorf("%s gives %v, %v", test[0], fields, err)
		}
	}
	if d.size != 164 {
		t.Errorf("the table's size is %d, want 164", d.size)
	}
}

func TestHPACKRefusesBrokenBlocks(t *testing.T) {
	for _, block := range []string{
		"\x80", "\xbe", "\xff", "\xff\xff\xff\xff\xff\xff\x01", "\x40", "\x41\x05ab", "\x41\x84\xff\xff\xff\xff", "\x41\x81\xff",
		"\x3f\xff\xff\xff\x01", "\x41\x01a\x20\xbe", "\x41\x7e" + strings.Repeat("a", 126) + strings.Repeat("\xbe", 30_000),
	} {
		d := newHPACKDecoder()
		if fields, err := d.decode([]byte(block)); err == nil {
			t.Errorf("%.20q gives %d fields", block, len(fields))
		}
	}
}

// A key is found only if it was decoded rightly, and these keys hold every
// byte that a header may, and push each other out of the dynamic table.
func TestHPACKFollowsGosEncoder(t *testing.T) {
	var env environment
	for c := range 256 {
		if c == '\t' || c >= ' ' && c != 0x7f {
			env = append(env, fmt.Sprintf("T%d_TOKEN=%s%s%[1]d.", c, strings.Repeat("e", 60), []byte{byte(c)}))
		}
	}
	rig := newSidecarRig(t, env)
	server, client := rig.upstream("h2", answerOK), rig.client()
	var want []string
	for _, entry := range slices.Concat(env, env[len(env)-60:], env[len(env)-20:]) {
		name, key, _ := strings.Cut(entry, "=")
		request, _ := http.NewRequest("HEAD", server.URL, nil)
		request.Header.Set("Authorization", key)
		_, err := client.Do(request)
		noError(t, err)
		want = append(want, "proxy.request success HEAD / "+name+" 200")
	}
	client.CloseIdleConnections()
	wantSidecarEvents(t, rig.events(), want...)
}
