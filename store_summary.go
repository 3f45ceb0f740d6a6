package main

import (
	"cmp"
	"context"
	"database/sql"
	"maps"
	"slices"
	"time"
)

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

// closeRange gives an open time range ends: the oldest entry, and now or the newest.
func (s *store) closeRange(ctx context.Context, sel selection) (from, to int64, err error) {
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
	endScan, err := s.beginScan(ctx)
	if err != nil {
		return summary{}, err
	}
	defer endScan()
	from, to, err := s.closeRange(ctx, sel)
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
