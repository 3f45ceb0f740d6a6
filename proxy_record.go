package main

// The record of a run: what the sidecar sees becomes events and totals, and the
// events are shipped to the daemon from memory, in batches.

import (
	"bytes"
	"context"
	"errors"
	"strings"
	"sync"
	"time"
)

// Limits that keep an event far below the daemon's, whatever a command sends.
const (
	maxRecordedPath = 2048
	maxRecordedText = 512
)

// A proxyCall is one request and its answer.
type proxyCall struct {
	to           endpoint
	started      time.Time
	method, path string
	keys         []string // the variables whose secrets it carried
	status       int      // 0 until there is an answer
	bytes        [2]int64 // of the bodies
	oauth        *oauthExchange
}

type runTotals struct {
	calls, failures, tunnels int
	hosts, keys              map[string]int    // calls and tunnels; calls
	problems                 map[string]string // by host, the last reason for no answer
}

// maxRunProblems bounds how many hosts' problems the summary tells.
const maxRunProblems = 5

type callRecorder struct {
	runID   string
	secrets *envSecrets
	shipper *eventShipper

	mu     sync.Mutex
	totals runTotals
}

func newCallRecorder(runID string, secrets *envSecrets, shipper *eventShipper) *callRecorder {
	totals := runTotals{hosts: map[string]int{}, keys: map[string]int{}, problems: map[string]string{}}
	return &callRecorder{runID: runID, secrets: secrets, shipper: shipper, totals: totals}
}

// runEvent gives an event the id that makes a second delivery harmless.
func runEvent(runID, name string, at time.Time, details ...member) []byte {
	members := append(make([]member, 0, 20),
		stringMember("event", name), stringMember("event_id", newEventID()),
		stringMember("timestamp", formatTime(at)), stringMember("run_id", runID))
	return appendJSON(make([]byte, 0, 448), objectValue(append(members, details...)...))
}

func outcomeMember(failed bool) member {
	if failed {
		return stringMember("status", "failure")
	}
	return stringMember("status", "success")
}

// cutRecorded shortens text. Redaction comes first, as half a key has lost the shape that gives it away.
func cutRecorded(text string, limit int) string {
	if len(text) > limit {
		text, _ = redactText(text[:min(len(text), 4*limit)])
	}
	if len(text) <= limit {
		return text
	}
	return strings.ToValidUTF8(text[:limit-len("…")], "") + "…"
}

// text makes anything that came from the command or a server fit to be recorded.
func (r *callRecorder) text(text string) string {
	return cutRecorded(r.secrets.mask(text), maxRecordedText)
}

func (r *callRecorder) begin(to endpoint, method, target string, fields headerFields) *proxyCall {
	authority, path := splitRequestTarget(target)
	end := strings.IndexAny(path, "?#")
	if end < 0 {
		end = len(path)
	}
	path = r.secrets.maskPrefix(path, end)
	if path == "" && authority != "" {
		path = "/"
	}
	return &proxyCall{
		to: to, started: time.Now(), method: r.text(method), path: cutRecorded(path, maxRecordedPath),
		keys: r.secrets.carried(target, fields), oauth: newOAuthExchange(method, fields),
	}
}

// about appends the members that every event about a server has.
func (r *callRecorder) about(dst []member, host string, port int, keys []string) []member {
	dst = append(dst, stringMember("provider", providerOfHost(host)))
	if len(keys) > 0 {
		dst = append(dst, stringMember("connection", keys[0]))
	}
	if len(keys) > 1 {
		others := value{kind: jsonArray}
		for _, name := range keys[1:] {
			others.items = append(others.items, stringMember("", name))
		}
		dst = append(dst, member{"other_connections", others})
	}
	dst = append(dst, stringMember("host", host))
	if port != 80 && port != 443 {
		dst = append(dst, intMember("port", int64(port)))
	}
	return dst
}

// finish records a call, and the OAuth exchange that it was.
func (r *callRecorder) finish(call *proxyCall, problem error) {
	host := r.text(call.to.host)
	unsuccessful := call.status == 0 || call.status >= 400
	about := r.about(make([]member, 0, 16), host, call.to.port, call.keys)
	details := append(about, outcomeMember(unsuccessful), stringMember("method", call.method))
	if call.path != "" {
		details = append(details, stringMember("path", call.path))
	}
	if call.status == 0 {
		details = append(details, r.problem(host, problem))
	} else {
		details = append(details, intMember("status_code", int64(call.status)))
	}
	if call.status != 0 && problem != nil {
		details = append(details, boolMember("incomplete", true))
	}
	r.shipper.add(runEvent(r.runID, "proxy.request", call.started, appendTraffic(details, call.started, call.bytes)...))

	if event, errorCode, failed := call.oauth.outcome(call.status); event != "" {
		details = append(about, outcomeMember(failed))
		if call.oauth.grantType != "" {
			details = append(details, stringMember("grant_type", r.text(call.oauth.grantType)))
		}
		if errorCode != "" {
			details = append(details, stringMember("error", r.text(errorCode)))
		}
		r.shipper.add(runEvent(r.runID, event, time.Now(), details...))
	}

	r.mu.Lock()
	defer r.mu.Unlock()
	r.totals.calls++
	r.totals.hosts[host]++
	for _, name := range call.keys {
		r.totals.keys[name]++
	}
	if unsuccessful {
		r.totals.failures++
	}
}

// tunnel records a connection that passed unread, or that could not be made.
func (r *callRecorder) tunnel(to endpoint, started time.Time, bytes [2]int64, problem error) {
	host := r.text(to.host)
	details := append(r.about(nil, host, to.port, nil), outcomeMember(problem != nil))
	if problem != nil {
		details = append(details, r.problem(host, problem))
	}
	r.shipper.add(runEvent(r.runID, "proxy.tunnel", started, appendTraffic(details, started, bytes)...))

	r.mu.Lock()
	defer r.mu.Unlock()
	r.totals.tunnels++
	r.totals.hosts[host]++
	if problem != nil {
		r.totals.failures++
	}
}

func appendTraffic(dst []member, started time.Time, bytes [2]int64) []member {
	return append(dst, intMember("duration_ms", time.Since(started).Milliseconds()),
		intMember("request_bytes", bytes[fromClient]), intMember("response_bytes", bytes[fromServer]))
}

// problem returns the error member, and notes it for the summary.
func (r *callRecorder) problem(host string, problem error) member {
	text := "no answer"
	if problem != nil {
		text = r.text(problem.Error())
	}
	if errors.As(problem, new(tunnelAdvice)) {
		text += "; to pass it through unread, use --tunnel " + host
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if len(r.totals.problems) < maxRunProblems || r.totals.problems[host] != "" {
		r.totals.problems[host] = text
	}
	return stringMember("error", text)
}

// providerOfHost returns the well-known name for a host or its domain, else the host.
func providerOfHost(host string) string {
	for domain := strings.TrimSuffix(host, "."); domain != ""; _, domain, _ = strings.Cut(domain, ".") {
		if provider, ok := providerDomains[domain]; ok {
			return provider
		}
	}
	return host
}

// providerDomains leaves out domains where anyone can run a server (github.io,
// amazonaws.com), so that a stranger's host does not pass for a provider's.
var providerDomains = map[string]string{
	"airtable.com": "airtable", "anthropic.com": "anthropic", "claude.ai": "anthropic", "claude.com": "anthropic",
	"asana.com": "asana", "atlassian.com": "atlassian", "atlassian.net": "atlassian", "bitbucket.org": "bitbucket",
	"cloudflare.com": "cloudflare", "cohere.com": "cohere", "datadoghq.com": "datadog", "deepseek.com": "deepseek",
	"discord.com": "discord", "dropboxapi.com": "dropbox", "figma.com": "figma",
	"github.com": "github", "githubusercontent.com": "github", "githubcopilot.com": "github", "gitlab.com": "gitlab",
	"googleapis.com": "google", "accounts.google.com": "google", "groq.com": "groq", "hubapi.com": "hubspot",
	"huggingface.co": "huggingface", "linear.app": "linear", "graph.microsoft.com": "microsoft",
	"login.microsoftonline.com": "microsoft", "mistral.ai": "mistral", "notion.com": "notion", "npmjs.org": "npm",
	"openai.com": "openai", "chatgpt.com": "openai", "openrouter.ai": "openrouter", "perplexity.ai": "perplexity",
	"pypi.org": "pypi", "pythonhosted.org": "pypi", "resend.com": "resend", "sendgrid.com": "sendgrid",
	"sentry.io": "sentry", "slack.com": "slack", "stripe.com": "stripe", "telegram.org": "telegram",
	"twilio.com": "twilio", "vercel.com": "vercel", "x.ai": "xai",
}

const (
	maxQueuedEvents = 100_000
	maxShippedBytes = maxRequestBytes - 2*maxEventBytes // leaves room for one more event, and commas

	// shipPause follows a post, so that a busy command costs the daemon few syncs.
	shipPause      = 50 * time.Millisecond
	maxShipBackoff = time.Second
	shipTimeout    = 30 * time.Second
)

// errBatchInvalid marks a refusal of what a batch holds, which no retry can mend.
var errBatchInvalid = errors.New("the daemon refused an event")

type eventShipper struct {
	runID  string
	post   func(ctx context.Context, body []byte) error
	cancel context.CancelFunc
	wake   chan struct{} // there is something new
	hurry  chan struct{} // closed when nothing more will be added
	done   chan struct{}

	lastErr error // run's own until done is closed

	mu      sync.Mutex
	queue   [][]byte // an event stays here until the daemon has acknowledged it
	dropped int      // since the last proxy.events_dropped was queued
	lost    int      // dropped or refused, in all
}

func startShipper(runID string, post func(ctx context.Context, body []byte) error) *eventShipper {
	ctx, cancel := context.WithCancel(context.Background())
	s := &eventShipper{
		runID: runID, post: post, cancel: cancel,
		wake: make(chan struct{}, 1), hurry: make(chan struct{}), done: make(chan struct{}),
	}
	go s.run(ctx)
	return s
}

// add never waits for the daemon.
func (s *eventShipper) add(event []byte) {
	s.mu.Lock()
	if len(s.queue) < maxQueuedEvents {
		s.queue = append(s.queue, event)
	} else {
		s.dropped++
		s.lost++
	}
	s.mu.Unlock()
	select {
	case s.wake <- struct{}{}:
	default:
	}
}

// finish ships what is queued, and then last, until ctx ends. It returns how
// many events of the run did not get through, and the daemon's last failure.
func (s *eventShipper) finish(ctx context.Context, last []byte) (lost int, err error) {
	s.mu.Lock()
	s.queueDropped()
	s.queue = append(s.queue, last)
	s.mu.Unlock()
	close(s.hurry)
	defer s.cancel()
	defer context.AfterFunc(ctx, s.cancel)()
	<-s.done
	return s.lost + len(s.queue), s.lastErr
}

func (s *eventShipper) queueDropped() {
	if s.dropped > 0 {
		s.queue = append(s.queue, runEvent(s.runID, "proxy.events_dropped", time.Now(), intMember("count", int64(s.dropped))))
		s.dropped = 0
	}
}

func (s *eventShipper) run(ctx context.Context) {
	defer close(s.done)
	for finishing := false; ctx.Err() == nil; {
		batch, full := s.nextBatch()
		s.deliver(ctx, batch)
		var ready <-chan time.Time
		var wake <-chan struct{}
		switch {
		case finishing && len(batch) == 0:
			return
		case finishing || full:
			continue
		case len(batch) == 0:
			wake = s.wake
		default:
			ready = time.After(shipPause)
		}
		select {
		case <-wake:
		case <-ready:
		case <-s.hurry:
			finishing = true
		}
	}
}

func (s *eventShipper) nextBatch() (batch [][]byte, full bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	n := 0
	for size := 0; n < min(len(s.queue), maxRequestEvents) && size < maxShippedBytes; n++ {
		size += len(s.queue[n])
	}
	return s.queue[:n], n < len(s.queue)
}

// deliver posts the front of the queue until it is stored or ctx ends. It
// halves a batch that is refused, so that one bad event takes no others with it.
func (s *eventShipper) deliver(ctx context.Context, batch [][]byte) {
	if len(batch) == 0 {
		return
	}
	body := append(append([]byte("["), bytes.Join(batch, []byte(","))...), ']')
	for backoff := shipPause; ctx.Err() == nil; backoff = min(2*backoff, maxShipBackoff) {
		attempt, cancel := context.WithTimeout(ctx, shipTimeout)
		err := s.post(attempt, body)
		cancel()
		if err != nil && ctx.Err() == nil {
			s.lastErr = err
		}
		switch invalid := errors.Is(err, errBatchInvalid); {
		case invalid && len(batch) > 1:
			s.deliver(ctx, batch[:len(batch)/2])
			s.deliver(ctx, batch[len(batch)/2:])
			return
		case invalid || err == nil:
			s.dequeue(len(batch), invalid)
			return
		}
		pause(ctx, backoff)
	}
}

// dequeue takes n events off the front of the queue.
func (s *eventShipper) dequeue(n int, refused bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	clear(s.queue[:n])
	s.queue = s.queue[n:]
	if refused {
		s.lost += n
	}
	s.queueDropped()
}
