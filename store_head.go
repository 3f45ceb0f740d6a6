package main

// The signed head of the tree, and the key that signs it.

import (
	"context"
	"crypto/ed25519"
	"crypto/rand"
	"database/sql"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
)

// A logKey is the home's signing key. On the first start it waits under
// another name until the log has entries: log.key without a database must
// always mean that a log was lost, never that a first start was cut short.
type logKey struct {
	signerKey
	pending bool
}

const pendingSuffix = ".pending"

func loadLogKey(h home, hasDatabase bool, storedOrigin string) (logKey, error) {
	afresh := "To start a new, empty log on purpose, move the folder " + h.path() + " away"
	path, key := h.signerKeyFile(), logKey{pending: !exists(h.signerKeyFile())}
	if key.pending {
		path += pendingSuffix
	} else if !hasDatabase {
		return key, damaged.errorf("%s is missing or empty, but log.key shows that there was a log. Restore it from a backup. %s", h.database(), afresh)
	}
	if !hasDatabase {
		seed := make([]byte, ed25519.SeedSize)
		rand.Read(seed)
		key.signerKey = newSignerKey("authsome/"+randomHex(12), seed)
		return key, writeFile(path, formatSignerKey(key.signerKey)+"\n", os.Rename)
	}
	text, err := readSmallText(path)
	if errors.Is(err, fs.ErrNotExist) {
		err = errors.New("missing")
	} else if err == nil {
		key.signerKey, err = parseSignerKey(text)
	}
	if err == nil && storedOrigin != "" && storedOrigin != key.origin {
		err = errors.New("the key of another log than audit.db")
	}
	if err != nil {
		return key, fmt.Errorf("%s: %w. Restore it from a backup. %s", h.signerKeyFile(), err, afresh)
	}
	return key, nil
}

// settle puts the key's files in place.
func (k logKey) settle(h home) error {
	if k.pending || !exists(h.verifierKeyFile()) {
		if err := writeFile(h.verifierKeyFile(), formatVerifierKey(k.verifierKey)+"\n", os.Rename); err != nil {
			return err
		}
	}
	if !k.pending {
		return nil
	}
	if err := os.Rename(h.signerKeyFile()+pendingSuffix, h.signerKeyFile()); err != nil {
		return err
	}
	return syncFolder(filepath.Dir(h.signerKeyFile()))
}

// A head is the end of the log. The last leaf is kept out of the tree, because
// only then does the signed root vouch for that one entry on its own.
type head struct {
	seq        int64 // of the last entry; above the tree's size only after damage
	before     tree  // every leaf but the last
	leaf       digest
	checkpoint string
}

func (h *head) add(leaf digest) {
	if h.leaf != (digest{}) {
		h.before.add(h.leaf)
	}
	h.leaf = leaf
}

func (h *head) tree() *tree {
	t := h.before
	t.add(h.leaf)
	return &t
}

// A storedHead is the head's row, which anyone may have changed.
type storedHead struct {
	checkpoint string
	seq        int64
	leaf, edge []byte
}

func readHead(db querier) (storedHead, error) {
	var h storedHead
	err := db.QueryRowContext(context.Background(), `SELECT coalesce(checkpoint, ''), CAST(coalesce(seq, 0) AS INTEGER), leaf, edge FROM head`).
		Scan(&h.checkpoint, &h.seq, &h.leaf, &h.edge)
	if err == sql.ErrNoRows {
		err = nil
	}
	return h, err
}

// open returns the head if key signed it, and if the tree in the row is the signed one.
func (stored storedHead) open(key verifierKey) (h head, ok bool) {
	signed, err := parseCheckpoint(stored.checkpoint)
	if err != nil || !signed.signedBy(key) || len(stored.leaf) != len(h.leaf) || stored.seq < signed.size {
		return h, false
	}
	h = head{seq: stored.seq, leaf: digest(stored.leaf), checkpoint: stored.checkpoint}
	h.before, ok = decodeEdge(signed.size-1, stored.edge)
	return h, ok && h.tree().root() == signed.root
}

const (
	lastSeqQuery = `SELECT coalesce(max(seq), 0) FROM events`
	maxSeq       = 1 << 53 // the last integer that every JSON reader keeps exact
)

// loadHead returns the head to go on from, and what is wrong with the end of
// the log, if anything. It reads one entry, whatever the log's size, and never
// hashes stored entries into the tree: that would sign a forgery.
func loadHead(db querier, key logKey) (h head, damage string, err error) {
	stored, err := readHead(db)
	if err != nil {
		return h, "", err
	}
	var last int64
	var entry string
	err = db.QueryRowContext(context.Background(), `SELECT seq, entry FROM events ORDER BY seq DESC LIMIT 1`).Scan(&last, &entry)
	if err != nil && err != sql.ErrNoRows {
		return h, "", err
	}
	h, ok := stored.open(key.verifierKey)
	switch {
	case key.pending && last == 0 && stored.checkpoint == "":
		return head{}, "", nil
	case !ok:
		// No tree can be trusted. One grown on random hashes matches no history,
		// so verify goes on failing.
		claimed, _ := parseCheckpoint(stored.checkpoint)
		h = head{seq: max(last, stored.seq, claimed.size, 1)}
		h.before.size = h.seq - 1
		rand.Read(h.leaf[:])
		for k := range h.before.edge {
			rand.Read(h.before.edge[k][:])
		}
		damage = "its head is missing, or is not the one that was signed"
	case last < h.seq:
		damage = fmt.Sprintf("it ends at seq %d, but its signed head is at seq %d", last, h.seq)
	case last > h.seq:
		damage = fmt.Sprintf("it goes on to seq %d, but its signed head is at seq %d", last, h.seq)
	case leafHash(entry) != h.leaf:
		damage = fmt.Sprintf("its last entry, seq %d, is not the one that was signed", last)
	}
	if max(h.seq, last) >= maxSeq {
		return h, "", errors.New("it was changed so that no seq is left to use: restore it from a backup")
	}
	return h, damage, nil
}
