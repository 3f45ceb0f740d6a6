package main

// Reading entries. No statement stays open while a caller is served, so a slow
// client never keeps the WAL from starting over.

import (
	"cmp"
	"context"
	"database/sql"
	"maps"
	"math"
	"slices"
	"strings"
	"time"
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

func (f filter) readsText() bool { return f.text != "" }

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

// page returns up to limit entries older than before, newest first, and
// whether there are more.
func (s *store) page(ctx context.Context, sel selection, before position, limit int) (entries []storedEntry, more bool, err error) {
	if sel.filter.to <= before.timestamp {
		before = position{sel.filter.to, math.MinInt64}
	}
	chunk := limit + 1
	if sel.filter.text != "" {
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
func (s *store) since(ctx context.Context, sel selection, after int64, limit, maxBytes int) (entries []storedEntry, through int64, err error) {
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
			if full = len(entries) == limit || size >= maxBytes; full {
				through = e.seq
				return errEnough
			}
			return nil
		}, &e.seq, &e.text)
	}
	return entries, through, err
}

const (
	maxBuckets = 100
	topValues  = 8
)

type tally struct {
	Count    int64 `json:"count"`
	Failures int64 `json:"failures"` // entries whose status is failure
}

func (t *tally) add(other tally) {
	t.Count += other.Count
	t.Failures += other.Failures
}

// A bucket lasts until the next one starts. Buckets are cut at multiples of
// their width, so the first and the last may be shorter.
type bucket struct {
	Start string `json:"start"`
	tally
}

type topValue struct {
	Value string `json:"value"`
	tally
	sample int64 // the seq of an entry that has the value
}

type summary struct {
	Scope   string `json:"scope"`
	LastSeq int64  `json:"last_seq"`
	tally
	BucketSeconds int64                 `json:"bucket_seconds"`
	Buckets       []bucket              `json:"buckets"`
	To            string                `json:"to"` // where the last bucket ends
	Top           map[string][]topValue `json:"top"`
	Distinct      map[string]int        `json:"distinct"` // how many values each top list was chosen from
}

// bucketWidth returns the shortest round width that cuts span into at most
// maxBuckets, both in microseconds.
func bucketWidth(span int64) int64 {
	const day = 24 * time.Hour
	var width int64
	for _, d := range []time.Duration{time.Second, 5 * time.Second, 15 * time.Second, time.Minute, 5 * time.Minute,
		15 * time.Minute, 30 * time.Minute, time.Hour, 3 * time.Hour, 6 * time.Hour, 12 * time.Hour, day, 2 * day, 7 * day} {
		if width = d.Microseconds(); span/width <= maxBuckets-2 {
			break
		}
	}
	for span/width > maxBuckets-2 {
		width *= 2
	}
	return width
}

// rangeStatement selects columns of the entries in the selection's time range.
func (sel selection) rangeStatement(columns string) statement {
	st, from := statement{text: "SELECT " + columns}, sel.from(false)
	st.add(from.text, from.args...)
	st.add(" AND timestamp < ?", sel.filter.to)
	return st
}

// boundRange gives an open time range ends: the oldest entry, and now or the newest.
func (s *store) boundRange(ctx context.Context, sel selection) (from, to int64, err error) {
	edge := func(order string, otherwise int64) int64 {
		st := sel.rangeStatement("timestamp")
		if e := s.readers.QueryRowContext(ctx, st.text+" ORDER BY timestamp "+order+" LIMIT 1", st.args...).Scan(&otherwise); e != sql.ErrNoRows {
			err = cmp.Or(err, e)
		}
		return otherwise
	}
	if from, to = sel.filter.from, sel.filter.to; to == noFilter.to {
		now := s.now().UnixMicro()
		to = max(now, edge("DESC", now)) + 1
	}
	if from == noFilter.from {
		from = edge("ASC", to)
	}
	return from, to, err
}

// summarize reads only the entries within the time range.
func (s *store) summarize(ctx context.Context, sel selection) (summary, error) {
	from, to, err := s.boundRange(ctx, sel)
	if err != nil {
		return summary{}, err
	}
	sel.filter.from, sel.filter.to = from, to
	width := bucketWidth(to - from)
	start := from - (from%width+width)%width
	sum := summary{Scope: sel.scope.String(), LastSeq: sel.lastSeq, BucketSeconds: width / 1e6, Buckets: []bucket{},
		To: formatTime(time.UnixMicro(to))}
	for at := start; at < to && from < to; at += width {
		sum.Buckets = append(sum.Buckets, bucket{Start: formatTime(time.UnixMicro(max(at, from)))})
	}

	columns := "timestamp, seq, label, +label IN (SELECT id FROM labels WHERE status = 'failure'), "
	if sel.filter.text == "" {
		columns += "''"
	} else {
		columns += "entry"
	}
	var (
		e      storedEntry
		label  int64
		one    = tally{Count: 1}
		search = newTextSearch(sel.filter.text)
		counts = map[int64]topValue{} // by label
	)
	err = sel.rangeStatement(columns).each(ctx, s.readers, func() error {
		if search.matches(e.text) {
			sum.add(one)
			sum.Buckets[(e.timestamp-start)/width].add(one)
			count := counts[label]
			count.add(one)
			count.sample = e.seq
			counts[label] = count
		}
		return nil
	}, &e.timestamp, &e.seq, &label, &one.Failures, &e.text)
	if err != nil {
		return summary{}, err
	}
	sum.Top, sum.Distinct, err = s.rankValues(ctx, counts)
	return sum, err
}

// rankValues turns counts by label into the most common values of four keys.
func (s *store) rankValues(ctx context.Context, counts map[int64]topValue) (top map[string][]topValue, distinct map[string]int, err error) {
	ids := value{kind: jsonArray}
	for id := range counts {
		ids.items = append(ids.items, intMember("", id))
	}
	top, distinct = map[string][]topValue{}, map[string]int{}
	for _, name := range []string{"provider", "identity", "connection", "event"} {
		var id int64
		var text string
		byText := map[string]topValue{}
		st := statement{"SELECT id, " + name + " FROM labels WHERE id IN (SELECT value FROM json_each(?)) AND " + name + " != ''", []any{string(appendJSON(nil, ids))}}
		err := st.each(ctx, s.readers, func() error {
			v := byText[text]
			v.add(counts[id].tally)
			v.Value, v.sample = text, max(v.sample, counts[id].sample)
			byText[text] = v
			return nil
		}, &id, &text)
		if err != nil {
			return nil, nil, err
		}
		ranked := slices.SortedFunc(maps.Values(byText), func(a, b topValue) int {
			return cmp.Or(cmp.Compare(b.Count, a.Count), cmp.Compare(a.Value, b.Value))
		})
		distinct[name] = len(ranked)
		top[name] = append([]topValue{}, ranked[:min(len(ranked), topValues)]...)
		for i := range top[name] { // labels are folded; an entry has the spelling
			v := &top[name][i]
			if err := s.readers.QueryRowContext(ctx, `SELECT entry FROM events WHERE seq = ?`, v.sample).Scan(&text); err != nil {
				return nil, nil, err
			}
			entry, _ := parseJSON(text)
			v.Value = cmp.Or(entry.get(name).text, v.Value)
		}
	}
	return top, distinct, nil
}
