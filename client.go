package main

// Finding, starting and calling the daemon.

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
	"os"
	"os/exec"
	"path/filepath"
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
	getenv  func(string) string
	home    home
	start   bool                   // start the home's daemon whenever it is not running
	pinned  atomic.Pointer[string] // the digest of that daemon's certificate
}

// newClient finds the daemon, or starts the home's, and loads the handle's key.
func newClient(ctx context.Context, h home, getenv func(string) string, handle string) (*client, error) {
	var err error
	cl := &client{getenv: getenv, home: h, start: true, baseURL: strings.TrimRight(getenv("AUTHSOME_BASE_URL"), "/")}
	if handle == getenv("AUTHSOME_IDENTITY") {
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
			if sha256Hex(state.PeerCertificates[0].Raw) != *cl.pinned.Load() {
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
	if seed := cl.getenv(variable); seed != "" && handle == cmp.Or(cl.getenv("AUTHSOME_IDENTITY"), handle) {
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
	if err != nil || !isPlainHTTPURL(base) {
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

func isPlainHTTPURL(u *url.URL) bool {
	isHTTP := u.Scheme == "http" || u.Scheme == "https"
	hasExtras := u.User != nil || u.RawQuery != ""
	return isHTTP && u.Host != "" && !hasExtras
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
		d, err = startDaemon(ctx, cl.home, cl.getenv, nil)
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
		request.Header.Set("Authorization", "PoP "+cl.signer.signRequest(method, target, body, time.Now()))
		response, err := cl.http.Do(request)
		if err == nil {
			return cl.checkAnswer(response)
		}
		// The home's daemon may have ended just now. What never left can be sent again, as can a read.
		op, _ := errors.AsType[*net.OpError](err)
		neverLeft := op != nil && op.Op == "dial"
		repeatable := cl.baseURL == "" && (neverLeft || method == http.MethodGet)
		if !repeatable || attempt == 3 {
			return nil, cl.unreachable(err)
		}
		pause(ctx, 50*time.Millisecond)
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
	for retries := 2; kindOf(err) == unavailable && retries > 0; retries-- {
		if !pause(ctx, time.Second) {
			break
		}
		text, err = cl.send(ctx, method, target, body)
	}
	if err == nil && json.Unmarshal(text, &answer) != nil {
		err = errors.New("the daemon's answer is not valid JSON: check the log with `authsome verify`")
	}
	return answer, err
}

// addIdentity makes the key unless the request names one. Adding the same
// identity again, also at the same moment, succeeds and changes nothing.
func (cl *client) addIdentity(ctx context.Context, request identityRequest) (identityAnswer, error) {
	if err := checkHandle(request.Handle); err != nil {
		return identityAnswer{}, err
	}
	var madeKey bool
	if request.DID == "" {
		key, created, err := cl.home.ensureKey(request.Handle)
		if err != nil {
			return identityAnswer{}, err
		}
		request.DID, madeKey = didOf(key), created
	}
	id, err := call[identityAnswer](ctx, cl, http.MethodPost, "/api/identities", jsonBody(request))
	if madeKey && err != nil && kindOf(err).status/100 == 4 { // with no clear refusal, the key may be registered
		os.Remove(cl.home.keyFile(request.Handle))
	}
	return id, err
}

const (
	daemonPatience = time.Minute // for a start or a stop
	daemonPoll     = 5 * time.Millisecond
)

type daemonRecord struct {
	PID         int    `json:"pid"`
	URL         string `json:"url"`                   // empty while it starts or stops
	Certificate string `json:"certificate,omitempty"` // SHA-256 of its TLS certificate
}

// findDaemon believes the lock and not the file's text, which outlives kill -9.
func findDaemon(h home) (d daemonRecord, alive bool, err error) {
	f, err := os.Open(h.path(daemonLockFile))
	if errors.Is(err, fs.ErrNotExist) {
		return d, false, nil
	} else if err != nil {
		return d, false, err
	}
	defer f.Close()
	json.NewDecoder(f).Decode(&d)
	alive, pid, err := lockHolder(f, d.PID)
	if err != nil || !alive {
		return daemonRecord{}, false, err
	}
	if pid != d.PID && pid != 0 {
		d = daemonRecord{} // still its predecessor's
	}
	d.PID = pid
	return d, true, nil
}

// startDaemon returns the home's daemon once it is ready, and starts one with
// these flags if there is none.
func startDaemon(ctx context.Context, h home, getenv func(string) string, flags []string) (daemonRecord, error) {
	if err := h.create(); err != nil {
		return daemonRecord{}, noDaemon.errorf("cannot start the daemon: %v", err)
	}
	ctx, cancel := context.WithTimeout(ctx, daemonPatience)
	defer cancel()
	var turn *os.File
	var ended <-chan error
	for {
		var failure error
		select {
		case failure = <-ended:
		default:
		}
		d, alive, err := findDaemon(h)
		switch {
		case err != nil || d.URL != "":
			return d, err
		case alive:
		case failure != nil:
			return d, failure
		case turn == nil:
			turn, err = lockFile(h.path(startLockFile))
			if turn != nil {
				defer turn.Close()
				continue // another starter may have finished meanwhile
			}
		case ended == nil:
			ended, err = spawnDaemon(h, getenv, flags)
		}
		if failure != nil {
			ended = nil // it lost to another daemon, which may yet end too
		}
		if err != nil {
			return d, noDaemon.errorf("cannot start the daemon: %v", err)
		}
		if !pause(ctx, daemonPoll) {
			return d, noDaemon.errorf("the daemon did not get ready: see %s", h.path(daemonLogFile))
		}
	}
}

// spawnDaemon starts a daemon that has nothing of this process: no terminal,
// pipe, folder or secret. If it ends, the channel says why.
func spawnDaemon(h home, getenv func(string) string, flags []string) (<-chan error, error) {
	program, err := os.Executable()
	if err != nil {
		return nil, err
	}
	logPath := h.path(daemonLogFile)
	if info, err := os.Stat(logPath); err == nil && info.Size() > 1<<20 {
		os.Rename(logPath, logPath+".old")
	}
	output, err := os.OpenFile(logPath, os.O_RDWR|os.O_CREATE|os.O_APPEND, 0o600)
	if err != nil {
		return nil, err
	}
	logStart, _ := output.Seek(0, io.SeekEnd)
	cmd := exec.Command(program, append([]string{"daemon", "serve"}, flags...)...)
	cmd.Dir, cmd.Stdout, cmd.Stderr = filepath.VolumeName(program)+string(filepath.Separator), output, output
	cmd.Env = []string{"AUTHSOME_HOME=" + string(h)}
	for _, name := range []string{"AUTHSOME_HOST", "AUTHSOME_PORT", "GORACE"} {
		if text := getenv(name); text != "" {
			cmd.Env = append(cmd.Env, name+"="+text)
		}
	}
	detach(cmd)
	if err := cmd.Start(); err != nil {
		output.Close()
		return nil, err
	}
	ended := make(chan error, 1)
	go func() {
		defer output.Close()
		cmd.Wait()
		said, _ := io.ReadAll(io.NewSectionReader(output, logStart, 4<<10))
		why := strings.TrimPrefix(strings.TrimSpace(string(said)), "authsome: ")
		if why == "" {
			why = "it ended without a word (" + cmd.ProcessState.String() + "); is the disk full?"
		}
		kind := noDaemon
		if cmd.ProcessState.ExitCode() == wrongUsage.exit {
			kind = wrongUsage
		}
		ended <- kind.errorf("cannot start the daemon: %s", why)
	}()
	return ended, nil
}

// pause sleeps, and returns false if ctx ended first.
func pause(ctx context.Context, d time.Duration) bool {
	select {
	case <-time.After(d):
		return true
	case <-ctx.Done():
		return false
	}
}
