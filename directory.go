package main

// Who may act: principals, their identities, and those identities' tokens.

import (
	"crypto/sha256"
	"fmt"
	"regexp"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"
)

const (
	roleAdmin = "admin"
	roleUser  = "user"
	ownerName = "owner" // the first principal, and its first identity
)

type principal struct {
	ID   string `json:"principal_id"`
	Name string `json:"name"`
	Role string `json:"role"`
}

type identity struct {
	Handle      string `json:"identity"`
	DID         string `json:"did"`
	PrincipalID string `json:"principal_id"`
	Revoked     bool   `json:"revoked"`
}

func (p principal) describe() string { return fmt.Sprintf("name %s and role %s", p.Name, p.Role) }

func (id identity) describe() string {
	return fmt.Sprintf("key %s, principal %s and revoked=%t", id.DID, id.PrincipalID, id.Revoked)
}

// An access is how much a credential allows. Each includes those before it.
type access int

const (
	accessNone   access = iota
	accessRead          // a dashboard's token
	accessPost          // a token from `authsome token`
	accessManage        // a proof
	accessAdmin         // an admin's proof
)

type token struct {
	id      string // names it in entries; random, not derived from the token
	handle  string
	access  access
	expires time.Time
}

// newSecret makes a token or a sign-in code, in a shape that redaction knows.
func newSecret() string { return "authsome_" + randomHex(24) }

func hashSecret(secret string) digest { return sha256.Sum256([]byte(secret)) }

// A directory is a snapshot, never changed once it is published.
type directory struct {
	principals map[string]principal // by id
	identities map[string]identity  // by handle
	tokens     map[digest]token     // by hashSecret
}

func newDirectory() *directory {
	return &directory{map[string]principal{}, map[string]identity{}, map[digest]token{}}
}

func (d *directory) findPrincipal(nameOrID string) (principal, bool) {
	for _, p := range d.principals {
		if p.ID == nameOrID || fold(p.Name) == fold(nameOrID) {
			return p, true
		}
	}
	return principal{}, false
}

// hasAdminBesides reports whether an admin could still sign in without the
// identities that gone picks.
func (d *directory) hasAdminBesides(gone func(identity) bool) bool {
	for _, id := range d.identities {
		if !id.Revoked && !gone(id) && d.principals[id.PrincipalID].Role == roleAdmin {
			return true
		}
	}
	return false
}

// replay applies a stored entry, if it is one of the daemon's own that changed
// a principal or an identity.
func (d *directory) replay(entry value) {
	name := entry.get("event").text
	if !strings.HasPrefix(name, "principal.") && !strings.HasPrefix(name, "identity.") || entry.get("imported_by").kind != jsonNull {
		return
	}
	principalID, handle := entry.get("principal_id").text, entry.get("handle").text
	switch name {
	case "principal.created", "principal.role_changed":
		d.principals[principalID] = principal{principalID, entry.get("name").text, entry.get("role").text}
	case "identity.claimed", "identity.revoked":
		d.identities[handle] = identity{handle, entry.get("did").text, principalID, name == "identity.revoked"}
	}
}

var (
	handlePattern      = regexp.MustCompile(`^[a-z0-9][a-z0-9-]*[a-z0-9]$`)
	principalIDPattern = regexp.MustCompile(`^principal_[0-9a-f]{12}$`)
)

func checkHandle(handle string) error {
	switch {
	case len(handle) > 64 || !handlePattern.MatchString(handle):
		return invalid.errorf("a handle is 2 to 64 lower-case letters, digits and hyphens, with no hyphen at either end")
	case handle == "system" || handle == "unknown":
		return invalid.errorf("the handle %s is reserved: choose another", handle)
	case changedByRedaction(handle):
		return invalid.errorf("that handle looks like a secret: choose another")
	}
	return nil
}

func checkPrincipal(p principal) error {
	first, _ := utf8.DecodeRuneInString(p.Name)
	switch {
	case !unicode.IsLetter(first) && !unicode.IsDigit(first) || utf8.RuneCountInString(p.Name) > 64 ||
		strings.TrimSpace(p.Name) != p.Name || strings.ContainsFunc(p.Name, func(r rune) bool { return !unicode.IsPrint(r) }):
		return invalid.errorf("a principal's name is 1 to 64 printable characters, and starts with a letter or digit")
	case principalIDPattern.MatchString(fold(p.Name)) || changedByRedaction(p.Name):
		return invalid.errorf("that name looks like an id or a secret: choose another")
	case !principalIDPattern.MatchString(p.ID):
		return invalid.errorf("a principal's id is principal_ and 12 lower-case hex digits")
	}
	return checkRole(p.Role)
}

func checkRole(role string) error {
	if role != roleAdmin && role != roleUser {
		return invalid.errorf("the role must be admin or user")
	}
	return nil
}

// changedByRedaction picks the names that the entries which record them could
// not hold, and that replay would therefore get wrong.
func changedByRedaction(name string) bool {
	_, secrets := redactText(name)
	return secrets > 0
}
