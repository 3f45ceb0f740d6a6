package main

// An Ed25519 public key as a DID: "did:key:z" + base58btc(ed 01 + key).

import (
	"crypto/ed25519"
	"errors"
	"strings"
)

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
