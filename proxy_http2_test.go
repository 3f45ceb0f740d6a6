package main

import (
	"encoding/hex"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"testing"
)

func http2Frame(kind, flags, stream byte, payload string) string {
	return string([]byte{0, byte(len(payload) >> 8), byte(len(payload)), kind, flags, 0, 0, 0, stream}) + payload
}

func TestHTTP2Framing(t *testing.T) {
	const (
		get, post    = "\x82", "\x83"
		savePathA    = "\x44\x02/a"
		saved        = "\xbe"
		ok, notFound = "\x88", "\x8d"
		whole        = frameEndsHeaders | frameEndsStream
	)
	watchedEvents(t, []string{
		">" + http2Preface + http2Frame(frameSettings, 0, 0, ""),
		"<" + http2Frame(frameSettings, 0, 0, "") + http2Frame(0x42, 0xff, 0, "an unknown frame"),
		">" + http2Frame(frameHeaders, framePadded|frameHasPriority, 1, "\x02prior"+post+savePathA[:3]+"\x00\x00"),
		">" + http2Frame(frameContinuation, frameEndsHeaders, 1, savePathA[3:]),
		">" + http2Frame(frameHeaders, whole, 3, get+saved) + http2Frame(frameHeaders, whole, 5, get+saved) + http2Frame(frameHeaders, whole, 7, get+saved),
		">" + http2Frame(frameData, framePadded, 1, "\x03data\x00\x00\x00") + http2Frame(frameHeaders, whole, 1, "\x00\x01t\x011"),
		"<" + http2Frame(framePushPromise, frameEndsHeaders, 3, "\x00\x00\x00\x02\x48\x03418"),
		"<" + http2Frame(frameHeaders, whole, 2, ok) + http2Frame(frameHeaders, whole, 3, saved),
		"<" + http2Frame(frameHeaders, frameEndsHeaders, 1, "\x08\x03103") + http2Frame(frameHeaders, frameEndsHeaders, 1, ok),
		"<" + http2Frame(frameHeaders, frameEndsHeaders, 5, notFound) + http2Frame(frameData, frameEndsStream, 5, ""),
		"<" + http2Frame(frameData, 0, 1, "abc") + http2Frame(frameHeaders, whole, 1, "\x00\x01t\x011"),
		"<" + http2Frame(frameReset, 0, 7, "\x00\x00\x00\x07"),
	},
		"proxy.request failure GET /a 418",
		"proxy.request failure GET /a 404",
		"proxy.request success POST /a 200 4/3",
		"proxy.request failure GET /a",
	)
	watchedEvents(t, []string{">" + http2Preface + http2Frame(frameHeaders, whole, 1, saved)}, "proxy.tunnel success 34/0")
}

func TestHTTP2DataAfterAResetIsSearchedToo(t *testing.T) {
	key := madeUpKey()
	rig := newSidecarRig(t, environment{"A_TOKEN=" + key})
	l := rig.newLink(endpoint{"example.com", 443}, recordCalls, nil, nil)
	l.see(fromClient, []byte(http2Preface+http2Frame(frameHeaders, frameEndsHeaders, 1, "\x83\x84")))
	l.see(fromServer, []byte(http2Frame(frameHeaders, frameEndsHeaders|frameEndsStream, 1, "\x88")+http2Frame(frameReset, 0, 1, "\x00\x00\x00\x00")))
	l.see(fromClient, []byte(http2Frame(frameData, 0, 1, key)))
	l.record()
	wantSidecarEvents(t, rig.events(), "proxy.request success POST / 200", "proxy.tunnel success 76/23 body=A_TOKEN")
}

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
