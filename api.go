package main

// The routes, and the one path that every request takes: host, credentials,
// body, handler, error.

import (
	"bytes"
	"container/list"
	"encoding/json"
	"errors"
	"io"
	"log"
	"net"
	"net/http"
	"runtime/debug"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"
)

type api struct {
	store      *store
	now        func() time.Time
	logger     *log.Logger
	allowHosts []string

	mux      *http.ServeMux
	replays  *replayGuard
	denials  *denialLog
	imports  *openImports
	bodies   *bodyBudget
	codes    signInCodes
	stopping chan struct{} // closed to end waiting feeds
}

// A request has passed authentication, and its body is read.
type request struct {
	*http.Request
	caller caller
	body   string
}

type handler func(http.ResponseWriter, *request) error

type route struct {
	pattern string
	needs   access
	handle  handler
}

func (a *api) routes() []route {
	return []route{
		{"GET /api/health", accessNone, a.health},
		{"GET /api/whoami", accessRead, a.whoami},

		{"POST /audit/events", accessPost, a.postEvents},
		{"POST /api/audit/events", accessPost, a.postEvents},
		{"GET /api/audit/events", accessRead, a.getEvents},
		{"GET /api/audit/summary", accessRead, a.getSummary},
		{"GET /api/audit/export", accessRead, a.export},
		{"GET /api/audit/checkpoint", accessRead, a.getCheckpoint},
		{"GET /api/audit/verifier-key", accessRead, a.getVerifierKey},
		{"POST /api/audit/import", accessAdmin, a.postImport},

		{"GET /api/principals", accessAdmin, a.listPrincipals},
		{"POST /api/principals", accessAdmin, a.addPrincipal},
		{"PUT /api/principals/{name}/role", accessAdmin, a.setRole},
		{"GET /api/identities", accessManage, a.listIdentities},
		{"POST /api/identities", accessManage, a.addIdentity},
		{"DELETE /api/identities/{handle}", accessManage, a.revokeIdentity},
		{"POST /api/tokens", accessManage, a.createToken},

		{"GET /{$}", accessNone, a.redirectToDashboard},
		{"GET " + dashboardPath, accessNone, a.dashboard},
		{"POST /api/sign-in-codes", accessManage, a.createSignInCode},
		{"POST /api/session", accessNone, a.signIn},
		{"DELETE /api/session", accessRead, a.signOut},
	}
}

func newAPI(s *store, now func() time.Time, logger *log.Logger, allowHosts []string) *api {
	a := &api{store: s, now: now, logger: logger, mux: http.NewServeMux(), replays: newReplayGuard(),
		denials: newDenialLog(s, denialWindow), bodies: newBodyBudget(), stopping: make(chan struct{})}
	a.imports = newOpenImports(s, logger)
	for _, host := range allowHosts {
		a.allowHosts = append(a.allowHosts, hostName(host))
	}
	methods := map[string][]string{}
	for _, r := range a.routes() {
		a.mux.Handle(r.pattern, a.serve(r))
		method, path, _ := strings.Cut(r.pattern, " ")
		methods[path] = append(methods[path], method)
	}
	for path, allowed := range methods {
		a.mux.Handle(path, a.serve(route{handle: func(w http.ResponseWriter, _ *request) error {
			w.Header().Set("Allow", strings.Join(allowed, ", "))
			return wrongMethod.errorf("this route takes %s", strings.Join(allowed, " or "))
		}}))
	}
	a.mux.Handle("/", a.serve(route{handle: func(http.ResponseWriter, *request) error {
		return notFound.errorf("there is no such route; entries are at /api/audit/events")
	}}))
	return a
}

// server returns an HTTP server for the API that no slow or idle client can hold.
func (a *api) server() *http.Server {
	connections := newConnectionLimit(maxConnections)
	server := &http.Server{
		ConnState:         connections.track,
		Handler:           a.mux,
		ReadHeaderTimeout: 10 * time.Second,
		ReadTimeout:       30 * time.Second,
		WriteTimeout:      2 * time.Minute,
		IdleTimeout:       time.Minute,
		MaxHeaderBytes:    32 << 10,
		Protocols:         new(http.Protocols),
		ErrorLog:          log.New(io.Discard, "", 0), // its lines quote what strangers sent
	}
	server.Protocols.SetHTTP1(true) // HTTP/2 would buffer bodies outside the budget
	server.RegisterOnShutdown(func() { close(a.stopping) })
	server.RegisterOnShutdown(connections.closeWaiting)
	return server
}

// close records what is still held in memory. Call it after the last request.
func (a *api) close() {
	a.imports.close()
	a.denials.close()
}

func (a *api) serve(rt route) http.HandlerFunc {
	return func(w http.ResponseWriter, httpRequest *http.Request) {
		w.Header().Set("Cache-Control", "no-store")
		w.Header().Set("X-Content-Type-Options", "nosniff")
		r := &request{Request: httpRequest}
		defer func() {
			if p := recover(); p != nil {
				if p != http.ErrAbortHandler {
					a.logger.Printf("%s: panic\n%s", rt.pattern, debug.Stack())
				}
				panic(http.ErrAbortHandler)
			}
		}()
		if err := a.checkAndHandle(w, r, rt); err != nil {
			a.refuse(w, r, rt, err)
		}
	}
}

func (a *api) checkAndHandle(w http.ResponseWriter, r *request, rt route) (err error) {
	if !a.allowsHost(r.Host) {
		return forbidden.refusal("foreign_host", foreignHostMessage)
	}
	limit := int64(smallBody)
	if rt.needs != accessNone {
		if r.caller, err = a.authenticate(r.Request); err != nil {
			return err
		}
		if err := r.caller.may(rt.needs); err != nil {
			return err
		}
		if rt.needs >= accessPost {
			limit = maxRequestBytes
		}
	}
	body, release, err := a.bodies.read(r.Request, limit)
	if err != nil {
		return err
	}
	defer release()
	if r.caller.bodySHA256 != "" && r.caller.bodySHA256 != sha256Hex(body) {
		r.caller = caller{} // whoever changed the body is not the signer
		return badJWT("claim body_sha256 is not the SHA-256 of this request's body")
	}
	r.body = string(body)
	return rt.handle(w, r)
}

// allowsHost keeps out web pages that point a name of their own at loopback.
func (a *api) allowsHost(hostPort string) bool {
	name := hostName(hostPort)
	return isLoopbackName(name) || slices.Contains(a.allowHosts, name)
}

func (a *api) refuse(w http.ResponseWriter, r *request, rt route, err error) {
	f, ok := errors.AsType[*failure](err)
	if !ok {
		if r.Context().Err() == nil {
			a.logger.Printf("%s: %v", rt.pattern, err)
		}
		f = &failure{kind: failed, message: "the daemon failed; its own log has the cause"}
	}
	if f.reason != "" {
		a.denials.note(denial{r.caller.actor(), f.reason, rt.pattern})
	}
	switch f.kind {
	case unauthenticated:
		w.Header().Set("WWW-Authenticate", "PoP, Bearer")
	case unavailable:
		w.Header().Set("Retry-After", "1")
	}
	if r.body != "" || r.ContentLength == 0 {
		writeJSON(w, f.kind.status, errorAnswer{f.message})
		return
	}
	// Many clients read no answer until they have sent the whole body, and
	// would see only a reset. So answer at once, then discard what still comes
	// within the server's ReadTimeout.
	control := http.NewResponseController(w)
	control.EnableFullDuplex()
	w.Header().Set("Connection", "close")
	writeJSON(w, f.kind.status, errorAnswer{f.message})
	control.Flush()
	io.CopyN(io.Discard, r.Body, 4*maxRequestBytes)
}

func writeJSON[T any](w http.ResponseWriter, status int, answer T) error {
	text, err := json.Marshal(answer)
	if err == nil {
		writeBody(w, status, "application/json", append(text, '\n'))
	}
	return err
}

// writeBody has no error to return: a client that left needs no other answer.
func writeBody(w http.ResponseWriter, status int, contentType string, body []byte) {
	w.Header().Set("Content-Type", contentType)
	w.Header().Set("Content-Length", strconv.Itoa(len(body)))
	w.WriteHeader(status)
	w.Write(body)
}

// decodeBody reads a management request. An empty body is an empty object.
func decodeBody[T any](r *request, keys string) (T, error) {
	var body T
	decoder := json.NewDecoder(strings.NewReader(r.body))
	decoder.DisallowUnknownFields()
	if err := decoder.Decode(&body); err != nil && err != io.EOF || decoder.More() {
		return body, invalid.errorf("the body must be one JSON object with %s", keys)
	}
	return body, nil
}

func (a *api) health(w http.ResponseWriter, _ *request) error {
	if fault := a.store.fault.Load(); fault != nil {
		w.Header().Set("Retry-After", "1")
		return writeJSON(w, http.StatusServiceUnavailable, healthAnswer{"degraded", serviceName, version(), fault.message})
	}
	return writeJSON(w, http.StatusOK, healthAnswer{"ok", serviceName, version(), ""})
}

const (
	budgetUnit = 128 << 10
	budgetSize = 2 * maxRequestBytes
	budgetWait = time.Second
)

// A bodyBudget bounds the bytes of request bodies that are in memory at once.
// A body costs a few times its size until its entries are committed.
type bodyBudget struct {
	turn chan struct{} // one request gathers units at a time, or two could each hold half
	used chan struct{} // one element a unit
}

func newBodyBudget() *bodyBudget {
	return &bodyBudget{make(chan struct{}, 1), make(chan struct{}, budgetSize/budgetUnit)}
}

// read returns the body, and a function to call once it is no longer needed.
func (b *bodyBudget) read(r *http.Request, limit int64) (body []byte, release func(), err error) {
	errTooLarge := func() error {
		if limit == smallBody {
			return tooLarge.errorf("the body is too large for this route")
		}
		return tooLarge.errorf("the body is over %d MiB: send the events in several parts", limit>>20)
	}
	size, units := r.ContentLength, 0
	release = func() { b.give(units) }
	if size == 0 {
		return nil, release, nil
	} else if size > limit {
		return nil, nil, errTooLarge()
	}
	var buffer bytes.Buffer
	if size < 0 { // sent in chunks: it counts as small until it proves large
		if _, err = buffer.ReadFrom(io.LimitReader(r.Body, smallBody+1)); buffer.Len() > smallBody {
			size = limit
		}
	}
	if size > smallBody {
		if units = int((size + budgetUnit - 1) / budgetUnit); !b.take(units) {
			return nil, nil, unavailable.errorf("the daemon is busy with other large requests: send it again shortly")
		}
	}
	if err == nil {
		buffer.Grow(int(max(r.ContentLength, 0)) + bytes.MinRead)
		_, err = buffer.ReadFrom(io.LimitReader(r.Body, limit+1-int64(buffer.Len())))
	}
	if err != nil {
		err = invalid.errorf("the body broke off or came too slowly: send it again")
	} else if int64(buffer.Len()) > limit {
		err = errTooLarge()
	}
	if err != nil {
		release()
		return nil, nil, err
	}
	return buffer.Bytes(), release, nil
}

func (b *bodyBudget) take(units int) bool {
	deadline := time.After(budgetWait)
	select {
	case b.turn <- struct{}{}:
		defer func() { <-b.turn }()
	case <-deadline:
		return false
	}
	for taken := range units {
		select {
		case b.used <- struct{}{}:
		case <-deadline:
			b.give(taken)
			return false
		}
	}
	return true
}

func (b *bodyBudget) give(units int) {
	for range units {
		<-b.used
	}
}

const maxConnections = 1024

// A connectionLimit bounds the memory that open connections take. Past the
// limit it closes the one that has waited longest for a request, so silent
// connections cannot keep working clients out. That is the newcomer itself
// only if every other is being served.
type connectionLimit struct {
	limit int

	mu      sync.Mutex
	open    map[net.Conn]*list.Element // its place in waiting, or nil while it is served
	waiting list.List
}

func newConnectionLimit(limit int) *connectionLimit {
	return &connectionLimit{limit: limit, open: map[net.Conn]*list.Element{}}
}

// track is an http.Server's ConnState.
func (l *connectionLimit) track(conn net.Conn, state http.ConnState) {
	l.mu.Lock()
	defer l.mu.Unlock()
	place, known := l.open[conn]
	if place != nil {
		l.waiting.Remove(place)
	}
	switch {
	case state == http.StateNew || state == http.StateIdle && known:
		l.open[conn] = l.waiting.PushBack(conn)
	case state == http.StateActive && known:
		l.open[conn] = nil
	default:
		delete(l.open, conn)
	}
	if len(l.open) > l.limit {
		oldest := l.waiting.Remove(l.waiting.Front()).(net.Conn)
		delete(l.open, oldest)
		go oldest.Close() // closing TLS writes, and so may block
	}
}

// closeWaiting closes the connections that have no request under way. At a
// stop, net/http would wait five seconds for those that never sent one.
func (l *connectionLimit) closeWaiting() {
	l.mu.Lock()
	defer l.mu.Unlock()
	for place := l.waiting.Front(); place != nil; place = place.Next() {
		go place.Value.(net.Conn).Close()
	}
}
