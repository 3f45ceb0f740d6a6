package main

// Who may act, and how they show it: principals, their identities and tokens,
// an identity's key as a DID, and the JWT that it signs for a request.

import (
	"crypto/ed25519"
	"crypto/sha256"
	"encoding/base64"
	"encoding/hex"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strconv"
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

// accounts are all principals, identities and tokens at one moment. They are
// never changed once they are published.
type accounts struct {
	principals map[string]principal // by id
	identities map[string]identity  // by handle
	tokens     map[digest]token     // by hashSecret
}

func newAccounts() *accounts {
	return &accounts{map[string]principal{}, map[string]identity{}, map[digest]token{}}
}

func (a *accounts) findPrincipal(nameOrID string) (principal, bool) {
	for _, p := range a.principals {
		if p.ID == nameOrID || fold(p.Name) == fold(nameOrID) {
			return p, true
		}
	}
	return principal{}, false
}

// hasAdminBesides reports whether an admin could still sign in without the
// identities that gone picks.
func (a *accounts) hasAdminBesides(gone func(identity) bool) bool {
	for _, id := range a.identities {
		if !id.Revoked && !gone(id) && a.principals[id.PrincipalID].Role == roleAdmin {
			return true
		}
	}
	return false
}

// replay applies a stored entry, if it is one of the daemon's own that changed
// a principal or an identity.
func (a *accounts) replay(entry value) {
	name := entry.get("event").text
	if !strings.HasPrefix(name, "principal.") && !strings.HasPrefix(name, "identity.") || entry.get("imported_by").kind != jsonNull {
		return
	}
	principalID, handle := entry.get("principal_id").text, entry.get("handle").text
	switch name {
	case "principal.created", "principal.role_changed":
		a.principals[principalID] = principal{principalID, entry.get("name").text, entry.get("role").text}
	case "identity.claimed", "identity.revoked":
		a.identities[handle] = identity{handle, entry.get("did").text, principalID, name == "identity.revoked"}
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
	startsWell := unicode.IsLetter(first) || unicode.IsDigit(first)
	showsWhole := strings.TrimSpace(p.Name) == p.Name && !strings.ContainsFunc(p.Name, func(r rune) bool { return !unicode.IsPrint(r) })
	switch {
	case !startsWell || !showsWhole || utf8.RuneCountInString(p.Name) > 64:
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
	_, secrets := redactName(name)
	return secrets > 0
}

// An Ed25519 public key as a DID: "did:key:z" + base58btc(ed 01 + key).

const (
	didPrefix      = "did:key:z"
	didCodec       = "\xed\x01"
	didDigits      = 47 // every 34-byte number that starts with didCodec has this many
	base58Alphabet = "123456789ABCDEFGHJKLMNPQRSTUVWXYZabcdefghijkmnopqrstuvwxyz"
)

var errBadDID = errors.New("not the did:key of an Ed25519 key, which starts with did:key:z6Mk")

func formatDID(key ed25519.PublicKey) string {
	var digits [didDigits]byte
	rebase(digits[:], 58, append([]byte(didCodec), key...), 256)
	for i, digit := range digits {
		digits[i] = base58Alphabet[digit]
	}
	return didPrefix + string(digits[:])
}

func didOf(key ed25519.PrivateKey) string { return formatDID(key.Public().(ed25519.PublicKey)) }

func parseDID(did string) (ed25519.PublicKey, error) {
	text, ok := strings.CutPrefix(did, didPrefix)
	if !ok || len(text) != didDigits {
		return nil, errBadDID
	}
	var digits [didDigits]byte
	for i := range digits {
		digit := strings.IndexByte(base58Alphabet, text[i])
		if digit < 0 {
			return nil, errBadDID
		}
		digits[i] = byte(digit)
	}
	raw := make([]byte, 1+len(didCodec)+ed25519.PublicKeySize) // one spare byte takes an overflow
	rebase(raw, 256, digits[:], 58)
	if string(raw[:3]) != "\x00"+didCodec {
		return nil, errBadDID
	}
	return raw[3:], nil
}

// rebase writes the big-endian number src into the zeroed dst in another base.
func rebase(dst []byte, dstBase uint, src []byte, srcBase uint) {
	for _, digit := range src {
		carry := uint(digit)
		for i := len(dst) - 1; i >= 0; i-- {
			carry += uint(dst[i]) * srcBase
			dst[i], carry = byte(carry%dstBase), carry/dstBase
		}
	}
}

// An identity signs a JWT (RFC 7519) with Ed25519 (RFC 8037) for one request:
// its method, target and body. Users know this as a proof of possession, or PoP.

const (
	jwtAudience  = "authsome-daemon"
	jwtLife      = time.Minute
	maxJWTLife   = 5 * time.Minute
	maxClockSkew = 30 * time.Second
)

var jwtEncoding = base64.RawURLEncoding.Strict()

// A signer signs requests as one identity.
type signer struct {
	handle, did string
	key         ed25519.PrivateKey
}

func newSigner(handle string, key ed25519.PrivateKey) signer { return signer{handle, didOf(key), key} }

func (s signer) signRequest(method, target string, body []byte, now time.Time) string {
	return signJWT(s.key, `{"alg":"EdDSA","typ":"JWT"}`, s.claims(method, target, body, now))
}

func (s signer) claims(method, target string, body []byte, now time.Time) value {
	return objectValue(
		stringMember("iss", s.did), stringMember("sub", s.handle), stringMember("aud", jwtAudience),
		intMember("iat", now.Unix()), intMember("exp", now.Add(jwtLife).Unix()), stringMember("jti", randomHex(16)),
		stringMember("htm", method), stringMember("htu", target), stringMember("body_sha256", sha256Hex(body)))
}

func signJWT(key ed25519.PrivateKey, header string, claims value) string {
	jwt := jwtEncoding.AppendEncode(make([]byte, 0, 768), []byte(header))
	jwt = jwtEncoding.AppendEncode(append(jwt, '.'), appendJSON(make([]byte, 0, 512), claims))
	return string(jwtEncoding.AppendEncode(append(jwt, '.'), ed25519.Sign(key, jwt)))
}

func sha256Hex(body []byte) string {
	sum := sha256.Sum256(body)
	return hex.EncodeToString(sum[:])
}

// A signedRequest is what remains to check once checkRequestJWT has passed: that the key is
// the handle's, that the id is new, and that the body has this digest.
type signedRequest struct {
	did, handle, id, bodySHA256 string
	expires                     time.Time
}

func badJWT(what string) error {
	return unauthenticated.refusal("invalid_proof", "the proof is refused: "+what)
}

// checkRequestJWT checks a JWT's form, signature and times, and that it was made
// for this method and target. The body is checked later, so that nobody
// unknown can make the daemon read one into memory.
func checkRequestJWT(jwt, method, target string, now time.Time) (signedRequest, error) {
	parts := strings.SplitN(jwt, ".", 4)
	if len(parts) != 3 {
		return signedRequest{}, badJWT("it is not a JWT of three parts")
	}
	header, claims := jwtObject(parts[0]), jwtObject(parts[1])
	if header.get("alg").text != "EdDSA" || header.get("crit").kind != jsonNull {
		return signedRequest{}, badJWT("its header must have alg EdDSA, and no crit")
	}
	for _, name := range [...]string{"iss", "sub", "jti", "htm", "htu", "body_sha256"} {
		if claim := claims.get(name); claim.kind != jsonString || claim.text == "" {
			return signedRequest{}, badJWT("claim " + name + " must be a string that is not empty")
		}
	}
	p := signedRequest{did: claims.get("iss").text, handle: claims.get("sub").text, id: claims.get("jti").text,
		bodySHA256: strings.ToLower(claims.get("body_sha256").text)}
	key, err := parseDID(p.did)
	if err != nil {
		return signedRequest{}, badJWT("claim iss is " + err.Error())
	}
	signature, err := jwtEncoding.DecodeString(parts[2])
	if err != nil || !ed25519.Verify(key, []byte(jwt[:len(parts[0])+1+len(parts[1])]), signature) {
		return signedRequest{}, badJWT("its signature was not made by the key in iss")
	}
	audience := claims.get("aud")
	switch {
	case audience.text != jwtAudience && !slices.ContainsFunc(audience.items, func(m member) bool { return m.name == "" && m.text == jwtAudience }):
		return signedRequest{}, badJWT("claim aud must be " + jwtAudience)
	case claims.get("htm").text != method:
		return signedRequest{}, badJWT("claim htm is not this request's method")
	case claims.get("htu").text != target:
		return signedRequest{}, badJWT("claim htu is not this request's path and query, as sent")
	}
	p.expires, err = checkJWTTimes(claims, now)
	return p, err
}

func checkJWTTimes(claims value, now time.Time) (expires time.Time, err error) {
	issued, hasIssued := jwtTime(claims.get("iat"))
	expires, hasExpires := jwtTime(claims.get("exp"))
	notBefore, _ := jwtTime(claims.get("nbf"))
	switch latest := now.Add(maxClockSkew); {
	case !hasIssued || !hasExpires:
		err = badJWT("claims iat and exp must be Unix times in seconds")
	case expires.Before(issued) || expires.Sub(issued) > maxJWTLife:
		err = badJWT("claim exp must lie at most 5 minutes after iat")
	case issued.After(latest) || notBefore.After(latest):
		err = unauthenticated.refusal("proof_not_yet_valid", "the proof is dated in the future: check the sender's clock")
	case now.After(expires.Add(maxClockSkew)):
		err = unauthenticated.refusal("proof_expired", "the proof has expired: sign a new one for each request, and check the sender's clock")
	}
	return expires, err
}

// jwtObject decodes one part of a JWT. Anything unreadable is null, and so has no claims.
func jwtObject(part string) value {
	text, err := jwtEncoding.DecodeString(part)
	if err != nil {
		return value{}
	}
	parser := jsonParser{stack: make([]member, 0, len(text)/32+2)}
	v, _ := parser.parse(string(text))
	return v
}

func jwtTime(v value) (time.Time, bool) {
	seconds, err := strconv.ParseFloat(v.text, 64)
	inRange := 0 <= seconds && seconds <= 1e11
	if v.kind != jsonNumber || err != nil || !inRange {
		return time.Time{}, false
	}
	return time.UnixMilli(int64(seconds * 1e3)), true
}
