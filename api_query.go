package main

// The query parameters of the routes that read entries.

import (
	"encoding/base64"
	"encoding/binary"
	"errors"
	"hash/crc32"
	"math"
	"net/url"
	"strconv"
	"time"
)

const (
	defaultLimit = 50
	maxLimit     = 500
	maxWait      = 30 * time.Second
)

func parseFilter(rawQuery string) (filter, url.Values, error) {
	query, err := url.ParseQuery(rawQuery)
	if err != nil {
		return filter{}, nil, invalid.errorf("the query cannot be read: percent-encode its values")
	}
	f := noFilter
	for i, name := range labelNames {
		f.labels[i] = fold(query.Get(name))
	}
	f.run, f.text = runKey(query.Get("run_id")), query.Get("q")
	for name, bound := range map[string]*int64{"from": &f.from, "to": &f.to} {
		if text := query.Get(name); text != "" {
			t, err := parseTimeOrDate(text, time.UTC)
			if err != nil {
				return filter{}, nil, invalid.errorf("parameter %s is %v, or a date; write + as %%2B", name, err)
			}
			*bound = t.UnixMicro()
		}
	}
	return f, query, nil
}

type eventsQuery struct {
	filter filter
	limit  int
	cursor cursor
	feed   bool
	after  int64
	wait   time.Duration
}

func parseEventsQuery(rawQuery string) (eventsQuery, error) {
	f, query, err := parseFilter(rawQuery)
	q := eventsQuery{filter: f, limit: defaultLimit, cursor: firstPage}
	if err != nil {
		return q, err
	}
	if text := query.Get("limit"); text != "" {
		n, err := strconv.Atoi(text)
		if errors.Is(err, strconv.ErrSyntax) {
			return q, invalid.errorf("parameter limit must be a whole number")
		}
		q.limit = min(max(n, 1), maxLimit)
	}
	if text := query.Get("after"); text != "" {
		q.feed = true
		if q.after, err = strconv.ParseInt(text, 10, 64); err != nil || q.after < 0 {
			return q, invalid.errorf("parameter after must be 0, or the last_seq of an earlier answer")
		}
	}
	if text := query.Get("wait"); text != "" {
		seconds, err := strconv.ParseFloat(text, 64)
		if err != nil || !(seconds >= 0) || !q.feed {
			return q, invalid.errorf("parameter wait must be a number of seconds, and needs after")
		}
		q.wait = time.Duration(min(seconds, maxWait.Seconds()) * float64(time.Second))
	}
	if text := query.Get("cursor"); text != "" {
		if q.feed {
			return q, invalid.errorf("parameters cursor and after cannot be combined: cursor pages back, after follows")
		}
		q.cursor, err = parseCursor(text)
	}
	return q, err
}

// A cursor is where a walk stands, and where the log ended when it began. It
// holds no scope, so a forged one shows nothing that its bearer may not see.
//
// Its text is base64url of three big-endian int64 (timestamp, seq, lastSeq) and
// their CRC-32, which tells a mangled cursor from one for another place.
type cursor struct {
	position
	lastSeq int64
}

var firstPage = cursor{position{math.MaxInt64, math.MaxInt64}, math.MaxInt64}

func formatCursor(c cursor) string {
	var raw []byte
	for _, n := range []int64{c.timestamp, c.seq, c.lastSeq} {
		raw = binary.BigEndian.AppendUint64(raw, uint64(n))
	}
	// The letter in front keeps the text from starting like a flag.
	return "c" + base64.RawURLEncoding.EncodeToString(binary.BigEndian.AppendUint32(raw, crc32.ChecksumIEEE(raw)))
}

func parseCursor(text string) (cursor, error) {
	if raw, _ := base64.RawURLEncoding.DecodeString(text[min(1, len(text)):]); len(raw) >= 24 {
		number := func(i int) int64 { return int64(binary.BigEndian.Uint64(raw[8*i:])) }
		if c := (cursor{position{number(0), number(1)}, number(2)}); formatCursor(c) == text {
			return c, nil
		}
	}
	return cursor{}, invalid.errorf("parameter cursor is malformed: pass a page's next_cursor as it is")
}
