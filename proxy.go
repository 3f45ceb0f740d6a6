package main

// The sidecar: an HTTP proxy on loopback that records what passes. It takes
// the command's connections, and makes a link of each in one of two ways.
// Plain HTTP is forwarded request by request. For CONNECT, the sidecar ends the
// command's TLS and opens its own to the server, unless --tunnel names the host.

import (
	"cmp"
	"context"
	"crypto/rand"
	"crypto/subtle"
	"crypto/tls"
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"maps"
	"net"
	"net/http"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"
)

// An endpoint is a server. Its host is in lower case, and has no brackets.
type endpoint struct {
	host string
	port int
}

func (e endpoint) String() string { return net.JoinHostPort(e.host, strconv.Itoa(e.port)) }

// parseEndpoint reads HOST or HOST:PORT.
func parseEndpoint(text string, defaultPort int) (endpoint, bool) {
	e := endpoint{text, defaultPort}
	if i := strings.LastIndexByte(text, ':'); i > strings.LastIndexByte(text, ']') {
		port, err := strconv.ParseUint(text[i+1:], 10, 16)
		if err != nil || port == 0 {
			return endpoint{}, false
		}
		e = endpoint{text[:i], int(port)}
	}
	e.host = strings.ToLower(strings.Trim(e.host, "[]"))
	odd := func(r rune) bool { return r <= ' ' || strings.ContainsRune("/\\?#@*,", r) }
	return e, e.host != "" && len(e.host) <= 255 && !strings.ContainsFunc(e.host, odd)
}

// parseTunnelHost reads the value of --tunnel.
func parseTunnelHost(text string) (endpoint, bool) {
	if net.ParseIP(text) != nil {
		return endpoint{host: strings.ToLower(text)}, true
	}
	e, ok := parseEndpoint(text, 0)
	e.host = strings.TrimSuffix(e.host, ".")
	return e, ok
}

// splitRequestTarget parts "http://user@host/path?query" into "host" and
// "/path?query". A target of any other form has no authority.
func splitRequestTarget(target string) (authority, rest string) {
	scheme, after, found := strings.Cut(target, "://")
	if !found || !strings.EqualFold(scheme, "http") && !strings.EqualFold(scheme, "https") {
		return "", target
	}
	end := strings.IndexAny(after, "/?#")
	if end < 0 {
		end = len(after)
	}
	return after[strings.LastIndexByte(after[:end], '@')+1 : end], after[end:]
}

type sidecar struct {
	ctx       context.Context // ends every connection
	cancel    context.CancelFunc
	listener  *net.TCPListener
	conns     sync.WaitGroup // counts the accepting goroutine too
	password  string
	tunnels   []endpoint // port 0 is any port
	authority *runAuthority
	dialer    *upstreamDialer
	recorder  *callRecorder

	mu       sync.Mutex
	groups   map[endpoint]connectGroup
	links    map[*link]bool // those that are passing bytes
	lastUsed time.Time
}

const sidecarUser = "run"

func startSidecar(authority *runAuthority, dialer *upstreamDialer, recorder *callRecorder, tunnels []endpoint) (*sidecar, error) {
	listener, err := net.ListenTCP("tcp", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)})
	if err != nil {
		return nil, fmt.Errorf("cannot listen on loopback: %w", err)
	}
	s := &sidecar{
		listener: listener, password: rand.Text(), tunnels: tunnels,
		authority: authority, dialer: dialer, recorder: recorder,
		groups: map[endpoint]connectGroup{}, links: map[*link]bool{}, lastUsed: time.Now(),
	}
	s.ctx, s.cancel = context.WithCancel(context.Background())
	recorder.keys.hide(s.password)
	s.conns.Go(s.accept)
	go s.announceOpenCalls()
	return s, nil
}

// url is what the command finds in HTTPS_PROXY.
func (s *sidecar) url() string {
	return "http://" + sidecarUser + ":" + s.password + "@" + s.listener.Addr().String()
}

// modeOf says how to record the link that a request to the proxy asks for.
func (s *sidecar) modeOf(to endpoint, head *http1Head) linkMode {
	user, _, _ := strings.Cut(basicCredentials(head.fields.get("Proxy-Authorization")), ":")
	if user != sidecarUser && runIDShape.MatchString(user) {
		s.recorder.noteInnerRun(user)
		return leaveToInnerRun
	}
	for _, tunnel := range s.tunnels {
		if tunnel.host == strings.TrimSuffix(to.host, ".") && (tunnel.port == 0 || tunnel.port == to.port) {
			return recordAsTunnel
		}
	}
	return recordCalls
}

var runIDShape = regexp.MustCompile(`^run_[0-9a-f]{16}$`)

func (s *sidecar) trackLink(l *link, open bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if open {
		s.links[l] = true
	} else {
		delete(s.links, l)
	}
	s.lastUsed = time.Now()
}

func (s *sidecar) idleTime() time.Duration {
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(s.links) > 0 {
		return 0
	}
	return time.Since(s.lastUsed)
}

func (s *sidecar) eachOpenCall(visit func(*proxyCall)) {
	s.mu.Lock()
	links := slices.Collect(maps.Keys(s.links))
	s.mu.Unlock()
	for _, l := range links {
		l.eachOpenCall(visit)
	}
}

func (s *sidecar) announceOpenCalls() {
	for pause(s.ctx, s.recorder.openAfter/10) {
		s.eachOpenCall(s.recorder.announceIfOpenLong)
	}
}

// totals counts the calls that are still open too, so that no key in one goes unreported.
func (s *sidecar) totals() runTotals {
	s.eachOpenCall(s.recorder.noteOpenCall)
	return s.recorder.copyTotals()
}

func (s *sidecar) accept() {
	for {
		conn, err := s.listener.AcceptTCP()
		if errors.Is(err, net.ErrClosed) {
			return
		} else if err != nil {
			time.Sleep(10 * time.Millisecond) // out of descriptors, until a connection ends
			continue
		}
		s.conns.Go(func() { s.serve(newPeekConn(s.ctx, conn)) })
	}
}

// stop gives what the command sent last a grace in which to get through. When
// it returns, every call has been recorded.
func (s *sidecar) stop(grace time.Duration) {
	defer s.cancel()
	defer time.AfterFunc(grace, s.cancel).Stop()
	// Connections are accepted in order: once this one is served, none of the command's is waiting.
	if conn, err := net.DialTCP("tcp", nil, s.listener.Addr().(*net.TCPAddr)); err == nil {
		last := newPeekConn(s.ctx, conn)
		last.closeWrite(false)
		last.peek()
		last.Close()
	}
	s.listener.Close()
	s.conns.Wait()
}

func (s *sidecar) serve(client *peekConn) {
	defer client.Close()
	head, _ := s.nextRequest(client)
	for head != nil && head.method != http.MethodConnect {
		head = s.forward(client, head)
	}
	if head != nil {
		s.connect(client, head)
	}
}

// nextRequest reads a request to the proxy, and checks its password.
func (s *sidecar) nextRequest(client *peekConn) (*http1Head, error) {
	head, err := client.readHead(fromClient)
	if err != nil {
		return nil, err
	}
	_, password, _ := strings.Cut(basicCredentials(head.fields.get("Proxy-Authorization")), ":")
	if subtle.ConstantTimeCompare([]byte(password), []byte(s.password)) != 1 {
		declineRequest(client, http.StatusProxyAuthRequired, "this proxy serves only the command that it was started for")
		return nil, io.EOF
	}
	return head, nil
}

// basicCredentials returns the "user:password" of a header value, if it has one.
func basicCredentials(value string) string {
	scheme, encoded, _ := strings.Cut(value, " ")
	if !strings.EqualFold(scheme, "Basic") {
		return ""
	}
	decoded, _ := base64.RawStdEncoding.DecodeString(strings.Trim(encoded, " ="))
	return string(decoded)
}

// declineRequest is the proxy's own answer, and the last on its connection.
func declineRequest(client *peekConn, status int, reason string) {
	var challenge string
	if status == http.StatusProxyAuthRequired {
		challenge = "Proxy-Authenticate: Basic realm=\"authsome run\"\r\n"
	}
	body := "authsome run: " + reason + "\n"
	fmt.Fprintf(client, "HTTP/1.1 %d %s\r\n%sConnection: close\r\nContent-Type: text/plain\r\nContent-Length: %d\r\n\r\n%s",
		status, http.StatusText(status), challenge, len(body), body)
	// Closing with a body unread would reset the connection, and could lose the answer.
	client.closeWrite(false)
	client.SetReadDeadline(time.Now().Add(time.Second))
	io.Copy(io.Discard, client)
}

// requestOrigin returns the server that a request in absolute form is for.
func requestOrigin(head *http1Head) (to endpoint, secure, ok bool) {
	authority, _ := splitRequestTarget(head.target)
	port := 80
	secure = authority != "" && strings.EqualFold(head.target[:6], "https:")
	if secure {
		port = 443
	}
	to, ok = parseEndpoint(authority, port)
	return to, secure, ok
}

// forward relays requests in absolute form, starting with head, for as long as
// they are for one server. It returns the first that is not, or nil at the end.
func (s *sidecar) forward(client *peekConn, head *http1Head) *http1Head {
	to, secure, ok := requestOrigin(head)
	if !ok {
		declineRequest(client, http.StatusBadRequest, "a proxy needs a whole http:// URL, or CONNECT")
		return nil
	}
	l := s.newLink(to, s.modeOf(to, head), client, nil)
	watcher := &http1Watcher{calls: &l.calls}
	l.watcher = watcher
	l.see(fromClient, []byte(head.text))
	server, via, err := s.dialer.dialOrigin(s.ctx, to, secure)
	if err != nil {
		l.recordFailure(err)
		return nil
	}
	l.conns[fromServer] = server
	l.start()
	defer l.close()
	for l.pass(fromClient, forwardedHead(head, via)) && l.passBody(watcher) {
		head, err = s.nextRequest(client)
		if err != nil {
			l.ended(fromClient, err)
			break
		}
		if next, nextSecure, _ := requestOrigin(head); next != to || nextSecure != secure {
			if !l.detach() {
				break
			}
			return head
		}
		l.see(fromClient, []byte(head.text))
	}
	return nil
}

// forwardedHead is head without what was meant for this proxy. If it goes via
// another, it keeps its form and gets that one's credentials.
func forwardedHead(head *http1Head, via *parentProxy) []byte {
	start, rest, _ := strings.Cut(head.text, "\n")
	target := head.target
	if via == nil {
		_, target = splitRequestTarget(target)
		if !strings.HasPrefix(target, "/") {
			target = "/" + target
		}
	}
	out := fmt.Appendf(make([]byte, 0, len(head.text)), "%s %s%s\n", head.method, target, start[strings.LastIndex(start, " HTTP/1."):])
	for line := range strings.Lines(rest) {
		switch name, _, _ := strings.Cut(line, ":"); {
		case strings.EqualFold(name, "Proxy-Authorization") && via != nil:
			out = append(out, via.authorization()...)
		case strings.EqualFold(name, "Proxy-Authorization"), strings.EqualFold(name, "Proxy-Connection") && via == nil:
		default:
			out = append(out, line...)
		}
	}
	return out
}

// A tunnelAdvice is a failure that --tunnel would avoid.
type tunnelAdvice struct{ error }

// connect answers CONNECT, and relays the connection to its end.
func (s *sidecar) connect(client *peekConn, head *http1Head) {
	to, ok := parseEndpoint(head.target, 443)
	if !ok {
		declineRequest(client, http.StatusBadRequest, "CONNECT needs HOST:PORT")
		return
	}
	l, hungUp := s.newLink(to, s.modeOf(to, head), client, nil), false
	s.joinGroup(to)
	defer func() { s.leaveGroup(l, hungUp) }()

	// A client speaks only once it is told that the connection stands.
	const established = "HTTP/1.1 200 Connection established\r\n\r\n"
	plainHTTP, answered := false, s.dialer.routeDependsOnProtocol(to)
	if answered {
		io.WriteString(client, established)
		plainHTTP = opensPlainHTTP(client)
	}
	server, err := s.dialer.dial(s.ctx, to, plainHTTP)
	if err != nil && l.calls.mode != recordCalls {
		l.recordFailure(err)
		if !answered {
			declineRequest(client, http.StatusBadGateway, err.Error())
		}
		return
	}
	if !answered {
		io.WriteString(client, established)
	}
	l.conns[fromServer] = server
	if err != nil {
		client.SetReadDeadline(time.Now().Add(failedLinkWait))
	} else {
		defer server.Close()
	}
	switch {
	case l.calls.mode != recordCalls:
		l.calls.unread = [2]bool{true, true}
		l.relay()
	case opensTLS(client, server):
		hungUp = s.intercept(l, err)
	case err != nil:
		l.fail(err)
	default:
		l.relay()
	}
}

var plainHTTPStart = regexp.MustCompile(`^[A-Z]+( |$)`)

// opensPlainHTTP gives the client a second to speak, since in some protocols it never is first.
func opensPlainHTTP(client *peekConn) bool {
	client.SetReadDeadline(time.Now().Add(time.Second))
	defer client.SetReadDeadline(time.Time{})
	p, _ := client.peek()
	return plainHTTPStart.Match(p)
}

// opensTLS waits for either side to speak, since in SSH or SMTP the server is
// first, and reports whether the client began a handshake.
func opensTLS(client, server *peekConn) bool {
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
	if len(p) == 0 || p[0] != handshakeRecord {
		return false
	}
	return len(p) == 1 || p[1] == majorVersion
}

// intercept greets the server from within the client's handshake, so that the
// client is given the protocol that the server chose among the client's own.
// It reports whether the client hung up on seeing the certificate.
func (s *sidecar) intercept(l *link, serverErr error) (hungUp bool) {
	conn := tls.Server(l.conns[fromClient], &tls.Config{GetConfigForClient: func(hello *tls.ClientHelloInfo) (*tls.Config, error) {
		name := cmp.Or(strings.Trim(hello.ServerName, "[]"), l.calls.to.host) // some clients send an address, brackets and all
		config := &tls.Config{SessionTicketsDisabled: true, DynamicRecordSizingDisabled: true}
		if serverErr == nil {
			var protocol string
			l.conns[fromServer], protocol, serverErr = s.dialer.secure(l.conns[fromServer], name, hello.SupportedProtos)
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
	client := l.conns[fromClient].secured(conn)
	l.conns[fromClient] = client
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
		l.recordFailure(tunnelAdvice{fmt.Errorf("the command refused this run's certificate, or its TLS (%w)", err)})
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
	group.open--
	group.used = group.used || l.bytes[fromClient] > 0
	group.hungUp = group.hungUp || hungUp
	s.groups[to] = group
	if group.open > 0 {
		return
	}
	delete(s.groups, to)
	refusedCertificate := group.hungUp && !group.used
	if refusedCertificate {
		l.recordFailure(tunnelAdvice{errors.New("the command hung up before any request, as if it refused this run's certificate")})
	}
}

// isHangUp tells a connection that ended from a TLS alert, which is a net.OpError too.
func isHangUp(err error) bool {
	if op, ok := errors.AsType[*net.OpError](err); ok {
		return op.Op == "read" || op.Op == "write"
	}
	return err == io.EOF || err == io.ErrUnexpectedEOF
}
