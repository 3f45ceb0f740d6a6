package main

import (
	"context"
	"crypto/tls"
	"fmt"
	"io"
	"net"
	"net/http"
	"runtime"
	"strings"
	"sync"
	"testing"
)

func TestLinkStreamsBothWaysAtOnce(t *testing.T) {
	for _, protocol := range sidecarProtocols {
		rig := newSidecarRig(t, nil)
		server := rig.upstream(protocol, func(w http.ResponseWriter, r *http.Request) {
			control := http.NewResponseController(w)
			control.EnableFullDuplex()
			control.Flush()
			for word := make([]byte, 4); ; control.Flush() {
				if _, err := io.ReadFull(r.Body, word); err != nil {
					break
				}
				w.Write(word)
			}
			w.Header().Set(http.TrailerPrefix+"Echo", r.Trailer.Get("Sum"))
		})
		body, send := io.Pipe()
		request, _ := http.NewRequest("POST", server.URL+"/chat", body)
		request.Trailer = http.Header{"Sum": {"42"}}
		client := rig.client()
		response, err := client.Do(request)
		noError(t, err)
		for _, word := range []string{"ping", "pong"} {
			io.WriteString(send, word)
			expectBytes(t, response.Body, word)
		}
		send.Close()
		io.ReadAll(response.Body)
		if response.Trailer.Get("Echo") != "42" || (response.ProtoMajor == 2) != (protocol == "h2") {
			t.Errorf("%s: got %s with trailers %v", protocol, response.Proto, response.Trailer)
		}
		client.CloseIdleConnections()
		wantSidecarEvents(t, rig.events(), "proxy.request success POST /chat 200 8/8")
	}
}

func TestLinkKeepsAnAbortedBodyAborted(t *testing.T) {
	for _, protocol := range sidecarProtocols {
		rig := newSidecarRig(t, nil)
		server := rig.upstream(protocol, func(w http.ResponseWriter, _ *http.Request) {
			io.WriteString(w, "half")
			http.NewResponseController(w).Flush()
			panic(http.ErrAbortHandler)
		})
		if text, err := rig.call("GET", server.URL, ""); text != "half" || err == nil {
			t.Errorf("%s: got %q, %v", protocol, text, err)
		}
		wantSidecarEvents(t, rig.events(), "proxy.request success GET / 200 0/4 incomplete")
	}
}

func TestLinkPassesOnACancellation(t *testing.T) {
	for _, protocol := range sidecarProtocols {
		rig := newSidecarRig(t, nil)
		ctx, cancel := context.WithCancel(t.Context())
		noticed := make(chan bool)
		server := rig.upstream(protocol, func(_ http.ResponseWriter, r *http.Request) {
			cancel()
			<-r.Context().Done()
			close(noticed)
			panic(http.ErrAbortHandler)
		})
		request, _ := http.NewRequestWithContext(ctx, "GET", server.URL, nil)
		rig.client().Do(request)
		<-noticed
		events := rig.events()
		wantSidecarEvents(t, events, "proxy.request failure GET /")
		if !strings.HasPrefix(events[0].Error, "the command") {
			t.Errorf("%s: the record says %q", protocol, events[0].Error)
		}
	}
}

type endlessZeros struct{}

func (endlessZeros) Read(p []byte) (int, error) { clear(p); return len(p), nil }

func TestLinkLeavesContinueToTheServer(t *testing.T) {
	for _, protocol := range sidecarProtocols {
		rig := newSidecarRig(t, nil)
		server := rig.upstream(protocol, func(w http.ResponseWriter, r *http.Request) {
			if r.URL.Path == "/full" {
				w.WriteHeader(http.StatusRequestEntityTooLarge)
			} else {
				io.Copy(io.Discard, r.Body)
			}
		})
		for i, path := range []string{"/full", "/room"} {
			_, err := rig.call("PUT", server.URL+path, "data", "Expect", "100-continue")
			noError(t, err)
			rig.sink.await(t, i+1)
		}
		wantSidecarEvents(t, rig.events(), "proxy.request failure PUT /full 413", "proxy.request success PUT /room 200 4/0")
	}
}

func TestLinkPassesLargeBodiesWithoutKeepingThem(t *testing.T) {
	const size = 32 << 20
	rig := newSidecarRig(t, nil)
	server := rig.upstream("http", func(w http.ResponseWriter, r *http.Request) {
		n, _ := io.Copy(io.Discard, r.Body)
		io.CopyN(w, endlessZeros{}, n)
	})
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	response, err := rig.client().Post(server.URL, "application/json", io.LimitReader(endlessZeros{}, size))
	noError(t, err)
	n, err := io.Copy(io.Discard, response.Body)
	runtime.ReadMemStats(&after)
	if n != size || after.TotalAlloc-before.TotalAlloc > size/4 {
		t.Errorf("got %d bytes (%v), and allocated %d", n, err, after.TotalAlloc-before.TotalAlloc)
	}
	wantSidecarEvents(t, rig.events(), fmt.Sprintf("proxy.request success POST / 200 %d/%[1]d", size))
}

func TestLinkRecordsEachOfManyConcurrentCalls(t *testing.T) {
	for _, protocol := range sidecarProtocols {
		rig := newSidecarRig(t, nil)
		server := rig.upstream(protocol, func(w http.ResponseWriter, r *http.Request) { io.WriteString(w, r.URL.Path) })
		client := rig.client()
		var callers sync.WaitGroup
		for i := range 8 {
			callers.Go(func() {
				for j := range 25 {
					if response, err := client.Get(server.URL + "/" + strings.Repeat("x", i*25+j)); err == nil {
						io.Copy(io.Discard, response.Body)
					}
				}
			})
		}
		callers.Wait()
		client.CloseIdleConnections()
		paths := map[string]bool{}
		for _, e := range rig.events() {
			if paths[e.Path] || e.StatusCode != 200 || e.ResponseBytes != int64(len(e.Path)) {
				t.Errorf("%s: recorded %q %s", protocol, e, e.Error)
			}
			paths[e.Path] = true
		}
		if len(paths) != 200 {
			t.Errorf("%s: recorded %d calls of 200", protocol, len(paths))
		}
	}
}

func TestLinkPassesAWebSocket(t *testing.T) {
	for _, protocol := range []string{"http", "https"} {
		key := madeUpKey()
		rig := newSidecarRig(t, environment{"A_TOKEN=" + key})
		server := rig.upstream(protocol, func(w http.ResponseWriter, _ *http.Request) {
			conn, in, _ := http.NewResponseController(w).Hijack()
			defer conn.Close()
			io.WriteString(conn, "HTTP/1.1 101 Switching Protocols\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\r\n\x81\x02hi")
			io.Copy(conn, in)
		})
		request, _ := http.NewRequest("GET", server.URL+"/socket", nil)
		request.Header = http.Header{"Connection": {"Upgrade"}, "Upgrade": {"websocket"}}
		response, err := rig.client().Transport.RoundTrip(request)
		noError(t, err)
		expectBytes(t, response.Body, "\x81\x02hi")
		frame := socketFrame(socketFinal|1, key) + "\x81\x21GET /this-is-a-frame HTTP/1.1\r\n\r\n"
		io.WriteString(response.Body.(io.Writer), frame)
		expectBytes(t, response.Body, frame)
		response.Body.Close()
		if events := rig.events(); len(events) != 2 || events[0].String() != "proxy.request success GET /socket 101" || events[1].Event != "proxy.tunnel" {
			t.Fatalf("%s: recorded %q", protocol, events)
		}
		equal(t, "found", fmt.Sprint(rig.events()[1].BodyConnections, rig.events()[1].Unsearched), "[A_TOKEN]")
		equal(t, "protocol", rig.events()[1].Protocol, "websocket")
	}
}

// An answer of unknown length is whole only if TLS closed properly.
func TestLinkEndsTLSAsTheServerDid(t *testing.T) {
	for _, properly := range []bool{true, false} {
		rig := newSidecarRig(t, nil)
		const request, answer = "GET / HTTP/1.0\r\n\r\n", "HTTP/1.0 200 OK\r\n\r\nsome"
		config := rig.serverTLS()
		address := rig.listen(func(raw *net.TCPConn) {
			conn := tls.Server(raw, config)
			expectBytes(t, conn, request)
			io.WriteString(conn, answer)
			if properly {
				conn.Close()
			}
		})
		under := newPeekConn(t.Context(), rig.connectTo(address))
		conn := under.secured(tls.Client(under, &tls.Config{ServerName: "127.0.0.1", RootCAs: authorityPool(rig.authority)}))
		io.WriteString(conn, request)
		if text, _ := io.ReadAll(conn); string(text) != answer || conn.truncated() == properly {
			t.Errorf("closed properly: %v; got %q, truncated: %v", properly, text, conn.truncated())
		}
		conn.Close()
		wantSidecarEvents(t, rig.events(), "proxy.request success GET / 200 0/4")
	}
}

func TestLinkPassesOnAReset(t *testing.T) {
	rig := newSidecarRig(t, nil)
	conn := rig.connectTo(rig.listen(func(conn *net.TCPConn) {
		conn.Read(make([]byte, 100))
		conn.SetLinger(0)
	}))
	io.WriteString(conn, "GET / HTTP/1.1\r\n\r\n")
	if _, err := io.ReadAll(conn); err == nil {
		t.Error("a reset arrived as a clean end")
	}
	wantSidecarEvents(t, rig.events(), "proxy.request failure GET /")
}
