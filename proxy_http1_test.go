package main

import (
	"slices"
	"strings"
	"testing"
)

// watchedEvents shows a conversation to a link, in pieces of every small size
// and whole. Each turn starts with > from the client, or < from the server.
func watchedEvents(t *testing.T, turns []string, want ...string) {
	t.Helper()
	for _, size := range []int{1, 2, 3, 7, 1 << 30} {
		rig := newSidecarRig(t, nil)
		l := rig.newLink(endpoint{"example.com", 443}, recordCalls, nil, nil)
		if strings.HasPrefix(turns[0], ">"+http2Preface) {
			l.watcher = newHTTP2Watcher(&l.calls)
		}
		for _, turn := range turns {
			for p := range slices.Chunk([]byte(turn[1:]), size) {
				l.see(linkSide(strings.IndexByte("><", turn[0])), p)
			}
		}
		l.watcher.eof(fromClient)
		l.watcher.eof(fromServer)
		l.record()
		wantSidecarEvents(t, rig.events(), want...)
	}
}

func TestHTTP1Framing(t *testing.T) {
	const get, ok = ">GET /next HTTP/1.1\r\n\r\n", "<HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nok"
	const next = "proxy.request success GET /next 200 0/2"
	for name, test := range map[string]struct{ turns, want []string }{
		"HEAD has no body": {
			[]string{">HEAD / HTTP/1.1\r\n\r\n", "<HTTP/1.1 200 OK\r\nContent-Length: 9\r\n\r\n", get, ok},
			[]string{"proxy.request success HEAD / 200", next}},
		"304 has no body": {
			[]string{">GET / HTTP/1.1\r\n\r\n", "<HTTP/1.1 304\r\nTransfer-Encoding: chunked\r\n\r\n", get, ok},
			[]string{"proxy.request success GET / 304", next}},
		"chunks outrank a length": {
			[]string{">POST /?q HTTP/1.1\r\nContent-Length: 1\r\ntransfer-encoding: gzip, Chunked\r\n\r\nA ;x\r\n0\r\n\r\n56789\r\n0\r\nT: 1\r\n\r\n", ok, get, ok},
			[]string{"proxy.request success POST / 200 10/2", next}},
		"bare line feeds and stray lines": {
			[]string{">\r\nPUT / HTTP/1.0\nContent-Length: 1, 1\n\nx\r\n", "<HTTP/1.1 100 Continue\n\n", ok, get, ok},
			[]string{"proxy.request success PUT / 200 1/2", next}},
		"pipelining": {
			[]string{">GET /a HTTP/1.1\r\n\r\n" + get[1:], "<HTTP/1.1 404 No\r\nContent-Length: 0\r\n\r\n" + ok[1:]},
			[]string{"proxy.request failure GET /a 404", next}},
		"an unasked answer": {
			[]string{get, ok, "<HTTP/1.1 408 Timeout\r\n\r\nbye"},
			[]string{next}},
		"a body cut short": {
			[]string{get, ok[:len(ok)-1]},
			[]string{"proxy.request success GET /next 200 0/1 incomplete"}},
		"a server cannot hide later requests": {
			[]string{get, "<\x00", get},
			[]string{"proxy.request failure GET /next", "proxy.request failure GET /next", "proxy.tunnel success 44/1"}},
		"what cannot be followed is a tunnel": {
			[]string{">POST / HTTP/1.1\r\nContent-Length: -1\r\n\r\n", ok},
			[]string{"proxy.request success POST / 200 0/2", "proxy.tunnel success 39/40"}},
		"half a request is a tunnel": {
			[]string{">GET / HTTP/1.1\r\n"},
			[]string{"proxy.tunnel success 16/0"}},
	} {
		t.Run(name, func(t *testing.T) { watchedEvents(t, test.turns, test.want...) })
	}
}

func FuzzLinkWatchers(f *testing.F) {
	f.Add([]byte("POST /%41 HTTP/1.1\r\nTransfer-Encoding: chunked\r\n\r\nc\r\ngrant_type=x\r\n0\r\n\r\n"), []byte("HTTP/1.1 200 OK\r\n\r\n{\"error\":1}"))
	f.Add([]byte(http2Preface+http2Frame(frameHeaders, 0x2d, 1, "\x01prior\x83\x44\x01/\x00")), []byte(http2Frame(frameHeaders, 5, 1, "\x88")))
	f.Add([]byte("POST /token?code=1 HTTP/1.1\r\nCookie: a=b\r\nAuthorization: Basic YTpi\r\nContent-Length: 65\r\n\r\n"+
		`[{"jsonrpc":"2.0","method":"tools/call","params":{"name":"list"}}]`), []byte("HTTP/1.1 200 OK\r\n\r\n{\"access_token\":\"fuzzed-4-keys\"}"))
	f.Fuzz(func(t *testing.T, sent, answered []byte) {
		secrets := newKeyring(environment{"A_TOKEN=" + strings.Repeat("A", 8)})
		shipper := &eventShipper{}
		s := &sidecar{ctx: t.Context(), recorder: newCallRecorder("run_test", secrets, shipper)}
		l := s.newLink(endpoint{"example.com", 443}, recordCalls, nil, nil)
		l.see(fromClient, sent)
		l.see(fromServer, answered)
		l.record()
		for _, event := range shipper.queue {
			if _, err := parseJSON(string(event)); err != nil || len(event) > 32<<10 {
				t.Errorf("%v: %s", err, event)
			}
		}
	})
}
