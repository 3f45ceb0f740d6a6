package main

// Checking a run of entries against signed checkpoints, in constant memory.

import (
	"bufio"
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"strconv"
	"strings"
)

const maxProblemsShown = 20

// A claim is a checkpoint whose signature has passed, and what to call it.
type claim struct {
	checkpoint
	name string
}

// A verification takes entries in seq order and collects what is wrong.
type verification struct {
	claims   []claim
	progress func(entries int64)

	tree       tree
	lastSeq    int64
	problems   []string
	unshown    int
	shortCause string // why entries may be missing from the end
}

func (v *verification) problem(format string, args ...any) {
	if len(v.problems) < maxProblemsShown {
		v.problems = append(v.problems, printable(fmt.Sprintf(format, args...)))
	} else {
		v.unshown++
	}
}

func seqRange(first, last int64) string {
	if first == last {
		return fmt.Sprintf("seq %d", first)
	}
	return fmt.Sprintf("seq %d to %d", first, last)
}

// trust adds a checkpoint to hold the entries to, if key signed it.
func (v *verification) trust(c checkpoint, name string, key verifierKey) bool {
	switch {
	case c.origin != key.origin:
		v.problem("%s is of the log %s, but the key is of %s", name, c.origin, key.origin)
	case !c.signedBy(key):
		v.problem("%s does not carry this key's signature", name)
	default:
		v.claims = append(v.claims, claim{c, name})
		return true
	}
	return false
}

func (v *verification) add(seq int64, leaf digest) {
	if seq > v.lastSeq+1 {
		v.problem("%s: missing", seqRange(v.lastSeq+1, seq-1))
	} else if seq <= v.lastSeq {
		v.problem("seq %d: inserted or out of order, after seq %d", seq, v.lastSeq)
	}
	v.lastSeq = max(v.lastSeq, seq)
	v.tree.add(leaf)
	for i := range v.claims {
		if c := &v.claims[i]; c.size == v.tree.size && c.root != v.tree.root() {
			v.problem("%s: not the history that %s stands for", seqRange(1, c.size), c.name)
		}
	}
	if v.progress != nil && v.tree.size%4096 == 0 {
		v.progress(v.tree.size)
	}
}

// finish reports the claims that the entries fell short of, and gives the verdict.
func (v *verification) finish() error {
	for _, c := range v.claims {
		if c.size > v.lastSeq {
			v.problem("%s: missing from the end; %s stands for %d entries, so this %s",
				seqRange(v.lastSeq+1, c.size), c.name, c.size, cmp.Or(v.shortCause, "was cut off, or is an older copy"))
		}
	}
	if len(v.problems) == 0 {
		return nil
	}
	if v.unshown > 0 {
		v.problems = append(v.problems, fmt.Sprintf("and %d more", v.unshown))
	}
	return damaged.errorf("the log fails verification:\n  %s", strings.Join(v.problems, "\n  "))
}

// leadingSeq reads the seq that every stored entry starts with.
func leadingSeq(entry string) (int64, bool) {
	rest, ok := strings.CutPrefix(entry, `{"seq":`)
	digits, _, _ := strings.Cut(rest, ",")
	seq, err := strconv.ParseInt(digits, 10, 64)
	return seq, ok && err == nil
}

// readExport adds the entries of a JSONL export. A filtered export has gaps
// just as a tampered one does. They are told apart by the last line, where a
// full export has the entry that records it as full.
func (v *verification) readExport(r io.Reader) error {
	lines := bufio.NewScanner(decodeText(r))
	lines.Buffer(nil, 2*maxEntryBytes)
	var last string
	ascending := true
	for number := 1; lines.Scan(); number++ {
		if len(bytes.TrimSpace(lines.Bytes())) == 0 {
			continue
		}
		last = strings.TrimRight(lines.Text(), "\r")
		seq, ok := leadingSeq(last)
		if !ok && v.tree.size == 0 {
			return errors.New("it is neither an audit.db nor an export as `authsome export --format jsonl` writes it")
		} else if !ok {
			seq = v.lastSeq + 1
			v.problem("line %d: not an entry, where seq %d should be", number, seq)
		}
		ascending = ascending && seq > v.lastSeq
		v.add(seq, leafHash(last))
	}
	if err := lines.Err(); err == bufio.ErrTooLong {
		return errors.New("it has a line that is longer than any entry, so it is not an export")
	} else if err != nil {
		return err
	}
	if v.tree.size == 0 {
		return errors.New("it is empty")
	}
	closing, _ := parseJSON(last)
	full := closing.get("event").text == "audit.exported" && closing.get("full").text == "true" && closing.get("imported_by").kind == jsonNull
	if ascending && v.lastSeq > v.tree.size && !full {
		return fmt.Errorf("it holds %d of the first %d entries, as a filtered export or a user's does (if it was a full one, lines were removed); only an admin's export with no filter can be verified", v.tree.size, v.lastSeq)
	}
	if !full {
		v.shortCause = "was cut off, or was exported with a filter"
	}
	return nil
}
