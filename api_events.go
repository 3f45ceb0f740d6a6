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
	if err := a.store.append(drafts); err != nil {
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
	sel := selection{r.caller.scope(), q.filter, min(q.cursor.lastSeq, a.store.state.Load().lastSeq)}
	entries, more, err := a.store.page(r.Context(), sel, q.cursor.position, q.limit)
	if err != nil {
		return err
	}
	var next value
	if more {
		next = stringValue(formatCursor(cursor{entries[len(entries)-1].position, sel.lastSeq}))
	}
	writeEntries(w, entries, next, sel.scope, sel.lastSeq)
	return nil
}

func (a *api) feed(w http.ResponseWriter, r *request, q eventsQuery) error {
	timeout := time.After(q.wait)
	for after, waiting := q.after, q.wait > 0; ; {
		state := a.store.state.Load()
		current, err := a.resolve(state.accounts, r.caller)
		if err != nil {
			return err
		}
		entries, through, err := a.store.since(r.Context(), selection{current.scope(), q.filter, state.lastSeq}, after, q.limit)
		if err != nil {
			return err
		}
		// A log that ends before after was restored or replaced: say so at once.
		if len(entries) > 0 || !waiting || through < after {
			writeEntries(w, entries, value{}, current.scope(), through)
			return nil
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
	sum, err := a.store.summarize(r.Context(), selection{r.caller.scope(), f, a.store.state.Load().lastSeq})
	if err != nil {
		return err
	}
	return writeJSON(w, http.StatusOK, sum)
}

func (a *api) getCheckpoint(w http.ResponseWriter, _ *request) error {
	writeBody(w, http.StatusOK, "text/plain; charset=utf-8", []byte(a.store.state.Load().checkpoint))
	return nil
}

func (a *api) getVerifierKey(w http.ResponseWriter, _ *request) error {
	return writeJSON(w, http.StatusOK, verifierKeyAnswer{formatVerifierKey(a.store.key)})
}

const exportChunk = 2000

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
	sel.lastSeq, err = a.store.record("audit.exported", r.caller.actor(), "success",
		stringMember("format", format), boolMember("full", f == noFilter && sel.scope.global))
	if err != nil {
		return err
	}
	w.Header().Set("Content-Type", contentType)
	w.Header().Set("Content-Disposition", `attachment; filename="authsome-audit.`+format+`"`)
	// From here on, an error breaks the connection: the missing last chunk is
	// what tells a client that its copy is short.
	control := http.NewResponseController(w)
	for after := int64(0); after < sel.lastSeq && r.Method != http.MethodHead; chunk.Reset() {
		var entries []storedEntry
		if entries, after, err = a.store.since(r.Context(), sel, after, exportChunk); err != nil {
			if r.Context().Err() == nil {
				a.logger.Printf("export: %v", err)
			}
			panic(http.ErrAbortHandler)
		}
		if current, err := a.resolve(a.store.state.Load().accounts, r.caller); err != nil || current.scope() != sel.scope {
			panic(http.ErrAbortHandler)
		}
		encode(&chunk, entries)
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
