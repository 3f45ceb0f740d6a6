package main

// Checkpoints and their keys, as C2SP's signed-note and tlog-checkpoint have them:
//
//	checkpoint    ORIGIN \n SIZE \n base64(ROOT) \n \n — ORIGIN base64(KEYID + SIGNATURE) \n
//	verifier key  ORIGIN+hex(KEYID)+base64(01 + public key)
//	signer key    PRIVATE+KEY+ORIGIN+hex(KEYID)+base64(01 + seed)
//
// Ed25519 signs the lines above the empty one. KEYID is the first 4 bytes of
// SHA-256(ORIGIN + 0a 01 + public key).

import (
	"bytes"
	"crypto/ed25519"
	"crypto/sha256"
	"encoding/base64"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
)

const (
	signerKeyPrefix = "PRIVATE+KEY+"
	noteAlgorithm   = "\x01" // Ed25519
	signaturePrefix = "\u2014 "
)

var noteEncoding = base64.StdEncoding.Strict()

type verifierKey struct {
	origin string
	public ed25519.PublicKey
}

type signerKey struct {
	verifierKey
	private ed25519.PrivateKey
}

func newSignerKey(origin string, seed []byte) signerKey {
	private := ed25519.NewKeyFromSeed(seed)
	return signerKey{verifierKey{origin, private.Public().(ed25519.PublicKey)}, private}
}

func (k verifierKey) id() []byte {
	sum := sha256.Sum256([]byte(k.origin + "\n" + noteAlgorithm + string(k.public)))
	return sum[:4]
}

func (k verifierKey) encode(material []byte) string {
	return fmt.Sprintf("%s+%x+%s", k.origin, k.id(), noteEncoding.EncodeToString(append([]byte(noteAlgorithm), material...)))
}

func formatVerifierKey(k verifierKey) string { return k.encode(k.public) }

func formatSignerKey(k signerKey) string { return signerKeyPrefix + k.encode(k.private.Seed()) }

// splitKey leaves the id and the algorithm to its callers, which check both by
// encoding the key again.
func splitKey(text string) (origin string, material []byte, ok bool) {
	parts := strings.SplitN(text, "+", 3)
	raw, err := noteEncoding.DecodeString(parts[len(parts)-1])
	if len(parts) != 3 || err != nil || len(raw) != 1+ed25519.SeedSize {
		return "", nil, false
	}
	return parts[0], raw[1:], true
}

func parseVerifierKey(text string) (verifierKey, error) {
	text = strings.TrimSpace(text)
	if origin, public, ok := splitKey(text); ok && formatVerifierKey(verifierKey{origin, public}) == text {
		return verifierKey{origin, public}, nil
	}
	return verifierKey{}, errors.New("not a verifier key, as `authsome checkpoint --key` prints it")
}

func parseSignerKey(text string) (signerKey, error) {
	text = strings.TrimSpace(text)
	if origin, seed, ok := splitKey(strings.TrimPrefix(text, signerKeyPrefix)); ok {
		if key := newSignerKey(origin, seed); formatSignerKey(key) == text {
			return key, nil
		}
	}
	return signerKey{}, errors.New("not a signing key")
}

// A checkpoint says that the first size entries of a log hash to root.
type checkpoint struct {
	origin     string
	size       int64
	root       digest
	signed     string   // the text that the signatures cover
	signatures []string // their lines; witnesses may have added theirs
}

func (k signerKey) signCheckpoint(t *tree) string {
	root := t.root()
	text := fmt.Sprintf("%s\n%d\n%s\n", k.origin, t.size, noteEncoding.EncodeToString(root[:]))
	signature := append(k.id(), ed25519.Sign(k.private, []byte(text))...)
	return text + "\n" + signaturePrefix + k.origin + " " + noteEncoding.EncodeToString(signature) + "\n"
}

// parseCheckpoint reads the form only: signedBy says whether to believe it.
func parseCheckpoint(note string) (checkpoint, error) {
	errForm := errors.New("not a checkpoint, as `authsome checkpoint` prints it")
	text, signatures, _ := strings.Cut(strings.ReplaceAll(note, "\r\n", "\n"), "\n\n")
	lines := strings.Split(text, "\n")
	if len(lines) < 3 || !strings.HasPrefix(signatures, signaturePrefix) {
		return checkpoint{}, errForm
	}
	size, sizeErr := strconv.ParseUint(lines[1], 10, 62)
	root, rootErr := noteEncoding.DecodeString(lines[2])
	if sizeErr != nil || rootErr != nil || len(root) != sha256.Size {
		return checkpoint{}, errForm
	}
	return checkpoint{lines[0], int64(size), digest(root), text + "\n", strings.Split(signatures, "\n")}, nil
}

func (c checkpoint) signedBy(k verifierKey) bool {
	return c.origin == k.origin && slices.ContainsFunc(c.signatures, func(line string) bool {
		encoded, named := strings.CutPrefix(line, signaturePrefix+k.origin+" ")
		raw, err := noteEncoding.DecodeString(encoded)
		signature, hasID := bytes.CutPrefix(raw, k.id())
		return named && err == nil && hasID && ed25519.Verify(k.public, []byte(c.signed), signature)
	})
}
