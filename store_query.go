package main

// Reading entries. No statement stays open while a caller is served, so a slow
// client never keeps the WAL from starting over.

import (
	"context"
	"math"
	"strings"
)

var labelColumns = strings.Join(labelNames[:], ", ")

// A scope is whose entries a reader may see. Only authentication makes one;
// the zero scope sees nothing.
type scope struct {
	global      bool
	principalID string
}

func (s scope) String() string {
	if s.global {
		return "global"
	}
	return "principal"
}

// A filter's empty fields match everything.
type filter struct {
	labels   labels // folded; the event may end in *
	run      int64  // see runKey
	text     string
	from, to int64 // Unix microseconds: from <= timestamp < to
}

var noFilter = filter{from: math.MinInt64, to: math.MaxInt64}

// A selection is the entries that a read is about.
type selection struct {
	scope   scope
	filter  filter
	lastSeq int64 // later entries are left out
}

// A position is a place in the order of pages: by timestamp, then seq.
type position struct{ timestamp, seq int64 }

type storedEntry struct {
	position
	text string
}

const (
	maxPageBytes = 4 << 20 // a page of huge entries ends early, with a cursor
	searchChunk  = 2000    // entries that a text search takes from one statement
	seqChunk     = 5000    // entries that a read in seq order passes in one statement
)

// labelCondition picks rows of labels. It is empty if all are wanted.
func (sel selection) labelCondition() (st statement) {
	if !sel.scope.global {
		st.add(" AND principal_id = ?", sel.scope.principalID)
	}
	for i, wanted := range sel.filter.labels {
		if prefix, open := strings.CutSuffix(wanted, "*"); open && i == eventLabel {
			st.add(" AND instr(event, ?) = 1", prefix)
		} else if wanted != "" {
			st.add(" AND "+labelNames[i]+" = ?", wanted)
		}
	}
	return st
}

// from returns the FROM and WHERE of the selection, for all but its text and
// the end of its time range. A unary + keeps a term from choosing the index.
//
// With events_by_label, SQLite seeks once for each matching label, and under
// ORDER BY with LIMIT it leaves a label at its first entry that is too old. So
// a page costs by the number of labels, not of entries.
func (sel selection) from(inSeqOrder bool) (st statement) {
	labels, label := sel.labelCondition(), "+label"
	switch {
	case inSeqOrder:
		st.text = " FROM events NOT INDEXED"
	case sel.filter.run != 0:
		st.text = " FROM events INDEXED BY events_by_run"
	case labels.text != "":
		st.text, label = " FROM events INDEXED BY events_by_label", "label"
	default:
		st.text = " FROM events INDEXED BY events_by_time"
	}
	st.add(" WHERE timestamp >= ? AND +seq <= ?", sel.filter.from, sel.lastSeq)
	if sel.filter.run != 0 {
		st.add(" AND run = ? AND run != 0", sel.filter.run)
	}
	if labels.text != "" {
		st.add(" AND "+label+" IN (SELECT id FROM labels WHERE true"+labels.text+")", labels.args...)
	}
	return st
}

// pageStatement finds the page in the index alone, and only then reads entries.
func (sel selection) pageStatement(before position, limit int) statement {
	st, from := statement{text: "SELECT page.timestamp, page.seq, entry FROM (SELECT timestamp, seq"}, sel.from(false)
	st.add(from.text, from.args...)
	st.add(" AND (timestamp, seq) < (?, ?) ORDER BY timestamp DESC, seq DESC LIMIT ?) AS page", before.timestamp, before.seq, limit)
	st.add(" CROSS JOIN events ON events.seq = page.seq ORDER BY page.timestamp DESC, page.seq DESC")
	return st
}

// beginScan waits for a turn at a read that may take long. Call the result when done.
func (s *store) beginScan(ctx context.Context) (func(), error) {
	select {
	case s.scans <- struct{}{}:
		return func() { <-s.scans }, nil
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

// page returns up to limit entries older than before, newest first, and
// whether there are more.
func (s *store) page(ctx context.Context, sel selection, before position, limit int) (entries []storedEntry, more bool, err error) {
	if sel.filter.to <= before.timestamp {
		before = position{sel.filter.to, math.MinInt64}
	}
	chunk := limit + 1
	if sel.filter.text != "" {
		endScan, err := s.beginScan(ctx)
		if err != nil {
			return nil, false, err
		}
		defer endScan()
		chunk = searchChunk
	}
	search, size := newTextSearch(sel.filter.text), 0
	for rows := chunk; rows == chunk && !more && err == nil; {
		var e storedEntry
		rows = 0
		err = sel.pageStatement(before, chunk).each(ctx, s.readers, func() error {
			rows, before = rows+1, e.position
			if !search.matches(e.text) {
				return nil
			}
			if more = len(entries) == limit || size >= maxPageBytes; more {
				return errEnough
			}
			entries, size = append(entries, e), size+len(e.text)
			return nil
		}, &e.timestamp, &e.seq, &e.text)
	}
	return entries, more, err
}

func (sel selection) seqStatement(after, through int64) statement {
	st, from := statement{text: "SELECT seq, entry"}, sel.from(true)
	st.add(from.text, from.args...)
	st.add(" AND timestamp < ? AND seq > ? AND seq <= ? ORDER BY seq", sel.filter.to, after, through)
	return st
}

// since returns up to limit entries after a seq, in seq order, and the seq
// that it has looked through: reading on from there misses nothing.
func (s *store) since(ctx context.Context, sel selection, after int64, limit int) (entries []storedEntry, through int64, err error) {
	search, size, full := newTextSearch(sel.filter.text), 0, false
	for through = min(after, sel.lastSeq); through < sel.lastSeq && !full && err == nil; {
		var e storedEntry
		after := through
		// Starting from the next stored seq steps over a gap, however wide, in a damaged log.
		err = s.readers.QueryRowContext(ctx, `SELECT coalesce(min(seq), ?) FROM events WHERE seq > ?`, sel.lastSeq, after).Scan(&through)
		if err != nil {
			break
		}
		through = min(min(through, maxSeq)+seqChunk, sel.lastSeq)
		err = sel.seqStatement(after, through).each(ctx, s.readers, func() error {
			if !search.matches(e.text) {
				return nil
			}
			entries, size = append(entries, e), size+len(e.text)
			if full = len(entries) == limit || size >= maxPageBytes; full {
				through = e.seq
				return errEnough
			}
			return nil
		}, &e.seq, &e.text)
	}
	return entries, through, err
}
