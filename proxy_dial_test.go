package main

import (
	"fmt"
	"io"
	"net"
	"strings"
	"testing"
)

func TestDialChainsThroughAnInheritedProxy(t *testing.T) {
	for _, protocol := range sidecarProtocols {
		outer := newSidecarRig(t, nil)
		inner := newSidecarRig(t, environment{"HTTPS_PROXY=" + outer.url(), "http_proxy=" + strings.TrimPrefix(outer.url(), "http://")})
		inner.servers = outer.authority
		if text, err := inner.call("GET", outer.upstream(protocol, answerOK).URL+"/far", ""); text != "ok" {
			t.Errorf("%s: got %q, %v", protocol, text, err)
		}
		wantSidecarEvents(t, inner.events(), "proxy.request success GET /far 200 0/2")
		wantSidecarEvents(t, outer.events(), "proxy.request success GET /far 200 0/2")
	}
}

func TestDialDoesNotGoAroundAProxyThatRefuses(t *testing.T) {
	outer := newSidecarRig(t, nil)
	inner := newSidecarRig(t, environment{"HTTPS_PROXY=http://run:mistaken@" + outer.listener.Addr().String()})
	inner.call("GET", "https://"+inner.listen(func(*net.TCPConn) { t.Error("the server was reached") }), "")
	if e := inner.events(); len(e) != 1 || e[0].Error != "the inherited proxy: it answered CONNECT with 407" {
		t.Errorf("recorded %+v", e)
	}
}

func TestDialChainsThroughSOCKS(t *testing.T) {
	const request, answer = "GET / HTTP/1.1\r\n\r\n", "HTTP/1.1 204 No Content\r\n\r\n"
	for host, encoded := range map[string]string{"localhost": "\x03\x09localhost", "127.0.0.1": "\x01\x7f\x00\x00\x01"} {
		servers := newUpstreamRig(t)
		target, _ := parseEndpoint(servers.deadAddress(), 0)
		socks := servers.listen(func(conn *net.TCPConn) {
			for _, turn := range [][2]string{
				{"\x05\x02\x00\x02", "\x05\x02"}, {"\x01\x02me\x03p@w", "\x01\x00"},
				{"\x05\x01\x00" + encoded + string([]byte{byte(target.port >> 8), byte(target.port)}), "\x05\x00\x00" + encoded + "\x00\x00"},
				{request, answer},
			} {
				expectBytes(t, conn, turn[0])
				io.WriteString(conn, turn[1])
			}
		})
		rig := newSidecarRig(t, environment{"ALL_PROXY=socks5h://me:p%40w@" + socks})
		conn := rig.connectTo(fmt.Sprint(host, ":", target.port))
		io.WriteString(conn, request)
		expectBytes(t, conn, answer)
		conn.Close()
		wantSidecarEvents(t, rig.events(), "proxy.request success GET / 204")
	}
}

func TestDialRefusesAProxyThatItCannotUse(t *testing.T) {
	for _, value := range []string{"ftp://me:hidden@proxy", "http://me:hidden@proxy:port", "http://"} {
		_, err := newUpstreamDialer(environment{"HTTPS_PROXY=" + value}, nil)
		if err == nil || !strings.HasPrefix(err.Error(), "HTTPS_PROXY ") || strings.Contains(err.Error(), "hidden") {
			t.Errorf("%s gives %v", value, err)
		}
	}
}
