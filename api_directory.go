package main

// Managing principals, identities and tokens.

import (
	"cmp"
	"maps"
	"net/http"
	"slices"
	"time"
)

type principalList struct {
	Principals []principal `json:"principals"`
}

func (a *api) listPrincipals(w http.ResponseWriter, _ *request) error {
	all := maps.Values(a.store.state.Load().directory.principals)
	return writeJSON(w, http.StatusOK, principalList{slices.SortedFunc(all, func(a, b principal) int { return cmp.Compare(a.Name, b.Name) })})
}

func (a *api) addPrincipal(w http.ResponseWriter, r *request) error {
	p, err := decodeBody[principal](r, "the strings name and, if wanted, role and principal_id")
	if err != nil {
		return err
	}
	p.ID, p.Role = cmp.Or(p.ID, newPrincipalID()), cmp.Or(p.Role, roleUser)
	if err := a.store.addPrincipal(r.caller.actor(), p); err != nil {
		return err
	}
	return writeJSON(w, http.StatusOK, p)
}

type roleRequest struct {
	Role string `json:"role"`
}

func (a *api) setRole(w http.ResponseWriter, r *request) error {
	body, err := decodeBody[roleRequest](r, "the string role")
	if err != nil {
		return err
	}
	p, ok := a.store.state.Load().directory.findPrincipal(r.PathValue("name"))
	if !ok {
		return errNoPrincipal
	}
	if err := a.store.setRole(r.caller.actor(), p.ID, body.Role); err != nil {
		return err
	}
	p.Role = body.Role
	return writeJSON(w, http.StatusOK, p)
}

type identityAnswer struct {
	identity
	PrincipalName string `json:"principal_name"`
}

type identityList struct {
	Identities []identityAnswer `json:"identities"`
}

// manages is asked before whether a thing exists, so that a user gets the same
// answer for another's as for nobody's.
func (c caller) manages(principalID string) bool {
	return c.access == accessAdmin || principalID == c.identity.PrincipalID
}

var errNotYours = forbidden.refusal("other_principal", "you can manage only your own principal's identities: see `authsome identity list`")

func (a *api) listIdentities(w http.ResponseWriter, r *request) error {
	dir := a.store.state.Load().directory
	var list identityList
	for _, handle := range slices.Sorted(maps.Keys(dir.identities)) {
		if id := dir.identities[handle]; r.caller.manages(id.PrincipalID) {
			list.Identities = append(list.Identities, identityAnswer{id, dir.principals[id.PrincipalID].Name})
		}
	}
	return writeJSON(w, http.StatusOK, list)
}

type identityRequest struct {
	Handle    string `json:"identity"`
	DID       string `json:"did"`
	Principal string `json:"principal,omitempty"` // a name or an id; the caller's by default
}

func (a *api) addIdentity(w http.ResponseWriter, r *request) error {
	body, err := decodeBody[identityRequest](r, "the strings identity, did and, if wanted, principal")
	if err != nil {
		return err
	}
	p, found := a.store.state.Load().directory.findPrincipal(cmp.Or(body.Principal, r.caller.identity.PrincipalID))
	if !r.caller.manages(p.ID) {
		return errNotYours
	} else if !found {
		return errNoPrincipal
	}
	id := identity{Handle: body.Handle, DID: body.DID, PrincipalID: p.ID}
	if err := a.store.claimIdentity(r.caller.actor(), id); err != nil {
		return err
	}
	return writeJSON(w, http.StatusOK, identityAnswer{id, p.Name})
}

func (a *api) revokeIdentity(w http.ResponseWriter, r *request) error {
	dir := a.store.state.Load().directory
	id, found := dir.identities[r.PathValue("handle")]
	if !r.caller.manages(id.PrincipalID) {
		return errNotYours
	} else if !found {
		return notFound.errorf("there is no such identity: see `authsome identity list`")
	}
	if err := a.store.revokeIdentity(r.caller.actor(), id.Handle); err != nil {
		return err
	}
	id.Revoked = true
	return writeJSON(w, http.StatusOK, identityAnswer{id, dir.principals[id.PrincipalID].Name})
}

const (
	defaultTokenLife = 12 * time.Hour
	maxTokenLife     = 366 * 24 * time.Hour
)

type tokenRequest struct {
	TTLSeconds *float64 `json:"ttl_seconds"`
}

type tokenAnswer struct {
	Token     string `json:"token"`
	ExpiresAt string `json:"expires_at"`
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
	return a.issueToken(w, r.caller, accessPost, life)
}

func (a *api) issueToken(w http.ResponseWriter, to caller, allowed access, life time.Duration) error {
	expires := a.now().Add(life)
	secret, err := a.store.createToken(to.actor(), allowed, expires)
	if err != nil {
		return err
	}
	return writeJSON(w, http.StatusOK, tokenAnswer{secret, formatTime(expires)})
}
