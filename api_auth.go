package main

// Who a request is from, what they may do, and the record of refusals.

import (
	"cmp"
	"hash/maphash"
	"net/http"
	"strings"
	"sync"
	"time"
)

// A caller is who a request's credentials prove it to be. Along with an error,
// it is who they once stood for, or the zero caller if that is not proven.
type caller struct {
	identity   identity
	role       string
	access     access
	token      digest // of a bearer token
	bodySHA256 string // that a proof vouches for
}

func (c caller) actor() actor {
	if c.identity.Handle == "" {
		return systemActor
	}
	return actor{c.identity.Handle, c.identity.PrincipalID}
}

func (c caller) scope() scope { return scope{c.role == roleAdmin, c.identity.PrincipalID} }

func (c caller) may(needed access) error {
	switch {
	case c.access >= needed:
		return nil
	case c.access == accessRead:
		return forbidden.refusal("read_only_token", "a dashboard's token can only read")
	case c.access == accessPost:
		return forbidden.refusal("token_cannot_manage", "a token can only read and post events: use the authsome command, or a PoP proof")
	}
	return forbidden.refusal("not_admin", "only an admin can do that")
}

func (a *api) authenticate(r *http.Request) (caller, error) {
	scheme, credential, _ := strings.Cut(r.Header.Get("Authorization"), " ")
	credential = strings.TrimSpace(credential)
	known := a.store.state.Load().accounts
	switch {
	case strings.EqualFold(scheme, "Bearer"):
		return a.resolve(known, caller{token: hashSecret(credential)})
	case strings.EqualFold(scheme, "PoP"):
		p, err := checkRequestJWT(credential, r.Method, r.RequestURI, a.now())
		if err != nil {
			return caller{}, err
		}
		c, err := a.resolve(known, caller{identity: identity{Handle: p.handle, DID: p.did}, bodySHA256: p.bodySHA256})
		if err != nil {
			return c, err
		}
		if err := a.replays.use(c.identity.PrincipalID, p, a.now()); err != nil {
			return caller{}, err
		}
		return c, nil
	}
	return caller{}, unauthenticated.refusal("no_credentials",
		"credentials are needed: send Authorization: Bearer with a token from `authsome token`, or a PoP proof")
}

// resolve finds what a checked credential stands for in known. Requests that
// last call it again, so that a revocation or a new role reaches them.
func (a *api) resolve(known *accounts, c caller) (caller, error) {
	var t token
	byToken := c.token != digest{}
	if byToken {
		t = known.tokens[c.token]
		c.identity, c.access = known.identities[t.handle], t.access
		if c.identity.Handle == "" {
			return caller{}, unauthenticated.refusal("unknown_token", "the token is unknown or has ended: get a new one with `authsome token`")
		}
	} else {
		registered := known.identities[c.identity.Handle]
		if registered.DID != c.identity.DID {
			return caller{}, unauthenticated.refusal("unknown_identity", "no identity here has that handle and key: add it with `authsome identity add`")
		}
		c.identity, c.access = registered, accessManage
	}
	c.role = known.principals[c.identity.PrincipalID].Role
	if c.role == roleAdmin && !byToken {
		c.access = accessAdmin
	}
	switch {
	case c.identity.Revoked:
		return c, unauthenticated.refusal("identity_revoked", "this identity was revoked: act as another with --as. For the owner, a new key in keys/owner.key and a restart bring it back")
	case byToken && !a.now().Before(t.expires):
		return c, unauthenticated.refusal("token_expired", "the token has expired: get a new one with `authsome token`")
	}
	return c, nil
}

// recheck brings the caller up to date after a wait.
func (a *api) recheck(r *request) (err error) {
	r.caller, err = a.resolve(a.store.state.Load().accounts, r.caller)
	return cmp.Or(err, r.caller.may(r.needs))
}

// author returns the caller as the author of a write. The writer checks them
// once more in the transaction, so a revocation reaches every later commit.
func (a *api) author(r *request) author {
	c, needs := r.caller, r.needs
	return author{c.actor(), func(known *accounts) error {
		current, err := a.resolve(known, c)
		return cmp.Or(err, current.may(needs))
	}}
}

const (
	replayGeneration = 30 * time.Second
	maxJWTIDsKept    = 2 << 20 // about 40 MB
	// When that many are kept, those who hold fewer than this are still served.
	modestJWTIDs = maxJWTIDsKept / 64
)

// A replayGuard remembers each jti for as long as its JWT could be accepted.
// It keeps a keyed 64-bit hash of it, in sets by expiry that are dropped whole.
type replayGuard struct {
	seed maphash.Seed

	mu   sync.Mutex
	used map[int64]*usedIDs // by the Unix time after which all have expired
}

type usedIDs struct {
	ids         map[uint64]struct{}
	byPrincipal map[string]int
}

func newReplayGuard() *replayGuard {
	return &replayGuard{seed: maphash.MakeSeed(), used: map[int64]*usedIDs{}}
}

func (g *replayGuard) use(principalID string, signed signedRequest, now time.Time) error {
	id := maphash.Comparable(g.seed, [2]string{signed.handle, signed.id})
	g.mu.Lock()
	defer g.mu.Unlock()
	kept, own := 0, 0
	for end, used := range g.used {
		if end < now.Unix() {
			delete(g.used, end)
			continue
		}
		if _, seen := used.ids[id]; seen {
			return unauthenticated.refusal("proof_replayed", "the proof's jti was used before: sign a new proof for each request")
		}
		kept, own = kept+len(used.ids), own+used.byPrincipal[principalID]
	}
	if kept >= maxJWTIDsKept && own >= modestJWTIDs {
		return unavailable.errorf("the daemon has too many recent proofs to remember: send events in batches, and again shortly")
	}
	end := signed.expires.Add(maxClockSkew + replayGeneration).Truncate(replayGeneration).Unix()
	if g.used[end] == nil {
		g.used[end] = &usedIDs{map[uint64]struct{}{}, map[string]int{}}
	}
	g.used[end].ids[id] = struct{}{}
	g.used[end].byPrincipal[principalID]++
	return nil
}

func (a *api) whoami(w http.ResponseWriter, r *request) error {
	id := r.caller.identity
	name := a.store.state.Load().accounts.principals[id.PrincipalID].Name
	return writeJSON(w, http.StatusOK, whoamiAnswer{id.Handle, id.DID, id.PrincipalID, name, r.caller.role})
}

const (
	denialWindow = time.Minute
	denialWait   = 250 * time.Millisecond
)

// A denial holds only what the daemon itself knows, so there are few kinds.
type denial struct {
	who    actor
	reason string
	route  string // the pattern, never the path as sent
}

// A denialLog records refusals as auth.denied. The first of a kind is written
// at once. Further ones are counted, and written as one entry when the window
// ends, so a flood costs an entry a window for each kind.
type denialLog struct {
	store  *store
	window time.Duration

	mu      sync.Mutex
	open    map[denial]*denialCount
	closed  bool
	writing sync.WaitGroup
}

type denialCount struct {
	unwritten int64
	timer     *time.Timer
}

func newDenialLog(s *store, window time.Duration) *denialLog {
	return &denialLog{store: s, window: window, open: map[denial]*denialCount{}}
}

// note waits briefly for the first entry, so that it can be read right after
// the refusal, but no refusal hangs on a writer that is stuck.
func (l *denialLog) note(d denial) {
	l.mu.Lock()
	if count := l.open[d]; count != nil || l.closed {
		if count != nil {
			count.unwritten++
		}
		l.mu.Unlock()
		return
	}
	l.open[d] = &denialCount{timer: time.AfterFunc(l.window, func() { l.endWindow(d) })}
	written := l.write(d, 1)
	l.mu.Unlock()
	select {
	case <-written:
	case <-time.After(denialWait):
	}
}

func (l *denialLog) endWindow(d denial) {
	l.mu.Lock()
	defer l.mu.Unlock()
	count := l.open[d]
	if count == nil || count.unwritten == 0 {
		delete(l.open, d)
		return
	}
	l.write(d, count.unwritten)
	count.unwritten = 0
	count.timer.Reset(l.window)
}

// write starts writing, with mu held. A count that cannot be written goes
// back, for the next window.
func (l *denialLog) write(d denial, n int64) <-chan struct{} {
	written := make(chan struct{})
	l.writing.Go(func() {
		defer close(written)
		details := []member{stringMember("reason", d.reason), intMember("count", n)}
		if d.route != "" {
			details = append(details, stringMember("route", d.route))
		}
		if _, err := l.store.record("auth.denied", author{actor: d.who}, "failure", details...); err != nil {
			l.mu.Lock()
			defer l.mu.Unlock()
			if count := l.open[d]; count != nil {
				count.unwritten += n
			}
		}
	})
	return written
}

func (l *denialLog) close() {
	l.mu.Lock()
	l.closed = true
	for d, count := range l.open {
		count.timer.Stop()
		if count.unwritten > 0 {
			l.write(d, count.unwritten)
		}
	}
	clear(l.open)
	l.mu.Unlock()
	l.writing.Wait()
}
