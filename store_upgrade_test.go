package main

import (
	"os"
	"strings"
	"testing"
)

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

func TestVerifyCoversFormat1sColumns(t *testing.T) {
	for script, says := range map[string]string{
		`UPDATE events SET timestamp = 0 WHERE seq = 9`:                            "seq 9: the entry disagrees with its column timestamp",
		`UPDATE events SET timestamp = CAST(timestamp AS BLOB) WHERE seq = 9`:      "column timestamp",
		`UPDATE events SET run = 0 WHERE seq = 9`:                                  "column run",
		`UPDATE events SET label = 1 WHERE seq = 9`:                                "seq 9: the entry disagrees with its column label",
		`UPDATE labels SET principal_id = 'x' WHERE status = 'failure'`:            "seq 9: the entry disagrees with its column label (principal_id)",
		`UPDATE labels SET status = CAST(status AS BLOB) WHERE status = 'failure'`: "label (status)",
		`DELETE FROM labels WHERE status = 'failure'`:                              "seq 9",
		`DROP INDEX events_by_time; CREATE INDEX events_by_time  ON events (timestamp) WHERE seq != 10; PRAGMA writable_schema = on;
		 UPDATE sqlite_schema SET sql = replace(sql, ' WHERE seq != 10', '')`: "events_by_time",
	} {
		h := copyOf(t, "testdata/format-1")
		tamper(t, h.home, script)
		contains(t, script+"\n"+h.fails(3, "verify"), says)
	}
}

// releasedHome returns a stopped home that the first release has filled with calls, and a checkpoint of it.
func releasedHome(t *testing.T, h *testHome, calls int) (saved string) {
	old := h.released()
	old.feed(strings.Repeat(`{"event":"proxy.request","host":"old.example","connection":"KEY","other_connections":["ALIAS"],"run_id":"r"}`, calls), "emit", "-")
	saved = savedAs(t, old.ok("checkpoint"))
	old.ok("daemon", "stop")
	return saved
}

func TestAnUpgradeSurvivesKills(t *testing.T) {
	h := newTestHome(t)
	saved := releasedHome(t, h, 34_000)
	tamper(t, h.home, `CREATE TABLE notes (text); INSERT INTO notes VALUES ('mine'); CREATE VIEW calls AS SELECT entry FROM events; CREATE INDEX gone ON events (run)`)
	h.released().ok("emit", "only.in.the.wal")
	h.released().kill()
	for _, reached := range []int64{0, 10_000} {
		daemon, _, _ := h.background("daemon", "serve")
		eventually(t, "the upgrade is under way", func() bool {
			d, _, _ := findDaemon(h.home)
			return d.URL != "" || exists(h.database()+".new") && d.Migrated >= reached
		})
		daemon.Process.Kill()
		daemon.Wait()
		h.ok("verify", "--checkpoint", saved)
	}
	contains(t, h.caller(ownerName).expect(200, "GET", "/api/audit/keys?connection=alias&from=2020-01-01", ""), `"connection":"ALIAS","host":"old.example","calls":34000,`)
	contains(t, h.ok("verify", "--checkpoint", saved), "ok: 34003 entries")
	var kept string
	noError(t, openAsOutsider(t, h.home).QueryRow(`SELECT text || (SELECT count(*) FROM calls) FROM notes`).Scan(&kept))
	equal(t, "what the user had added", kept, "mine34003")
	equal(t, "the unfinished file", exists(h.database()+".new"), false)
	equal(t, "mode", must(os.Stat(h.database())).Mode().Perm(), 0o600)
}

func TestAnUpgradeMakesNoDamageGood(t *testing.T) {
	h := newTestHome(t)
	releasedHome(t, h, 20)
	tamper(t, h.home, `DELETE FROM events WHERE seq = 10; UPDATE events SET entry = 'x' WHERE seq = 12`)
	h.ok("emit", "e")
	contains(t, h.fails(3, "verify"), "seq 10: missing", "seq 12: the entry was edited")
}

func TestTheFirstReleaseWorksAsAClient(t *testing.T) {
	h := newTestHome(t)
	url := h.daemon().URL
	for _, old := range []*testHome{h.released(), h.released().with("AUTHSOME_BASE_URL=" + url)} {
		for _, command := range []string{"emit e provider=p", "run -- true", "whoami", "token", "identity list", "principal list", "checkpoint",
			"import testdata/import/audit-0.3.log", "dashboard --no-open", "daemon status"} {
			old.ok(strings.Fields(command)...)
		}
		for _, command := range []string{"log --json", "log --provider p --since 1h", "log --search owner -n 3", "export --event e", "export --event e --format csv"} {
			equal(t, command, old.ok(strings.Fields(command)...), h.ok(strings.Fields(command)...))
		}
		old.ok("verify", "--checkpoint", savedAs(t, old.ok("checkpoint")), savedAs(t, old.ok("export")))
	}
}

// TestAFormat2HomeOpensWhole is as the test for format 1. This home has every
// table filled, one archive that is there, and one that was carried away.
func TestAFormat2HomeOpensWhole(t *testing.T) {
	const saved, exported = "testdata/format-2/checkpoint", "testdata/format-2/export.jsonl.gz"
	h := copyOf(t, "testdata/format-2")
	contains(t, h.ok("verify", "--checkpoint", saved), "ok: 435 entries", "not checked: seq 1 to 32400")

	noError(t, writeFile(h.signerKeyFile(), formatSignerKey(testSignerKey()), os.Rename))
	h.ok("identity", "keygen", "owner")
	equal(t, "the export begins as it did", strings.HasPrefix(h.ok("export"), unpacked(t, exported)), true)
	for filter, want := range map[string]string{"--host=*.TEST": "32831 32502", "--connection=alias": "32831 32502", "--code=4xx": "32502"} {
		equal(t, filter, column(h.entries(filter), "seq"), want)
	}
	hosts := itemsOf(jsonOf(t, h.ok("hosts", "--run", "run_2", "--json")).get("hosts"))
	equal(t, "new", column(hosts, "host")+" "+column(hosts, "new"), "paste.test api.example true false")
	contains(t, h.ok("identity", "list"), "build-bot  team       active", "retired    team       revoked")
	h.ok("archive", "--before", "now")
	h.ok("verify", "--checkpoint", saved)
}
