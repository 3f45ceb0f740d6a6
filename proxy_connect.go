package main

// CONNECT: a tunnel that the sidecar reads, by ending the command's TLS and
// opening its own to the server, unless told to leave it alone.

import (
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"slices"
	"strings"
	"time"
)

// parseTunnelHost reads the value of --tunnel.
func parseTunnelHost(text string) (endpoint, bool) {
	if net.ParseIP(text) != nil {
		return endpoint{host: strings.ToLower(text)}, true
	}
	e, ok := parseEndpoint(text, 0)
	e.host = strings.TrimSuffix(e.host, ".")
	return e, ok
}

func (s *sidecar) tunnelled(to endpoint) bool {
	return slices.ContainsFunc(s.tunnels, func(e endpoint) bool {
		return e.host == strings.TrimSuffix(to.host, ".") && (e.port == 0 || e.port == to.port)
	})
}

// A tunnelAdvice is a failure that --tunnel would avoid.
type tunnelAdvice struct{ error }

func (s *sidecar) connect(client *wire, head *http1Head) {
	to, ok := parseEndpoint(head.target, 443)
	if !ok {
		declineRequest(client, http.StatusBadRequest, "CONNECT needs HOST:PORT")
		return
	}
	l, hungUp := s.newLink(to, client, nil), false
	s.joinGroup(to)
	defer func() { s.leaveGroup(l, hungUp) }()
	server, err := s.dialer.dial(s.ctx, to, to.port != 80)
	l.wires[fromServer] = server
	if err != nil && s.tunnelled(to) {
		s.recorder.tunnel(to, l.started, [2]int64{}, err)
		declineRequest(client, http.StatusBadGateway, err.Error())
		return
	}
	io.WriteString(client, "HTTP/1.1 200 Connection established\r\n\r\n")
	if err != nil {
		client.SetReadDeadline(time.Now().Add(failedLinkWait))
	} else {
		defer server.Close()
	}
	if s.tunnelled(to) {
		l.calls.unread = [2]bool{true, true}
	} else if opensTLS(client, server) {
		hungUp = s.intercept(l, err)
		return
	}
	if err != nil {
		l.fail(err)
	} else {
		l.relay()
	}
}

// opensTLS waits for either side to speak, since in SSH or SMTP the server is
// first, and reports whether the client began a handshake.
func opensTLS(client, server *wire) bool {
	if server != nil {
		listened := make(chan struct{})
		go func() {
			defer close(listened)
			server.peek()
			client.SetReadDeadline(time.Now())
		}()
		defer func() {
			server.SetReadDeadline(time.Now())
			<-listened
			server.SetReadDeadline(time.Time{})
			client.SetReadDeadline(time.Time{})
		}()
	}
	const handshakeRecord, majorVersion = 0x16, 3
	p, _ := client.peek()
	return len(p) > 0 && p[0] == handshakeRecord && (len(p) == 1 || p[1] == majorVersion)
}

// intercept greets the server from within the client's handshake, so that the
// client is given the protocol that the server chose among the client's own.
// It reports whether the client hung up on seeing the certificate.
func (s *sidecar) intercept(l *link, serverErr error) (hungUp bool) {
	conn := tls.Server(l.wires[fromClient], &tls.Config{GetConfigForClient: func(hello *tls.ClientHelloInfo) (*tls.Config, error) {
		name := hello.ServerName
		if name == "" {
			name = l.calls.to.host
		}
		config := &tls.Config{SessionTicketsDisabled: true, DynamicRecordSizingDisabled: true}
		if serverErr == nil {
			var protocol string
			l.wires[fromServer], protocol, serverErr = s.dialer.secure(l.wires[fromServer], name, hello.SupportedProtos)
			if protocol != "" {
				config.NextProtos = []string{protocol}
			}
		}
		if serverErr != nil && !slices.Contains(hello.SupportedProtos, "http/1.1") {
			config.NextProtos = hello.SupportedProtos
		}
		certificate, err := s.authority.certificate(name)
		config.Certificates = []tls.Certificate{certificate}
		return config, err
	}})
	err := conn.Handshake()
	client := l.wires[fromClient].secured(conn)
	l.wires[fromClient] = client
	if conn.ConnectionState().NegotiatedProtocol == "h2" {
		l.watcher = newHTTP2Watcher(&l.calls)
	}
	switch {
	case serverErr != nil:
		l.fail(serverErr)
	case err == nil:
		shaken := time.Now()
		l.relay()
		return l.bytes[fromClient] == 0 && l.firstToEnd() == fromClient && time.Since(shaken) < time.Second
	case isHangUp(err):
		return true
	default:
		l.failHandshake(tunnelAdvice{fmt.Errorf("the command refused this run's certificate, or its TLS (%w)", err)})
	}
	return false
}

// A connectGroup is connections to one server that overlap in time. Node, and
// clients that pin a key, refuse a certificate by hanging up. So does a client
// with a connection to spare, but then another in its group has been used.
type connectGroup struct {
	open         int
	used, hungUp bool
}

func (s *sidecar) joinGroup(to endpoint) {
	s.mu.Lock()
	defer s.mu.Unlock()
	group := s.groups[to]
	group.open++
	s.groups[to] = group
}

func (s *sidecar) leaveGroup(l *link, hungUp bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	to := l.calls.to
	group := s.groups[to]
	group = connectGroup{group.open - 1, group.used || l.bytes[fromClient] > 0, group.hungUp || hungUp}
	if s.groups[to] = group; group.open > 0 {
		return
	}
	if delete(s.groups, to); group.hungUp && !group.used {
		l.failHandshake(tunnelAdvice{errors.New("the command hung up before any request, as if it refused this run's certificate")})
	}
}

// isHangUp tells a connection that ended from a TLS alert, which is a net.OpError too.
func isHangUp(err error) bool {
	var op *net.OpError
	return err == io.EOF || err == io.ErrUnexpectedEOF || errors.As(err, &op) && (op.Op == "read" || op.Op == "write")
}

// failedLinkWait is how long a client gets to say what it wanted of a server that cannot be reached.
const failedLinkWait = 2 * time.Second

// fail reads the request that cannot be delivered, for the record, and hangs
// up. An invented 502 would pass for an answer: curl would exit with 0.
func (l *link) fail(problem error) {
	client := l.wires[fromClient]
	client.SetReadDeadline(time.Now().Add(failedLinkWait))
	for len(l.calls.open) == 0 && !l.calls.unread[fromClient] {
		p, err := client.peek()
		if err != nil {
			break
		}
		l.see(fromClient, p)
		client.in.Discard(len(p))
	}
	if len(l.calls.open) == 0 {
		l.failHandshake(problem)
		return
	}
	for _, call := range l.calls.open {
		call.started = l.started
	}
	l.calls.finishAll(problem)
	client.closeWrite(false)
}

// failHandshake records a connection that failed before it showed a request.
func (l *link) failHandshake(problem error) {
	call := l.calls.recorder.begin(l.calls.to, http.MethodConnect, "", nil)
	call.started = l.started
	l.calls.recorder.finish(call, problem)
}
