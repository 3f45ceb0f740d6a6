package main

// The routes, and the one path that every request takes: host, credentials,
// body, handler, error.

import (
	"encoding/json"
	"errors"
	"io"
	"log"
	"net"
	"net/http"
	"net/netip"
	"runtime/debug"
	"slices"
	"strconv"
	"strings"
	"time"
)

const (
	serviceName        = "authsome-audit"
	foreignHostMessage = "this daemon does not answer to that Host: use a loopback name, or start it with --allow-host"
)

type api struct {
	store      *store
	now        func() time.Time
	logger     *log.Logger
	allowHosts []string

	mux      *http.ServeMux
	proofs   *proofMemory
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
	a := &api{store: s, now: now, logger: logger, mux: http.NewServeMux(), proofs: newProofMemory(),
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
		if err := a.admit(w, r, rt); err != nil {
			a.refuse(w, r, rt, err)
		}
	}
}

func (a *api) admit(w http.ResponseWriter, r *request, rt route) (err error) {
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
	if r.caller.bodyDigest != "" && r.caller.bodyDigest != bodyDigest(body) {
		r.caller = caller{} // whoever changed the body is not the signer
		return badProof("claim body_sha256 is not the SHA-256 of this request's body")
	}
	r.body = string(body)
	return rt.handle(w, r)
}

// allowsHost keeps out web pages that point a name of their own at loopback.
func (a *api) allowsHost(hostPort string) bool {
	name := hostName(hostPort)
	return isLoopbackName(name) || slices.Contains(a.allowHosts, name)
}

func hostName(hostPort string) string {
	if host, _, err := net.SplitHostPort(hostPort); err == nil {
		hostPort = host
	}
	return strings.ToLower(strings.TrimSuffix(strings.Trim(hostPort, "[]"), "."))
}

func isLoopbackName(name string) bool {
	addr, err := netip.ParseAddr(name)
	return name == "localhost" || err == nil && addr.IsLoopback()
}

type errorAnswer struct {
	Detail string `json:"detail"`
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

type healthAnswer struct {
	Status  string `json:"status"`
	Service string `json:"service"`
	Version string `json:"version"`
	Detail  string `json:"detail,omitempty"`
}

func (a *api) health(w http.ResponseWriter, _ *request) error {
	if fault := a.store.fault.Load(); fault != nil {
		w.Header().Set("Retry-After", "1")
		return writeJSON(w, http.StatusServiceUnavailable, healthAnswer{"degraded", serviceName, version(), fault.message})
	}
	return writeJSON(w, http.StatusOK, healthAnswer{"ok", serviceName, version(), ""})
}
