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
		`INSERT OR REPLACE INTO events (seq, entry) VALUES (1, '{}')`, `INSERT INTO events VALUES (0, '', 0, '{}')`} {
		_, err := db.Exec(change)
		contains(t, fmt.Sprint(err), "append-only")
	}
	var mode string
	var format, page int
	noError(t, db.QueryRow(`SELECT journal_mode, user_version, page_size FROM pragma_journal_mode, pragma_user_version, pragma_page_size`).Scan(&mode, &format, &page))
	equal(t, "mode, format and page size", fmt.Sprint(mode, " ", format, page), "wal 2 8192")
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
		"a newer format": {func(h home) { tamper(t, h, `PRAGMA user_version = 3`) }, "upgrade authsome"},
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
		_, err := openStore(d.home, time.Now, log.New(io.Discard, "", 0), func(int64) {})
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

func TestStatementsArePreparedOnce(t *testing.T) {
	d := startTestDaemon(t)
	d.entries("event=principal.created")
	kept := maps.Clone(d.store.readers.byText)
	d.entries("event=identity.claimed")
	equal(t, "the same statements serve other values", len(kept) > 0 && maps.Equal(kept, d.store.readers.byText), true)
}
