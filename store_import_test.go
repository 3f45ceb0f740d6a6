package main

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
)

// makePythonDatabase makes the sample database, in WAL mode and with a table
// of users, and runs more on it.
func makePythonDatabase(t testing.TB, more string) string {
	path := filepath.Join(t.TempDir(), "authsome.db")
	db := must(openDatabase(path, "_pragma=journal_mode(wal)"))
	defer db.Close()
	must(db.Exec(importSample("authsome-0.7.sql") + `CREATE TABLE users AS SELECT 'a-stored-hash' AS hash;` + more))
	return path
}

func TestImportPythonDatabase(t *testing.T) {
	h, path := newTestHome(t), makePythonDatabase(t, "")
	before := string(must(os.ReadFile(path)))
	equal(t, "result", h.ok("import", path), "3 imported, 0 duplicates, 0 rejected\n")
	entries := h.entries("--until", "2026-07-01")
	equal(t, "events", column(entries, "event"), "proxy_deny provider.login_failed identity.claimed")
	equal(t, "times", column(entries, "timestamp"), "2026-06-15T08:07:19.500000Z 2026-06-15T08:01:30.000000Z 2026-06-15T08:00:00.123456Z")
	equal(t, "statuses", column(entries, "status"), " failure success")
	equal(t, "actor", column(entries[:1], "identity")+" "+column(entries[:1], "principal_id"), "brisk-boldly-neatly-0112 principal_8b7a6c5d4e3f")
	equal(t, "details", string(appendJSON(nil, objectValue(entryDetails(entries[0])...))),
		`{"host":"files.acme.example","meta_identity":"someone-else","reason":"no_match","created_at":"2026-06-15T08:07:20.000100+00:00"}`)
	equal(t, "piped", h.feed(before, "import", "-").stdout, "0 imported, 3 duplicates, 0 rejected\n")
	equal(t, "compressed", h.ok("import", writeImportFile(t, gzipped(before))), "0 imported, 3 duplicates, 0 rejected\n")
	equal(t, "unchanged", string(must(os.ReadFile(path))) == before, true)
	equal(t, "files beside it", len(must(os.ReadDir(filepath.Dir(path)))), 1)
	equal(t, "other tables", strings.Contains(h.ok("export"), "a-stored-hash"), false)
}

func TestImportOddRowsOfADatabaseInUse(t *testing.T) {
	h, path := newTestHome(t), makePythonDatabase(t, "DELETE FROM audit_events")
	db := must(openDatabase(path, "mode=rw"))
	defer db.Close()
	for i, payload := range []string{`{"ratio": NaN, "provider": "p", "timestamp": 1777367740, "metadata": 1}`, `{"torn`, `[]`, strings.Repeat("x", maxImportLine+1)} {
		must(db.Exec(`INSERT INTO audit_events VALUES (?, '2026-06-15T08:00:00Z', 'odd', 'internal', NULL, NULL, NULL, NULL, ?, 'then')`, i, payload))
	}
	contains(t, h.fails(1, "import", path), "1 imported, 0 duplicates, 3 rejected", "row 2: its payload_json", "row 3: its payload_json", "row 4: too long")
	contains(t, h.ok("log", "--json", "--event", "odd"), `"timestamp":"2026-06-15T08:00:00.000000Z"`,
		`"provider":null,"connection":null,"status":null,"ratio":"NaN","meta_provider":"p","meta_timestamp":1777367740,"metadata":1,`)
}
