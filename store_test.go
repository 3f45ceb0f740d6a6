package main

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"io/fs"
	"log"
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"sync"
	"testing"
	"time"
)

// filesOf returns the content of every file under dir, by its path from there.
func filesOf(t testing.TB, dir string) map[string]string {
	files := map[string]string{}
	noError(t, fs.WalkDir(os.DirFS(dir), ".", func(path string, entry fs.DirEntry, err error) error {
		if err == nil && !entry.IsDir() {
			files[path] = string(must(os.ReadFile(filepath.Join(dir, path))))
		}
		return err
	}))
	return files
}

// verdict returns what is wrong with a home's log, or nothing.
func verdict(t testing.TB, h home) string {
	t.Helper()
	v, err := verifyDatabase(context.Background(), h.database(), must(readVerifierKey(h.verifierKeyFile())), verification{})
	noError(t, err)
	if err := v.finish(); err != nil {
		return err.Error()
	}
	return ""
}

func TestEntriesCannotBeChangedBySQL(t *testing.T) {
	d := startTestDaemon(t)
	db := openAsOutsider(t, d.home)
	for _, change := range []string{`UPDATE events SET entry = '{}'`, `DELETE FROM events`, `REPLACE INTO events SELECT * FROM events WHERE seq = 1`,
		`INSERT OR REPLACE INTO events (seq, entry) VALUES (1, '{}')`, `UPDATE labels SET identity = 'x'`, `DELETE FROM labels`, `REPLACE INTO labels SELECT * FROM labels`} {
		_, err := db.Exec(change)
		contains(t, fmt.Sprint(err), "append-only")
	}
	var mode string
	var format, page int
	noError(t, db.QueryRow(`SELECT journal_mode, user_version, page_size FROM pragma_journal_mode, pragma_user_version, pragma_page_size`).Scan(&mode, &format, &page))
	equal(t, "mode, format and page size", fmt.Sprint(mode, " ", format, page), "wal 1 8192")
}

func TestTheWriterSyncsEveryCommit(t *testing.T) {
	var synchronous int
	noError(t, startTestDaemon(t).store.change(systemAuthor, func(c *accountChange) error {
		return c.writer.conn.QueryRowContext(t.Context(), `PRAGMA synchronous`).Scan(&synchronous)
	}))
	equal(t, "synchronous (2 is FULL)", synchronous, 2)
}

func TestAHomeThatCannotBeOpenedIsLeftAsItIs(t *testing.T) {
	other := startTestDaemon(t)
	for name, c := range map[string]struct {
		spoil func(h home)
		says  string
	}{
		"a newer format": {func(h home) { tamper(t, h, `PRAGMA user_version = 2`) }, "upgrade authsome"},
		"not a database": {func(h home) { os.WriteFile(h.database(), bytes.Repeat([]byte("text\n"), 999), 0o600) }, "not a database"},
		"cut short":      {func(h home) { os.Truncate(h.database(), 5000) }, "left as it is"},
		"another's":      {func(h home) { tamper(t, h, `PRAGMA application_id = 0; PRAGMA user_version = 0`) }, "not an authsome audit log"},
		"deleted":        {func(h home) { os.Remove(h.database()) }, "on purpose"},
		"emptied":        {func(h home) { os.Truncate(h.database(), 0) }, "on purpose"},
		"no key":         {func(h home) { os.Remove(h.signerKeyFile()) }, "log.key: missing"},
		"the wrong key":  {func(h home) { os.WriteFile(h.signerKeyFile(), must(os.ReadFile(other.home.signerKeyFile())), 0o600) }, "another log"},
	} {
		d := startTestDaemon(t)
		d.stop()
		c.spoil(d.home)
		before := filesOf(t, string(d.home))
		_, err := openStore(d.home, time.Now, log.New(io.Discard, "", 0))
		contains(t, fmt.Sprint(name, ": ", err), c.says)
		equal(t, name+": unchanged", maps.Equal(before, filesOf(t, string(d.home))), true)
	}
}

func TestAFirstStartThatWasCutShortIsFinished(t *testing.T) {
	for name, undo := range map[string]func(h home){
		"before the key was put in place": func(home) {},
		"before the first entries": func(h home) {
			tamper(t, h, `DELETE FROM events; DELETE FROM head; DELETE FROM principals; DELETE FROM identities`)
		},
		"before the database": func(h home) { os.Remove(h.database()) },
	} {
		d := startTestDaemon(t)
		d.stop()
		noError(t, os.Rename(d.home.signerKeyFile(), d.home.signerKeyFile()+pendingSuffix))
		noError(t, os.Remove(d.home.verifierKeyFile()))
		undo(d.home)
		equal(t, name, column(startTestDaemonAt(t, d.home).entries(""), "event"), "identity.claimed principal.created")
		equal(t, name, verdict(t, d.home), "")
	}
}

func TestAFailedCommitUsesUpNothing(t *testing.T) {
	d := startTestDaemon(t)
	tamper(t, d.home, `CREATE TRIGGER fail BEFORE INSERT ON head BEGIN SELECT RAISE(ABORT, 'internal text'); END`)
	const event = `{"event":"new.label","event_id":"once"}`
	r := d.do("POST", "/audit/events", event)
	if r.status != 503 || r.header.Get("Retry-After") == "" || strings.Contains(r.body, "internal text") {
		t.Errorf("got %+v", r)
	}
	d.expect(503, "POST", "/api/principals", `{"name":"unrecorded"}`)
	d.expect(503, "GET", "/api/audit/export", "")
	contains(t, d.expect(503, "GET", "/api/health", ""), "degraded")
	tamper(t, d.home, "")
	d.post(event)
	d.expect(200, "GET", "/api/health", "")
	equal(t, "seq of the retry", column(d.entries("event=new.label"), "seq"), "3")
	equal(t, "principals", len(d.get("/api/principals").get("principals").items), 1)
	equal(t, "verdict", verdict(t, d.home), "")
}

func TestARefusedRequestDoesNotSinkThoseCommittedWithIt(t *testing.T) {
	d := startTestDaemon(t)
	var clients sync.WaitGroup
	statuses := make([]int, 40)
	for i := range statuses {
		clients.Go(func() {
			statuses[i] = d.do("POST", "/audit/events", fmt.Sprintf(`[{"event":"own"},{"event":"contested","event_id":"c%d","n":%d}]`, i/2, i)).status
		})
	}
	clients.Wait()
	for i := 0; i < len(statuses); i += 2 {
		equal(t, "the statuses of a pair", statuses[i]+statuses[i+1], 200+409)
	}
	equal(t, "entries", len(d.entries("source=external")), len(statuses))
	equal(t, "verdict", verdict(t, d.home), "")
}

func TestAStalledExportHoldsUpNeitherWritesNorTheWAL(t *testing.T) {
	d := startTestDaemon(t)
	batch := strings.Repeat(`{"event":"e","text":"`+strings.Repeat("word ", 12_000)+`"}`, 100)
	for range 4 {
		d.post(batch)
	}
	stalled := must(testHTTP.Do(d.request("GET", "/api/audit/export", "")))
	defer stalled.Body.Close()
	for range 10 {
		d.post(batch)
	}
	if size := must(os.Stat(d.home.database() + "-wal")).Size(); size > 40<<20 {
		t.Errorf("the WAL has %d bytes", size)
	}
	equal(t, "exported lines", bytes.Count(must(io.ReadAll(stalled.Body)), []byte("\n")), 403)
}

func TestQueriesKeepToTheirIndexes(t *testing.T) {
	db := openAsOutsider(t, startTestDaemon(t).home)
	plan := func(st statement) (plan string) {
		var id, parent, unused int
		var step string
		st.text = "EXPLAIN QUERY PLAN " + st.text
		noError(t, st.each(t.Context(), db, func() error { plan += step + "\n"; return nil }, &id, &parent, &unused, &step))
		if regexp.MustCompile(`SCAN events`).MatchString(plan) {
			t.Errorf("%s\nscans:\n%s", st.text, plan)
		}
		return plan
	}
	queries := map[string]string{"": "events_by_time (", "q=x&from=2026-01-01": "events_by_time (", "run_id=x&status=x": "events_by_run (run=? AND ", "event=x*": "events_by_label (label=? AND "}
	for _, name := range labelNames {
		queries[name+"=x"] = "events_by_label (label=? AND "
	}
	for query, index := range queries {
		f, _, err := parseFilter(query)
		noError(t, err)
		for _, who := range []scope{{global: true}, {principalID: "p"}} {
			sel := selection{who, f, 99}
			if !who.global && f.run == 0 {
				index = "events_by_label (label=? AND "
			}
			page := plan(sel.pageStatement(position{5, 5}, 50))
			contains(t, page, index+"timestamp>? AND timestamp<?)")
			if sorts := strings.Count(page, "TEMP B-TREE"); sorts > strings.Count(index, "by_label") {
				t.Errorf("%q sorts:\n%s", query, page)
			}
			contains(t, plan(sel.rangeStatement("label")), index+"timestamp>? AND timestamp<?)")
			contains(t, plan(sel.seqStatement(1, 9)), "INTEGER PRIMARY KEY (rowid>? AND rowid<?)")
		}
	}
	contains(t, plan(statement{findIDsQuery, []any{"[]"}}), "events_by_id (event_id=?)")
}

func TestStatementsArePreparedOnce(t *testing.T) {
	d := startTestDaemon(t)
	d.entries("provider=a")
	kept := maps.Clone(d.store.readers.byText)
	d.entries("provider=b")
	equal(t, "the same statements serve other values", len(kept) > 0 && maps.Equal(kept, d.store.readers.byText), true)
	for want := range 2 * maxPrepared {
		var got int
		noError(t, d.store.readers.QueryRowContext(t.Context(), fmt.Sprint("SELECT ", want)).Scan(&got))
		equal(t, "answer", got, want)
	}
	equal(t, "statements kept", len(d.store.readers.byText), maxPrepared)
}

// TestAFormat1HomeOpensWhole keeps the promise that a released home opens in
// every later release. Never make testdata/format-1 again to get it to pass.
//
// The folder holds no private key. Its log was signed with testSignerKey, and
// the owner's key is replaced as a lost one would be.
func TestAFormat1HomeOpensWhole(t *testing.T) {
	const saved, exported = "testdata/format-1/checkpoint", "testdata/format-1/export.jsonl"
	h := copyOf(t, "testdata/format-1")
	contains(t, h.ok("verify", "--checkpoint", saved), "ok: 15 entries")
	h.ok("verify", "--checkpoint", saved, exported)

	noError(t, writeFile(h.signerKeyFile(), formatSignerKey(testSignerKey()), os.Rename))
	h.ok("identity", "keygen", "owner")
	equal(t, "the export begins as it did", strings.HasPrefix(h.ok("export"), string(must(os.ReadFile(exported)))), true)
	for filter, want := range map[string]string{"--provider=GITHUB": "9 8", "--run=RUN_1": "9 8", "--connection=CAFÉ": "10",
		"--status=failure": "9", "--until=2026-06-15T08:00:01Z": "8 13", "--identity=build-bot": "11 10 9 8"} {
		equal(t, filter, column(h.entries(filter), "seq"), want)
	}
	contains(t, h.ok("identity", "list"), "build-bot  team       active", "retired    team       revoked")
	contains(t, h.ok("principal", "list"), "team   user")

	const sentBefore = `{"event":"note","event_id":"kept","n":1.50}`
	equal(t, "a retry", h.feed(sentBefore, "emit", "-").code, 0)
	equal(t, "stored once", column(h.entries("--event", "note"), "seq"), "12")
	h.ok("emit", "goes.on")
	h.ok("verify", "--checkpoint", saved)
}
