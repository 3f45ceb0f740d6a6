package main

import (
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"testing"
)

// farURL is for a server that only a parent proxy can find.
func farURL(protocol, port string) string {
	return strings.Replace(protocol, "h2", "https", 1) + "://far.test:" + port + "/far"
}

// parent starts a proxy that leads to one server whatever it is asked for, and reports what that was.
func (rig *upstreamRig) parent(server net.Listener) (url string, asked *syncBuffer) {
	asked = new(syncBuffer)
	return "http://" + rig.listen(func(raw *net.TCPConn) {
		conn := newPeekConn(rig.t.Context(), raw)
		head := must(conn.readHead(fromClient))
		fmt.Fprintln(asked, head.method, head.target)
		upstream := must(net.Dial("tcp", server.Addr().String()))
		defer upstream.Close()
		if head.method == http.MethodConnect {
			io.WriteString(conn, "HTTP/1.1 200 OK\r\n\r\n")
		} else {
			io.WriteString(upstream, head.text)
		}
		go io.Copy(conn, upstream)
		io.Copy(upstream, conn)
	}), asked
}

func TestDialChainsThroughAnInheritedProxy(t *testing.T) {
	for _, protocol := range sidecarProtocols {
		servers := newUpstreamRig(t)
		servers.name = "far.test"
		last, _ := servers.parent(servers.upstream(protocol, answerOK).Listener)
		outer := newSidecarRig(t, environment{"ALL_PROXY=" + last})
		inner := newSidecarRig(t, environment{"HTTPS_PROXY=" + outer.url(), "http_proxy=" + strings.TrimPrefix(outer.url(), "http://")})
		outer.servers, inner.servers = servers.servers, outer.authority
		if text, err := inner.call("GET", farURL(protocol, "8443"), ""); text != "ok" {
			t.Errorf("%s: got %q, %v", protocol, text, err)
		}
		wantSidecarEvents(t, inner.events(), "proxy.request success GET /far 200 0/2")
		wantSidecarEvents(t, outer.events(), "proxy.request success GET /far 200 0/2")
	}
}

func TestDialChoosesTheParentByWhatFollowsAndNotByPort(t *testing.T) {
	servers := newUpstreamRig(t)
	servers.name = "far.test"
	plain, askedPlain := servers.parent(servers.upstream("http", answerOK).Listener)
	secure, askedSecure := servers.parent(servers.upstream("https", answerOK).Listener)
	rig := newSidecarRig(t, environment{"http_proxy=" + plain, "https_proxy=" + secure})
	rig.servers = servers.servers
	equal(t, "the answer", must(rig.call("GET", farURL("https", "80"), "")), "ok")
	conn := rig.connectTo("far.test:443")
	io.WriteString(conn, "GET / HTTP/1.1\r\nHost: far.test\r\n\r\n")
	expectBytes(t, conn, "HTTP/1.1 200 OK")
	conn.Close()
	equal(t, "asked", askedSecure.String()+askedPlain.String(), "CONNECT far.test:80\nCONNECT far.test:443\n")
}

func TestDialReachesLoopbackDirectlyOnBothFamilies(t *testing.T) {
	parent := newUpstreamRig(t).listen(func(*net.TCPConn) { t.Error("the parent was asked") })
	rig := newSidecarRig(t, environment{"HTTP_PROXY=" + parent, "ALL_PROXY=" + parent})
	for _, address := range []string{"127.0.0.1", "[::1]"} {
		listener := must(net.Listen("tcp", address+":0"))
		server := &http.Server{Handler: http.HandlerFunc(answerOK)}
		go server.Serve(listener)
		defer server.Close()
		for _, host := range []string{address, "localhost", "app.localhost."} {
			target := fmt.Sprint(host, ":", listener.Addr().(*net.TCPAddr).Port)
			equal(t, target, must(rig.call("GET", "http://"+target, "")), "ok")
			conn := rig.connectTo(target)
			io.WriteString(conn, "GET / HTTP/1.0\r\n\r\n")
			expectBytes(t, conn, "HTTP/1.0 200 OK")
			conn.Close()
		}
	}
}

func TestDialDoesNotGoAroundAProxyThatRefuses(t *testing.T) {
	outer := newSidecarRig(t, nil)
	inner := newSidecarRig(t, environment{"HTTPS_PROXY=http://run:mistaken@" + outer.listener.Addr().String()})
	inner.call("GET", farURL("https", "443"), "")
	if e := inner.events(); len(e) != 1 || e[0].Error != "the inherited proxy: it answered CONNECT with 407" {
		t.Errorf("recorded %+v", e)
	}
}

func TestDialChainsThroughSOCKS(t *testing.T) {
	const request, answer = "GET / HTTP/1.1\r\n\r\n", "HTTP/1.1 204 No Content\r\n\r\n"
	for host, encoded := range map[string]string{"far.test": "\x03\x08far.test", "127.0.0.1": "\x01\x7f\x00\x00\x01"} {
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
		scheme := map[string]string{"far.test": "socks", "127.0.0.1": "socks5h"}[host]
		rig := newSidecarRig(t, environment{"ALL_PROXY=" + scheme + "://me:p%40w@" + socks})
		rig.dialer.httpProxy.outer, rig.dialer.httpsProxy.outer = true, true // lets the test's address be one on loopback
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
