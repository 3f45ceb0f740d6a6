package main

// A proof of possession is a JWT (RFC 7519) that an identity signs with
// Ed25519 (RFC 8037) for one request: its method, target and body.

import (
	"crypto/ed25519"
	"crypto/sha256"
	"encoding/base64"
	"encoding/hex"
	"slices"
	"strconv"
	"strings"
	"time"
)

const (
	proofAudience = "authsome-daemon"
	proofLife     = time.Minute
	maxProofLife  = 5 * time.Minute
	maxClockSkew  = 30 * time.Second
)

var jwtEncoding = base64.RawURLEncoding.Strict()

// A signer makes proofs for one identity.
type signer struct {
	handle, did string
	key         ed25519.PrivateKey
}

func newSigner(handle string, key ed25519.PrivateKey) signer { return signer{handle, didOf(key), key} }

func (s signer) prove(method, target string, body []byte, now time.Time) string {
	return signJWT(s.key, `{"alg":"EdDSA","typ":"JWT"}`, s.claims(method, target, body, now))
}

func (s signer) claims(method, target string, body []byte, now time.Time) value {
	return objectValue(
		stringMember("iss", s.did), stringMember("sub", s.handle), stringMember("aud", proofAudience),
		intMember("iat", now.Unix()), intMember("exp", now.Add(proofLife).Unix()), stringMember("jti", randomHex(16)),
		stringMember("htm", method), stringMember("htu", target), stringMember("body_sha256", bodyDigest(body)))
}

func signJWT(key ed25519.PrivateKey, header string, claims value) string {
	jwt := jwtEncoding.AppendEncode(make([]byte, 0, 768), []byte(header))
	jwt = jwtEncoding.AppendEncode(append(jwt, '.'), appendJSON(make([]byte, 0, 512), claims))
	return string(jwtEncoding.AppendEncode(append(jwt, '.'), ed25519.Sign(key, jwt)))
}

func bodyDigest(body []byte) string {
	sum := sha256.Sum256(body)
	return hex.EncodeToString(sum[:])
}

// A proof is what remains to check once checkProof has passed: that the key is
// the handle's, that the id is new, and that the body has this digest.
type proof struct {
	did, handle, id, bodyDigest string
	expires                     time.Time
}

func badProof(what string) error {
	return unauthenticated.refusal("invalid_proof", "the proof is refused: "+what)
}

// checkProof checks a JWT's form, signature and times, and that it was made
// for this method and target. The body is checked later, so that nobody
// unknown can make the daemon read one into memory.
func checkProof(jwt, method, target string, now time.Time) (proof, error) {
	parts := strings.SplitN(jwt, ".", 4)
	if len(parts) != 3 {
		return proof{}, badProof("it is not a JWT of three parts")
	}
	header, claims := jwtObject(parts[0]), jwtObject(parts[1])
	if header.get("alg").text != "EdDSA" || header.get("crit").kind != jsonNull {
		return proof{}, badProof("its header must have alg EdDSA, and no crit")
	}
	for _, name := range [...]string{"iss", "sub", "jti", "htm", "htu", "body_sha256"} {
		if claim := claims.get(name); claim.kind != jsonString || claim.text == "" {
			return proof{}, badProof("claim " + name + " must be a string that is not empty")
		}
	}
	p := proof{did: claims.get("iss").text, handle: claims.get("sub").text, id: claims.get("jti").text,
		bodyDigest: strings.ToLower(claims.get("body_sha256").text)}
	key, err := parseDID(p.did)
	if err != nil {
		return proof{}, badProof("claim iss is " + err.Error())
	}
	signature, err := jwtEncoding.DecodeString(parts[2])
	if err != nil || !ed25519.Verify(key, []byte(jwt[:len(parts[0])+1+len(parts[1])]), signature) {
		return proof{}, badProof("its signature was not made by the key in iss")
	}
	audience := claims.get("aud")
	switch {
	case audience.text != proofAudience && !slices.ContainsFunc(audience.items, func(m member) bool { return m.name == "" && m.text == proofAudience }):
		return proof{}, badProof("claim aud must be " + proofAudience)
	case claims.get("htm").text != method:
		return proof{}, badProof("claim htm is not this request's method")
	case claims.get("htu").text != target:
		return proof{}, badProof("claim htu is not this request's path and query, as sent")
	}
	p.expires, err = checkProofTimes(claims, now)
	return p, err
}

func checkProofTimes(claims value, now time.Time) (expires time.Time, err error) {
	issued, hasIssued := jwtTime(claims.get("iat"))
	expires, hasExpires := jwtTime(claims.get("exp"))
	notBefore, _ := jwtTime(claims.get("nbf"))
	switch latest := now.Add(maxClockSkew); {
	case !hasIssued || !hasExpires:
		err = badProof("claims iat and exp must be Unix times in seconds")
	case expires.Before(issued) || expires.Sub(issued) > maxProofLife:
		err = badProof("claim exp must lie at most 5 minutes after iat")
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
	if v.kind != jsonNumber || err != nil || seconds < 0 || seconds > 1e11 {
		return time.Time{}, false
	}
	return time.UnixMilli(int64(seconds * 1e3)), true
}
