package main

// The Merkle tree of RFC 6962, section 2.1, over SHA-256:
//
//	leaf = SHA-256(00 + entry)
//	node = SHA-256(01 + left + right)
//
// where the left side of n leaves holds the largest power of two below n.

import (
	"crypto/sha256"
	"encoding/binary"
	"math/bits"
)

type digest = [sha256.Size]byte

func leafHash(entry string) digest {
	return sha256.Sum256(append(append(make([]byte, 0, 1024), 0), entry...))
}

// hashStart returns the first 8 bytes of a hash, which fit an integer column.
func hashStart(hash digest) int64 { return int64(binary.BigEndian.Uint64(hash[:])) }

func nodeHash(left, right digest) digest {
	node := [1 + 2*sha256.Size]byte{1}
	copy(node[1:], left[:])
	copy(node[1+sha256.Size:], right[:])
	return sha256.Sum256(node[:])
}

// A tree holds only its right edge, which is all that growing it and finding
// its root need. It is a plain value: assigning one copies it.
type tree struct {
	size int64
	// For each bit k set in size, edge[k] is the root of a full subtree of
	// 2^k leaves. Higher bits stand further left.
	edge [63]digest
}

func (t *tree) add(leaf digest) {
	k := 0
	for ; t.size>>k&1 == 1; k++ {
		leaf = nodeHash(t.edge[k], leaf)
	}
	t.edge[k] = leaf
	t.size++
}

func (t *tree) root() digest {
	if t.size == 0 {
		return sha256.Sum256(nil)
	}
	k := bits.TrailingZeros64(uint64(t.size))
	root := t.edge[k]
	for k++; t.size>>k != 0; k++ {
		if t.size>>k&1 == 1 {
			root = nodeHash(t.edge[k], root)
		}
	}
	return root
}

// encodeEdge joins the edge's hashes, smallest subtree first.
func (t *tree) encodeEdge() []byte {
	encoded := []byte{}
	for k := range t.edge {
		if t.size>>k&1 == 1 {
			encoded = append(encoded, t.edge[k][:]...)
		}
	}
	return encoded
}

func decodeEdge(size int64, encoded []byte) (t tree, ok bool) {
	if size < 0 || len(encoded) != bits.OnesCount64(uint64(size))*sha256.Size {
		return t, false
	}
	t.size = size
	for k := range t.edge {
		if size>>k&1 == 1 {
			encoded = encoded[copy(t.edge[k][:], encoded):]
		}
	}
	return t, true
}
