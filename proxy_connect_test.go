package main

import (
	"context"
	"crypto/tls"
	"io"
	"net"
	"net/http"
	"strings"
	"testing"
)

func (rig *sidecarRig) connectTo(address string) *net.TCPConn {
	conn := rig.dial(rig.listener.Addr().String())
	io.WriteString(conn, "CONNECT "+address+" HTTP/1.0\r\n"+rig.authorization()+"\r\n")
	expectBytes(rig.t, conn, "HTTP/1.1 200 Connection established\r\n\r\n")
	return conn
}

func TestConnectChangesNoByte(t *testing.T) {
	const request = "get /a b/%zz{} HTTP/1.1\r\nz:1\r\nX_y: \xff\r\n folded\r\nConnection: Z\r\nz: 2\r\n\r\n"
	const answer = "HTTP/1.1 103 Early\r\nlink: x\r\n\r\nHTTP/1.1 599\r\ncontent-ENCODING: gzip\r\nContent-Length: 3\r\n\r\n\x1f\x8b\x00"
	for _, secure := range []bool{true, false} {
		rig := newSidecarRig(t, nil)
		config := rig.serverTLS()
		var conn net.Conn = rig.connectTo(rig.listen(func(raw *net.TCPConn) {
			var conn net.Conn = raw
			if secure {
				conn = tls.Server(raw, config)
			}
			expectBytes(t, conn, request)
			io.WriteString(conn, answer)
		}))
		if secure {
			conn = tls.Client(conn, &tls.Config{ServerName: "127.0.0.1", RootCAs: authorityPool(rig.authority)})
		}
		io.WriteString(conn, request)
		if text, err := io.ReadAll(conn); string(text) != answer {
			t.Errorf("got %q, %v", text, err)
		}
		conn.Close()
		wantSidecarEvents(t, rig.events(), "proxy.request failure get /a b/%zz{} 599 0/3")
	}
}

func TestConnectPassesOtherProtocols(t *testing.T) {
	for greeting, want := range map[string]string{"": "proxy.tunnel success 5/5", "SSH-2.0-x\r\n": "proxy.tunnel success 5/16"} {
		rig := newSidecarRig(t, nil)
		conn := rig.connectTo(rig.listen(func(conn *net.TCPConn) {
			io.WriteString(conn, greeting)
			all, _ := io.ReadAll(conn)
			conn.Write(all)
		}))
		expectBytes(t, conn, greeting)
		io.WriteString(conn, "hello")
		conn.CloseWrite()
		expectBytes(t, conn, "hello")
		wantSidecarEvents(t, rig.events(), want)
	}
}

func TestConnectReadsHTTP2WithoutTLS(t *testing.T) {
	rig := newSidecarRig(t, nil)
	var protocols http.Protocols
	protocols.SetUnencryptedHTTP2(true)
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	noError(t, err)
	server := &http.Server{Handler: http.HandlerFunc(answerOK), Protocols: &protocols}
	go server.Serve(listener)
	defer server.Close()
	conn := rig.connectTo(listener.Addr().String())
	transport := &http.Transport{Protocols: &protocols, DialContext: func(context.Context, string, string) (net.Conn, error) { return conn, nil }}
	response, err := (&http.Client{Transport: transport}).Get("http://" + listener.Addr().String() + "/grpc")
	noError(t, err)
	io.ReadAll(response.Body)
	conn.Close()
	wantSidecarEvents(t, rig.events(), "proxy.request success GET /grpc 200 0/2")
}

func TestConnectSendsNothingToAServerItCannotTrust(t *testing.T) {
	rig := newSidecarRig(t, nil)
	reached := func(http.ResponseWriter, *http.Request) { t.Error("the request reached the server") }
	for _, url := range []string{
		newUpstreamRig(t).upstream("h2", reached).URL,
		strings.Replace(rig.upstream("h2", reached).URL, "127.0.0.1", "localhost", 1),
	} {
		if text, err := rig.call("GET", url+"/private", ""); err == nil {
			t.Errorf("%s answered %q", url, text)
		}
	}
	events := rig.events()
	wantSidecarEvents(t, events, "proxy.request failure GET /private", "proxy.request failure GET /private")
	for _, e := range events {
		if !strings.Contains(e.Error, "certificate") || !strings.HasSuffix(e.Error, "--tunnel "+e.Host) {
			t.Errorf("the record says %q", e.Error)
		}
	}
}

func TestConnectInventsNoAnswerForADeadServer(t *testing.T) {
	for _, scheme := range []string{"http://", "https://"} {
		rig := newSidecarRig(t, nil)
		if text, err := rig.call("POST", scheme+rig.deadAddress()+"/x", ""); err == nil {
			t.Errorf("%s answered %q", scheme, text)
		}
		events := rig.events()
		if wantSidecarEvents(t, events, "proxy.request failure POST /x"); !strings.Contains(events[0].Error, "refused") {
			t.Errorf("the record says %q", events[0].Error)
		}
	}
}

func TestConnectRecordsARefusalOfItsCertificate(t *testing.T) {
	for name, refuse := range map[string]func(*sidecarRig, net.Conn){
		"by an alert": func(rig *sidecarRig, conn net.Conn) {
			tls.Client(conn, &tls.Config{ServerName: "127.0.0.1", RootCAs: authorityPool(rig.servers)}).Handshake()
		},
		"by hanging up": func(rig *sidecarRig, conn net.Conn) {
			noError(t, tls.Client(conn, &tls.Config{ServerName: "127.0.0.1", RootCAs: authorityPool(rig.authority)}).Handshake())
		},
	} {
		rig := newSidecarRig(t, nil)
		conn := rig.connectTo(rig.upstream("https", answerOK).Listener.Addr().String())
		refuse(rig, conn)
		conn.Close()
		events := rig.events()
		if wantSidecarEvents(t, events, "proxy.request failure CONNECT"); !strings.HasSuffix(events[0].Error, "--tunnel 127.0.0.1") {
			t.Errorf("%s: the record says %q", name, events[0].Error)
		}
	}
}

func TestConnectLeavesATunnelledHostUnread(t *testing.T) {
	for _, protocol := range sidecarProtocols {
		rig := newSidecarRig(t, nil, endpoint{host: "127.0.0.1"})
		client := proxiedClient(rig.url(), authorityPool(rig.servers))
		response, err := client.Get(rig.upstream(protocol, answerOK).URL + "/unseen")
		noError(t, err)
		io.ReadAll(response.Body)
		client.CloseIdleConnections()
		if e := rig.events(); len(e) != 1 || e[0].Event != "proxy.tunnel" || e[0].Host != "127.0.0.1" || e[0].Path != "" || e[0].RequestBytes == 0 || e[0].ResponseBytes == 0 {
			t.Errorf("%s: recorded %q", protocol, e)
		}
	}
	rig := newSidecarRig(t, nil, endpoint{host: "127.0.0.1"})
	if _, err := rig.call("GET", "https://"+rig.deadAddress(), ""); err == nil {
		t.Error("a dead server answered")
	}
	wantSidecarEvents(t, rig.events(), "proxy.tunnel failure")
}
