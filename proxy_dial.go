package main

// How the sidecar reaches a server: directly, or through the proxy that `run`
// inherited. NO_PROXY plays no part here, as the command applies it itself:
// what it sends to the sidecar it would have sent to that proxy. Loopback
// is the exception, since a proxy elsewhere cannot reach this machine's.

import (
	"cmp"
	"context"
	"crypto/tls"
	"crypto/x509"
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"net/url"
	"strings"
)

// An upstreamDialer sets no time limits: the command has its own.
type upstreamDialer struct {
	roots                 func() *x509.CertPool
	httpProxy, httpsProxy *parentProxy // nil for none
}

func newUpstreamDialer(env environment, roots func() *x509.CertPool) (*upstreamDialer, error) {
	httpProxy, httpErr := inheritedProxy(env, "http_proxy")
	httpsProxy, httpsErr := inheritedProxy(env, "https_proxy")
	return &upstreamDialer{roots, httpProxy, httpsProxy}, cmp.Or(httpErr, httpsErr)
}

// announceToOuterRun makes the sidecar of an outer run leave this run's calls unrecorded,
// by giving it this run's id as the user name. Calls still go through it, as
// only it knows the proxy that it inherited.
func (d *upstreamDialer) announceToOuterRun(runID string) {
	for _, p := range []*parentProxy{d.httpProxy, d.httpsProxy} {
		if p != nil && p.host == "127.0.0.1" && p.user.Username() == sidecarUser {
			password, _ := p.user.Password()
			p.user, p.outer = url.UserPassword(runID, password), true
		}
	}
}

// parentFor returns the proxy to go through, or nil.
func (d *upstreamDialer) parentFor(to endpoint, plainHTTP bool) *parentProxy {
	parent := d.httpsProxy
	if plainHTTP {
		parent = d.httpProxy
	}
	if parent == nil || isLoopbackHost(to.host) && !parent.outer {
		return nil
	}
	return parent
}

// routeDependsOnProtocol reports whether plain HTTP to a server would go another way than TLS.
func (d *upstreamDialer) routeDependsOnProtocol(to endpoint) bool {
	plain, secure := d.parentFor(to, true), d.parentFor(to, false)
	if plain == nil || secure == nil {
		return plain != secure
	}
	return plain.endpoint != secure.endpoint || plain.scheme != secure.scheme || plain.authorization() != secure.authorization()
}

// isLocalhost reports whether a name means loopback whatever a resolver says (RFC 6761).
func isLocalhost(host string) bool {
	host = strings.TrimSuffix(host, ".")
	return host == "localhost" || strings.HasSuffix(host, ".localhost")
}

func isLoopbackHost(host string) bool {
	address, _ := netip.ParseAddr(host)
	return isLocalhost(host) || address.IsLoopback() || address.IsUnspecified()
}

type parentProxy struct {
	endpoint
	scheme string
	user   *url.Userinfo
	outer  bool // it is the sidecar of a run that this one is inside
}

var parentProxyPorts = map[string]int{"http": 80, "https": 443, "socks": 1080, "socks5": 1080, "socks5h": 1080}

// inheritedProxy looks where curl and Python do, in their order.
func inheritedProxy(env environment, variable string) (*parentProxy, error) {
	for _, name := range []string{variable, strings.ToUpper(variable), "all_proxy", "ALL_PROXY"} {
		text := env.get(name)
		if text == "" {
			continue
		}
		if !strings.Contains(text, "://") {
			text = "http://" + text
		}
		if u, err := url.Parse(text); err == nil && parentProxyPorts[u.Scheme] != 0 {
			if at, ok := parseEndpoint(u.Host, parentProxyPorts[u.Scheme]); ok {
				return &parentProxy{endpoint: at, scheme: u.Scheme, user: u.User}, nil
			}
		}
		return nil, fmt.Errorf("%s is not an http://, https:// or socks5:// proxy: correct it or unset it", name)
	}
	return nil, nil
}

func (p *parentProxy) isSOCKS() bool { return strings.HasPrefix(p.scheme, "socks") }

// authorization returns the header line with the proxy's credentials, if it has any.
func (p *parentProxy) authorization() string {
	if p.user == nil {
		return ""
	}
	password, _ := p.user.Password()
	return "Proxy-Authorization: Basic " + base64.StdEncoding.EncodeToString([]byte(p.user.Username()+":"+password)) + "\r\n"
}

// dial returns a stream of bytes to a server.
func (d *upstreamDialer) dial(ctx context.Context, to endpoint, plainHTTP bool) (*peekConn, error) {
	parent := d.parentFor(to, plainHTTP)
	if parent == nil {
		return d.open(ctx, to, false)
	}
	c, err := d.open(ctx, parent.endpoint, parent.scheme == "https")
	if err != nil {
		return nil, parentError(err)
	}
	if parent.isSOCKS() {
		err = parent.connectSOCKS(c, to)
	} else {
		err = parent.connectHTTP(c, to)
	}
	if err != nil {
		c.Close()
		return nil, parentError(err)
	}
	return c, nil
}

func parentError(err error) error {
	return fmt.Errorf("the inherited proxy: %w", err)
}

// dialOrigin returns the connection for requests in absolute form, and the HTTP proxy that it leads to, if any.
func (d *upstreamDialer) dialOrigin(ctx context.Context, to endpoint, secure bool) (c *peekConn, via *parentProxy, err error) {
	via = d.parentFor(to, !secure)
	if !secure && via != nil && !via.isSOCKS() {
		c, err = d.open(ctx, via.endpoint, via.scheme == "https")
		if err != nil {
			return nil, nil, parentError(err)
		}
		return c, via, nil
	}
	c, err = d.dial(ctx, to, !secure)
	if err == nil && secure {
		c, _, err = d.secure(c, to.host, nil)
	}
	return c, nil, err
}

func (d *upstreamDialer) open(ctx context.Context, to endpoint, secure bool) (*peekConn, error) {
	conn, err := dialTCP(ctx, to)
	if err != nil {
		if ctx.Err() != nil {
			err = errRunEnded
		}
		return nil, err
	}
	c := newPeekConn(ctx, conn.(*net.TCPConn))
	if secure {
		c, _, err = d.secure(c, to.host, nil)
	}
	return c, err
}

// dialTCP tries both families for localhost, as clients do, where /etc/hosts may list one.
func dialTCP(ctx context.Context, to endpoint) (net.Conn, error) {
	var dialer net.Dialer
	if !isLocalhost(to.host) {
		return dialer.DialContext(ctx, "tcp", to.String())
	}
	conn, err := dialer.DialContext(ctx, "tcp", endpoint{"127.0.0.1", to.port}.String())
	if err == nil {
		return conn, nil
	}
	conn, err6 := dialer.DialContext(ctx, "tcp", endpoint{"::1", to.port}.String())
	if err6 != nil {
		return nil, err
	}
	return conn, nil
}

// secure verifies the server on c, and returns the protocol that it chose. On failure it closes c.
func (d *upstreamDialer) secure(c *peekConn, name string, protocols []string) (*peekConn, string, error) {
	conn := tls.Client(c, &tls.Config{
		ServerName: name, NextProtos: protocols, RootCAs: d.roots(),
		Renegotiation: tls.RenegotiateFreelyAsClient, DynamicRecordSizingDisabled: true,
	})
	err := conn.Handshake()
	if err == nil {
		return c.secured(conn), conn.ConnectionState().NegotiatedProtocol, nil
	}
	c.Close()
	if errors.Is(err, net.ErrClosed) {
		return nil, "", errRunEnded
	}
	return nil, "", tunnelAdvice{fmt.Errorf("no TLS with the server: %w", err)}
}

func (p *parentProxy) connectHTTP(c *peekConn, to endpoint) error {
	fmt.Fprintf(c, "CONNECT %s HTTP/1.1\r\nHost: %[1]s\r\n%s\r\n", to, p.authorization())
	head, err := c.readHead(fromServer)
	if err == nil && head.status/100 != 2 {
		err = fmt.Errorf("it answered CONNECT with %d", head.status)
	}
	return err
}

// connectSOCKS speaks RFC 1928, with the passwords of RFC 1929. The proxy resolves names.
func (p *parentProxy) connectSOCKS(c *peekConn, to endpoint) error {
	const version, noPassword, withPassword, connect, ipv4, named, ipv6 = 5, 0, 2, 1, 1, 3, 4
	counted := func(dst []byte, text string) []byte { return append(append(dst, byte(len(text))), text...) }
	var err error
	ask := func(request []byte, replyBytes int) []byte {
		reply := make([]byte, replyBytes)
		if err == nil {
			_, err = c.Write(request)
		}
		if err == nil {
			_, err = io.ReadFull(c, reply)
		}
		return reply
	}
	method := ask([]byte{version, 2, noPassword, withPassword}, 2)[1]
	if method == withPassword {
		password, _ := p.user.Password()
		method = ask(counted(counted([]byte{1}, p.user.Username()), password), 2)[1]
	}
	if method != 0 {
		return errors.New("it refused the credentials")
	}
	request := counted([]byte{version, connect, 0, named}, to.host)
	if ip, _ := netip.ParseAddr(to.host); ip.Is4() {
		request = append([]byte{version, connect, 0, ipv4}, ip.AsSlice()...)
	} else if ip.Is6() {
		request = append([]byte{version, connect, 0, ipv6}, ip.AsSlice()...)
	}
	reply := ask(append(request, byte(to.port>>8), byte(to.port)), 5)
	if err != nil || reply[1] != 0 {
		return cmp.Or(err, fmt.Errorf("it answered with SOCKS error %d", reply[1]))
	}
	restOfAddress := map[byte]int{ipv4: net.IPv4len - 1, ipv6: net.IPv6len - 1, named: int(reply[4])}[reply[3]]
	_, err = c.in.Discard(restOfAddress + 2)
	return err
}
