package main

// Managing principals, identities and tokens, and signing in to the dashboard.

import (
	"cmp"
	"crypto/sha256"
	_ "embed"
	"encoding/base64"
	"maps"
	"net/http"
	"slices"
	"strings"
	"sync"
	"time"
)

func (a *api) listPrincipals(w http.ResponseWriter, _ *request) error {
	all := maps.Values(a.store.state.Load().accounts.principals)
	return writeJSON(w, http.StatusOK, principalList{slices.SortedFunc(all, func(a, b principal) int { return cmp.Compare(a.Name, b.Name) })})
}

func (a *api) addPrincipal(w http.ResponseWriter, r *request) error {
	p, err := decodeBody[principal](r, "the strings name and, if wanted, role and principal_id")
	if err != nil {
		return err
	}
	p.ID, p.Role = cmp.Or(p.ID, newPrincipalID()), cmp.Or(p.Role, roleUser)
	if err := a.store.addPrincipal(a.author(r), p); err != nil {
		return err
	}
	return writeJSON(w, http.StatusOK, p)
}

func (a *api) setRole(w http.ResponseWriter, r *request) error {
	body, err := decodeBody[roleRequest](r, "the string role")
	if err != nil {
		return err
	}
	p, ok := a.store.state.Load().accounts.findPrincipal(r.PathValue("name"))
	if !ok {
		return errNoPrincipal
	}
	if err := a.store.setRole(a.author(r), p.ID, body.Role); err != nil {
		return err
	}
	p.Role = body.Role
	return writeJSON(w, http.StatusOK, p)
}

// manages is asked before whether a thing exists, so that a user gets the same
// answer for another's as for nobody's.
func (c caller) manages(principalID string) bool {
	return c.access == accessAdmin || principalID == c.identity.PrincipalID
}

// manager is the author of a change to that principal's identities.
func (a *api) manager(r *request, principalID string) author {
	if principalID != r.caller.identity.PrincipalID {
		r.needs = accessAdmin
	}
	return a.author(r)
}

var errNotYours = forbidden.refusal("other_principal", "you can manage only your own principal's identities: see `authsome identity list`")

func (a *api) listIdentities(w http.ResponseWriter, r *request) error {
	known := a.store.state.Load().accounts
	var list identityList
	for _, handle := range slices.Sorted(maps.Keys(known.identities)) {
		if id := known.identities[handle]; r.caller.manages(id.PrincipalID) {
			list.Identities = append(list.Identities, identityAnswer{id, known.principals[id.PrincipalID].Name})
		}
	}
	return writeJSON(w, http.StatusOK, list)
}

func (a *api) addIdentity(w http.ResponseWriter, r *request) error {
	body, err := decodeBody[identityRequest](r, "the strings identity, did and, if wanted, principal")
	if err != nil {
		return err
	}
	p, found := a.store.state.Load().accounts.findPrincipal(cmp.Or(body.Principal, r.caller.identity.PrincipalID))
	if !r.caller.manages(p.ID) {
		return errNotYours
	} else if !found {
		return errNoPrincipal
	}
	id := identity{Handle: body.Handle, DID: body.DID, PrincipalID: p.ID}
	if err := a.store.claimIdentity(a.manager(r, p.ID), id); err != nil {
		return err
	}
	return writeJSON(w, http.StatusOK, identityAnswer{id, p.Name})
}

func (a *api) revokeIdentity(w http.ResponseWriter, r *request) error {
	known := a.store.state.Load().accounts
	id, found := known.identities[r.PathValue("handle")]
	if !r.caller.manages(id.PrincipalID) {
		return errNotYours
	} else if !found {
		return notFound.errorf("there is no such identity: see `authsome identity list`")
	}
	if err := a.store.revokeIdentity(a.manager(r, id.PrincipalID), id.Handle); err != nil {
		return err
	}
	id.Revoked = true
	return writeJSON(w, http.StatusOK, identityAnswer{id, known.principals[id.PrincipalID].Name})
}

func (a *api) createToken(w http.ResponseWriter, r *request) error {
	body, err := decodeBody[tokenRequest](r, "the number ttl_seconds, if wanted")
	if err != nil {
		return err
	}
	life := defaultTokenLife
	if ttl := body.TTLSeconds; ttl != nil {
		if *ttl <= 0 || *ttl > maxTokenLife.Seconds() {
			return invalid.errorf("a token's time to live must be above zero, and at most 366 days")
		}
		life = time.Duration(*ttl * float64(time.Second))
	}
	return a.issueToken(w, r, accessPost, life)
}

func (a *api) issueToken(w http.ResponseWriter, r *request, allowed access, life time.Duration) error {
	expires := a.now().Add(life)
	secret, err := a.store.createToken(a.author(r), allowed, expires)
	if err != nil {
		return err
	}
	return writeJSON(w, http.StatusOK, tokenAnswer{secret, formatTime(expires)})
}

// Signing in to the dashboard: the CLI asks for a code, and the page trades it
// once for a token that can only read.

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
	r.caller = caller{identity: code.identity}
	return a.in(changeLane, func(w http.ResponseWriter, r *request) error {
		return a.issueToken(w, r, accessRead, defaultTokenLife)
	})(w, r)
}

func (a *api) signOut(w http.ResponseWriter, r *request) error {
	if r.caller.access != accessRead {
		return forbidden.refusal("not_a_session", "only a dashboard's token can sign out")
	}
	if err := a.store.endToken(a.author(r), r.caller.token); err != nil {
		return err
	}
	w.WriteHeader(http.StatusNoContent)
	return nil
}

// The dashboard's page. It holds no data, and so needs no credentials.

//go:embed dashboard.html
var dashboardPage string

// dashboardPolicy lets the page run its own style and script and ask its own
// daemon, and nothing else. With no trusted type, no string can become markup.
func dashboardPolicy(page string) string {
	return "default-src 'none'; script-src " + inlineHash(page, "script") + "; style-src " + inlineHash(page, "style") +
		"; connect-src 'self'; img-src data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'" +
		"; require-trusted-types-for 'script'; trusted-types 'none'"
}

// inlineHash returns the CSP source for the page's one element of that name.
func inlineHash(page, element string) string {
	_, text, _ := strings.Cut(page, "<"+element+">")
	text, _, _ = strings.Cut(text, "</"+element+">")
	// Git on Windows may check the page out with CRLF, which a browser hashes as LF.
	sum := sha256.Sum256([]byte(strings.ReplaceAll(text, "\r\n", "\n")))
	return "'sha256-" + base64.StdEncoding.EncodeToString(sum[:]) + "'"
}

func (a *api) dashboard(w http.ResponseWriter, _ *request) error {
	w.Header().Set("Content-Security-Policy", dashboardPolicy(dashboardPage))
	w.Header().Set("X-Frame-Options", "DENY")
	w.Header().Set("Referrer-Policy", "no-referrer")
	w.Header().Set("Cross-Origin-Opener-Policy", "same-origin")
	writeBody(w, http.StatusOK, "text/html; charset=utf-8", []byte(dashboardPage))
	return nil
}

// redirectToDashboard gives a relative address, which holds under a proxy's sub-path too.
func (a *api) redirectToDashboard(w http.ResponseWriter, _ *request) error {
	w.Header().Set("Location", "."+dashboardPath)
	w.WriteHeader(http.StatusFound)
	return nil
}
