package main

// Ids for records that have none. A derived id is audit_ and, in hex, 7 bytes
// of the event's time in microseconds (0 if it has none) and 9 bytes of
// SHA-256(content hash, how many equal records came before it as 4 bytes).
//
// The time comes first so that the index of ids grows at one end. Any change
// here makes an import add again what an earlier release imported.

import (
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"math"
	"slices"
	"strings"
)

// A contentHasher keeps its buffers from one draft to the next.
type contentHasher struct {
	parser jsonParser
	text   []byte
}

// hash covers what a draft holds after redaction, and nothing that depends on
// how its file was saved or on who imports it.
func (h *contentHasher) hash(d *draft) (digest, error) {
	content, err := h.parser.parse("{" + string(d.rest) + "}")
	if err != nil {
		return digest{}, err
	}
	content.items = slices.DeleteFunc(content.items, func(m member) bool { return m.name == "imported_by" || m.name == "redactions" })
	sortKeys(content)
	respelled := false
	for i, m := range content.items {
		if name := fold(strings.TrimSpace(m.name)); name != m.name {
			content.items[i].name, respelled = name, true
		}
	}
	if respelled {
		sortKeys(content)
	}
	h.text = h.text[:0]
	if d.timed {
		h.text = binary.BigEndian.AppendUint64(h.text, uint64(d.timestamp))
	}
	h.text = appendJSON(h.text, content)
	return sha256.Sum256(h.text), nil
}

func deriveID(d *draft, content digest, equalBefore uint32) {
	var id [16]byte
	binary.BigEndian.PutUint64(id[:], uint64(max(d.timestamp, 0))<<8)
	sum := sha256.Sum256(binary.BigEndian.AppendUint32(append(make([]byte, 0, len(content)+4), content[:]...), equalBefore))
	copy(id[7:], sum[:])
	d.eventID, d.minted = "audit_"+hex.EncodeToString(id[:]), false
}

// An equalCounter counts records by 60 bits of their content hash, in about 9
// bytes for each distinct record, where a map would take up to 36. Two records
// that share those bits still get different ids.
//
// 12 bits choose a sorted shard. A slot there has 48 more, and a 16-bit count.
type equalCounter struct {
	shards [1 << 12][]uint64
	beyond map[uint64]uint32 // what did not fit a slot's count
}

// next returns how often it has been called with this hash before.
func (c *equalCounter) next(content digest) uint32 {
	shard := &c.shards[int(binary.BigEndian.Uint16(content[8:]))%len(c.shards)]
	hash := binary.BigEndian.Uint64(content[:])
	key := hash &^ math.MaxUint16
	i, _ := slices.BinarySearch(*shard, key)
	if i == len(*shard) || (*shard)[i]&^math.MaxUint16 != key {
		if n := len(*shard); n == cap(*shard) { // append would double it
			*shard = append(make([]uint64, 0, n+n/8+4), *shard...)
		}
		*shard = slices.Insert(*shard, i, key)
		return 0
	}
	if slot := &(*shard)[i]; uint16(*slot) < math.MaxUint16 {
		*slot++
		return uint32(uint16(*slot))
	}
	if c.beyond == nil {
		c.beyond = map[uint64]uint32{}
	}
	c.beyond[hash]++
	return math.MaxUint16 + c.beyond[hash]
}
