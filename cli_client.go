package main

// The one HTTP client of the daemon.

import (
	"bytes"
	"cmp"
	"context"
	"crypto/ed25519"
	"crypto/tls"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"net/http"
	"net/url"
	"strings"
	"sync/atomic"
	"time"
)

// A client signs requests as one identity. It is safe for concurrent use.
//
// Its errors are failures: noDaemon if there was no answer, in which case a
// write may still have been stored, and else the kind of the daemon's status.
type client struct {
	signer signer
	http   *http.Client
	// hint names the variable that chose the identity, for when it is refused.
	hint string

	baseURL string // from AUTHSOME_BASE_URL; if empty, the home's daemon is used
	cli     *cli
	home    home
	start   bool                   // start the home's daemon whenever it is not running
	pinned  atomic.Pointer[string] // the digest of that daemon's certificate
}

// connect returns a client for the identity that the user chose.
func (c *cli) connect(ctx context.Context) (*client, error) {
	return c.connectAs(ctx, cmp.Or(c.as, c.getenv("AUTHSOME_IDENTITY"), ownerName))
}

func (c *cli) connectAs(ctx context.Context, handle string) (*client, error) {
	h, err := c.home()
	if err != nil {
		return nil, err
	}
	cl := &client{cli: c, home: h, start: true, baseURL: strings.TrimRight(c.getenv("AUTHSOME_BASE_URL"), "/")}
	if c.as == "" && handle == c.getenv("AUTHSOME_IDENTITY") {
		cl.hint = " (AUTHSOME_IDENTITY chose it; unset that if it is meant for the Python authsome)"
	}
	if err := checkHandle(handle); err != nil {
		return nil, wrongUsage.errorf("cannot act as that identity: %v%s", err, cl.hint)
	}
	transport := &http.Transport{DialContext: (&net.Dialer{Timeout: 10 * time.Second}).DialContext,
		TLSHandshakeTimeout: 10 * time.Second, ResponseHeaderTimeout: 2 * time.Minute, IdleConnTimeout: 30 * time.Second}
	cl.http = &http.Client{Transport: transport, CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }}
	if cl.baseURL != "" {
		transport.Proxy = http.ProxyFromEnvironment
		err = cl.checkService(ctx)
	} else {
		// The home names its daemon's very certificate, whoever issued it, for whatever name.
		transport.TLSClientConfig = &tls.Config{InsecureSkipVerify: true, VerifyConnection: func(state tls.ConnectionState) error {
			if bodyDigest(state.PeerCertificates[0].Raw) != *cl.pinned.Load() {
				return errors.New("its certificate is not that of this home's daemon")
			}
			return nil
		}}
		_, err = cl.locate(ctx) // its first start makes the owner's key
	}
	if err != nil {
		return nil, err
	}
	key, err := cl.loadKey(handle)
	if err != nil {
		return nil, err
	}
	cl.signer = newSigner(handle, key)
	return cl, nil
}

func (cl *client) loadKey(handle string) (ed25519.PrivateKey, error) {
	const variable = "AUTHSOME_IDENTITY_PRIVATE_KEY"
	// The variable is the key of AUTHSOME_IDENTITY, if that is set.
	if seed := cl.cli.getenv(variable); seed != "" && handle == cmp.Or(cl.cli.getenv("AUTHSOME_IDENTITY"), handle) {
		cl.hint += " (the key is from " + variable + ")"
		key, err := parseSeed(seed)
		if err != nil {
			return nil, wrongUsage.errorf("%s %v", variable, err)
		}
		return key, nil
	}
	key, err := cl.home.readKey(handle)
	switch {
	case err == nil:
		return key, nil
	case !errors.Is(err, fs.ErrNotExist):
		return nil, unauthenticated.errorf("%v", err)
	case handle == ownerName && cl.baseURL == "":
		return nil, unauthenticated.errorf("the owner's key %s is missing. To make a new one, run `authsome identity keygen owner`, then `authsome daemon stop`",
			cl.home.keyFile(handle))
	}
	return nil, unauthenticated.errorf("the identity %s is not known here%s: there is no %s. Act as another with --as, or add it with `authsome identity add %s`",
		handle, cl.hint, cl.home.keyFile(handle), handle)
}

// checkService makes sure that nothing is sent to another product. The Python
// Authsome has routes of the same names.
func (cl *client) checkService(ctx context.Context) error {
	base, err := url.Parse(cl.baseURL)
	if err != nil || base.Scheme != "http" && base.Scheme != "https" || base.Host == "" || base.User != nil || base.RawQuery != "" {
		return wrongUsage.errorf("AUTHSOME_BASE_URL must be a plain URL, such as https://audit.example:7999")
	}
	ctx, cancel := context.WithTimeout(ctx, 10*time.Second)
	defer cancel()
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, cl.baseURL+"/api/health", nil)
	if err != nil {
		return err
	}
	response, err := cl.http.Do(request)
	if err != nil {
		return cl.unreachable(err)
	}
	defer response.Body.Close()
	var health healthAnswer
	json.NewDecoder(io.LimitReader(response.Body, smallBody)).Decode(&health)
	switch {
	case health.Service == serviceName:
		return nil
	case health.Detail == foreignHostMessage:
		return forbidden.errorf("%s (the name is from AUTHSOME_BASE_URL)", health.Detail)
	}
	return noDaemon.errorf("AUTHSOME_BASE_URL is %s, and what answers there is not the authsome audit daemon. If it is set for the Python authsome, unset it for this command", cl.baseURL)
}

func (cl *client) unreachable(err error) error {
	if wrapped, ok := errors.AsType[*url.Error](err); ok {
		err = wrapped.Err // without the URL, which may hold search text
	}
	if cl.baseURL != "" {
		return noDaemon.errorf("no daemon answers at %s, which AUTHSOME_BASE_URL names: %v", cl.baseURL, err)
	}
	return noDaemon.errorf("the daemon did not answer: %v. See `authsome daemon status`", err)
}

// locate returns the daemon's URL. The home is asked again for each request:
// its daemon may have moved, and its old port may be another program's by now.
func (cl *client) locate(ctx context.Context) (string, error) {
	if cl.baseURL != "" {
		return cl.baseURL, nil
	}
	d, _, err := findDaemon(cl.home)
	if err == nil && d.URL == "" {
		if !cl.start {
			return "", noDaemon.errorf("the daemon is not running")
		}
		d, err = cl.cli.startDaemon(ctx, cl.home, nil)
	}
	cl.pinned.Store(&d.Certificate)
	return d.URL, err
}

// open sends a request, and returns the answer if it is a success. target is a
// path with its query.
func (cl *client) open(ctx context.Context, method, target string, body []byte) (*http.Response, error) {
	for attempt := 1; ; attempt++ {
		base, err := cl.locate(ctx)
		if err != nil {
			return nil, err
		}
		request, err := http.NewRequestWithContext(ctx, method, base+target, bytes.NewReader(body))
		if err != nil {
			return nil, err
		}
		if cl.baseURL == "" {
			request.Host = "localhost" // whatever address it listens on
		}
		request.Header.Set("Authorization", "PoP "+cl.signer.prove(method, target, body, time.Now()))
		response, err := cl.http.Do(request)
		if err == nil {
			return cl.checkAnswer(response)
		}
		// The home's daemon may have ended just now. What never left can be sent again, as can a read.
		op, _ := errors.AsType[*net.OpError](err)
		if repeatable := method == http.MethodGet || op != nil && op.Op == "dial"; !repeatable || cl.baseURL != "" || attempt == 3 || !pause(ctx, 50*time.Millisecond) {
			return nil, cl.unreachable(err)
		}
	}
}

func (cl *client) checkAnswer(response *http.Response) (*http.Response, error) {
	if response.StatusCode/100 == 2 {
		return response, nil
	}
	defer response.Body.Close()
	var answer errorAnswer
	json.NewDecoder(io.LimitReader(response.Body, smallBody)).Decode(&answer)
	kind, detail := kindOfStatus(response.StatusCode), cmp.Or(answer.Detail, fmt.Sprintf("the daemon answered with status %d", response.StatusCode))
	if kind == unauthenticated {
		return nil, kind.errorf("the daemon refuses %s%s: %s", cl.signer.handle, cl.hint, detail)
	}
	return nil, kind.errorf("%s", detail)
}

// send returns a successful answer's whole body.
func (cl *client) send(ctx context.Context, method, target string, body []byte) ([]byte, error) {
	response, err := cl.open(ctx, method, target, body)
	if err != nil {
		return nil, err
	}
	defer response.Body.Close()
	answer, err := io.ReadAll(response.Body)
	if err != nil {
		return nil, cl.unreachable(err)
	}
	return answer, nil
}

// call sends a request and decodes its answer. While the daemon says that it
// cannot write, which means that it stored nothing, call tries a few more times.
func call[Answer any](ctx context.Context, cl *client, method, target string, body []byte) (answer Answer, err error) {
	text, err := cl.send(ctx, method, target, body)
	for retries := 2; kindOf(err) == unavailable && retries > 0 && pause(ctx, time.Second); retries-- {
		text, err = cl.send(ctx, method, target, body)
	}
	if err == nil && json.Unmarshal(text, &answer) != nil {
		err = errors.New("the daemon's answer is not valid JSON: check the log with `authsome verify`")
	}
	return answer, err
}

// ask is call for a command that makes just one request.
func ask[Answer any](ctx context.Context, c *cli, method, target string, body []byte) (answer Answer, err error) {
	cl, err := c.connect(ctx)
	if err != nil {
		return answer, err
	}
	return call[Answer](ctx, cl, method, target, body)
}

// jsonBody encodes a request's struct, which cannot fail.
func jsonBody[T any](request T) []byte {
	text, _ := json.Marshal(request)
	return text
}
