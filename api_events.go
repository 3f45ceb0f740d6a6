package main

// Posting events, and reading entries: pages, the feed, the summary, exports.

import (
	"bytes"
	"encoding/base64"
	"encoding/binary"
	"encoding/csv"
	"errors"
	"hash/crc32"
	"math"
	"net/http"
	"net/url"
	"strconv"
	"time"
)

func (a *api) postEvents(w http.ResponseWriter, r *request) error {
	drafts, single, err := draftBody(r.body, r.caller.actor())
	if err != nil {
		return err
	}
	if err := a.store.append(a.author(r), drafts); err != nil {
		return err
	}
	ids := member{"event_ids", value{kind: jsonArray, items: make([]member, len(drafts))}}
	for i := range drafts {
		ids.items[i].value = stringValue(drafts[i].eventID)
	}
	if single {
		ids = stringMember("event_id", drafts[0].eventID)
	}
	answer := appendJSON(make([]byte, 0, 64+44*len(drafts)), objectValue(stringMember("status", "ok"), ids))
	writeBody(w, http.StatusOK, "application/json", append(answer, '\n'))
	return nil
}

func (a *api) getEvents(w http.ResponseWriter, r *request) error {
	q, err := parseEventsQuery(r.URL.RawQuery)
	if err != nil {
		return err
	}
	if q.feed {
		return a.feed(w, r, q)
	}
	var entries []storedEntry
	var more bool
	read := func(sel selection) (err error) {
		sel.lastSeq = min(sel.lastSeq, q.cursor.lastSeq)
		entries, more, err = a.store.page(r.Context(), sel, q.cursor.position, q.limit)
		return err
	}
	return a.read(r, q.filter, q.filter.readsText(), read, func(sel selection) error {
		lastSeq := min(sel.lastSeq, q.cursor.lastSeq)
		var next value
		if more {
			next = stringValue(formatCursor(cursor{entries[len(entries)-1].position, lastSeq}))
		}
		writeEntries(w, entries, next, sel.scope, lastSeq)
		return nil
	})
}

// read runs a query in the caller's turn, on what they may see by then. The
// turn lasts through answer, which bounds the answers that are in memory.
func (a *api) read(r *request, f filter, long bool, query, answer func(selection) error) error {
	l := pageLane
	if long {
		l = scanLane
	}
	leave, err := a.turns.take(r, l)
	if err != nil {
		return err
	}
	defer leave()
	var sel selection
	run := func() error {
		state := a.store.state.Load() // before the check, so that no later entry is read in an earlier scope
		if err := a.recheck(r); err != nil {
			return err
		}
		sel = selection{r.caller.scope(), f, state.lastSeq}
		return query(sel)
	}
	if long {
		err = a.turns.scan(r.Context(), run)
	} else {
		err = run()
	}
	if err != nil {
		return err
	}
	return answer(sel)
}

// feed holds no turn while it waits, so any number of feeds can.
func (a *api) feed(w http.ResponseWriter, r *request, q eventsQuery) error {
	timeout := time.After(q.wait)
	waiting, answered := q.wait > 0, false
	for after := q.after; ; {
		state := a.store.state.Load()
		var entries []storedEntry
		var through int64
		read := func(sel selection) (err error) {
			entries, through, err = a.store.since(r.Context(), sel, after, q.limit, maxPageBytes)
			return err
		}
		long := q.filter.readsText() && state.lastSeq-after > maxLimit
		err := a.read(r, q.filter, long, read, func(sel selection) error {
			// A log that ends before after was restored or replaced: say so at once.
			answered = len(entries) > 0 || !waiting || through < after
			if answered {
				writeEntries(w, entries, value{}, sel.scope, through)
			}
			return nil
		})
		if err != nil || answered {
			return err
		}
		after = through
		select {
		case <-state.stale:
		case <-timeout:
			waiting = false
		case <-a.stopping:
			waiting = false
		case <-r.Context().Done():
			return r.Context().Err()
		}
	}
}

// writeEntries passes each entry on byte for byte.
func writeEntries(w http.ResponseWriter, entries []storedEntry, next value, s scope, lastSeq int64) {
	size := 256
	for _, e := range entries {
		size += len(e.text) + 1
	}
	body := append(make([]byte, 0, size), `{"entries":[`...)
	for i, e := range entries {
		if i > 0 {
			body = append(body, ',')
		}
		body = append(body, e.text...)
	}
	body = appendJSON(append(body, `],"next_cursor":`...), next)
	body = appendString(append(body, `,"scope":`...), s.String())
	body = strconv.AppendInt(append(body, `,"last_seq":`...), lastSeq, 10)
	writeBody(w, http.StatusOK, "application/json", append(body, "}\n"...))
}

func (a *api) getSummary(w http.ResponseWriter, r *request) error {
	f, _, err := parseFilter(r.URL.RawQuery)
	if err != nil {
		return err
	}
	var sum summary
	count := func(sel selection) (err error) {
		sum, err = a.store.summarize(r.Context(), sel)
		return err
	}
	return a.read(r, f, true, count, func(selection) error { return writeJSON(w, http.StatusOK, sum) })
}

func (a *api) getCheckpoint(w http.ResponseWriter, _ *request) error {
	writeBody(w, http.StatusOK, "text/plain; charset=utf-8", []byte(a.store.state.Load().checkpoint))
	return nil
}

func (a *api) getVerifierKey(w http.ResponseWriter, _ *request) error {
	return writeJSON(w, http.StatusOK, verifierKeyAnswer{formatVerifierKey(a.store.key)})
}

const exportChunkBytes = 512 << 10

// export records itself first, and ends at that entry. A full export thus
// ends by saying that it is one, which verify goes by.
func (a *api) export(w http.ResponseWriter, r *request) error {
	f, query, err := parseFilter(r.URL.RawQuery)
	if err != nil {
		return err
	}
	format, contentType, encode := "jsonl", "application/x-ndjson", encodeJSONL
	var chunk bytes.Buffer
	switch query.Get("format") {
	case "", "jsonl":
	case "csv":
		format, contentType, encode = "csv", "text/csv; charset=utf-8", encodeCSV
		csv.NewWriter(&chunk).WriteAll([][]string{csvHeader()})
	default:
		return invalid.errorf("parameter format must be jsonl or csv")
	}
	sel := selection{scope: r.caller.scope(), filter: f}
	sel.lastSeq, err = a.store.record("audit.exported", a.author(r), "success",
		stringMember("format", format), boolMember("full", f == noFilter && sel.scope.global))
	if err != nil {
		return err
	}
	w.Header().Set("Content-Type", contentType)
	w.Header().Set("Content-Disposition", `attachment; filename="authsome-audit.`+format+`"`)
	// From here on, an error breaks the connection. A reverse proxy may pass that
	// on as a clean end, which is why a client can ask for a mark at the real one.
	control := http.NewResponseController(w)
	for after := int64(0); after < sel.lastSeq && r.Method != http.MethodHead; chunk.Reset() {
		var entries []storedEntry
		read := func(current selection) (err error) {
			if current.scope != sel.scope {
				return forbidden.errorf("the caller's role has changed")
			}
			entries, after, err = a.store.since(r.Context(), sel, after, math.MaxInt, exportChunkBytes)
			return err
		}
		err := a.read(r, f, f.readsText(), read, func(selection) error { return nil })
		if err != nil {
			if r.Context().Err() == nil {
				a.logger.Printf("an export broke off: %v", err)
			}
			panic(http.ErrAbortHandler)
		}
		encode(&chunk, entries)
		if after == sel.lastSeq && query.Get("mark_end") == "true" {
			chunk.WriteString(exportEndMark)
		}
		control.SetWriteDeadline(time.Now().Add(2 * time.Minute))
		if _, err := w.Write(chunk.Bytes()); err != nil {
			panic(http.ErrAbortHandler)
		}
	}
	return nil
}

func encodeJSONL(out *bytes.Buffer, entries []storedEntry) {
	for _, e := range entries {
		out.WriteString(e.text)
		out.WriteByte('\n')
	}
}

func encodeCSV(out *bytes.Buffer, entries []storedEntry) {
	var parser jsonParser
	records := csv.NewWriter(out)
	for _, e := range entries {
		entry, err := parser.parse(e.text)
		if err != nil { // only tampering stores such a thing; show it rather than hide it
			entry = objectValue(intMember("seq", e.seq), stringMember("unreadable_entry", e.text))
		}
		records.Write(csvRecord(entry))
	}
	records.Flush()
}

// The query parameters of the routes that read entries.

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
		q.after, err = strconv.ParseInt(text, 10, 64)
		if err != nil || q.after < 0 {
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
