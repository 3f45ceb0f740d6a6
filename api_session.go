package main

// Signing in to the dashboard: the CLI asks for a code, and the page trades it
// once for a token that can only read.

import (
	"maps"
	"net/http"
	"sync"
	"time"
)

const signInCodeLife = 2 * time.Minute

type signInCodes struct {
	mu   sync.Mutex
	open map[digest]signInCode
}

type signInCode struct {
	identity identity
	expires  time.Time
}

func (c *signInCodes) put(secret string, code signInCode, now time.Time) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.open == nil {
		c.open = map[digest]signInCode{}
	}
	maps.DeleteFunc(c.open, func(_ digest, code signInCode) bool { return now.After(code.expires) })
	c.open[hashSecret(secret)] = code
}

func (c *signInCodes) take(secret string, now time.Time) (signInCode, bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	code, ok := c.open[hashSecret(secret)]
	delete(c.open, hashSecret(secret))
	return code, ok && !now.After(code.expires)
}

// signInMessage is the answer that gives a code, and the request that spends it.
type signInMessage struct {
	Code string `json:"code"`
}

func (a *api) createSignInCode(w http.ResponseWriter, r *request) error {
	secret := newSecret()
	a.codes.put(secret, signInCode{r.caller.identity, a.now().Add(signInCodeLife)}, a.now())
	return writeJSON(w, http.StatusOK, signInMessage{secret})
}

func (a *api) signIn(w http.ResponseWriter, r *request) error {
	body, err := decodeBody[signInMessage](r, "the string code")
	if err != nil {
		return err
	}
	code, ok := a.codes.take(body.Code, a.now())
	if !ok {
		return unauthenticated.refusal("unknown_code", "this sign-in link was used or has expired: run `authsome dashboard` for a new one")
	}
	if r.caller, err = a.resolve(a.store.state.Load().directory, caller{identity: code.identity}); err != nil {
		return err
	}
	return a.issueToken(w, r.caller, accessRead, defaultTokenLife)
}

func (a *api) signOut(w http.ResponseWriter, r *request) error {
	if r.caller.access != accessRead {
		return forbidden.refusal("not_a_session", "only a dashboard's token can sign out")
	}
	if err := a.store.endToken(r.caller.actor(), r.caller.token); err != nil {
		return err
	}
	w.WriteHeader(http.StatusNoContent)
	return nil
}
