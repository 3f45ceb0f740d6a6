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
	contains(t, h.ok("verify", "--checkpoint", saved), "ok: 16 entries")
	h.ok("verify", "--checkpoint", saved, exported)

	noError(t, writeFile(h.signerKeyFile(), formatSignerKey(testSignerKey()), os.Rename))
	h.ok("identity", "keygen", "owner")
	equal(t, "the export begins as it did", strings.HasPrefix(h.ok("export"), string(must(os.ReadFile(exported)))), true)
	for filter, want := range map[string]string{"--provider=GITHUB": "10 9", "--run=RUN_1": "10 9", "--connection=CAFÉ": "11",
		"--status=failure": "10", "--until=2026-06-15T08:00:01Z": "9 14", "--identity=build-bot": "12 11 10 9"} {
		equal(t, filter, column(h.entries(filter), "seq"), want)
	}
	contains(t, h.ok("identity", "list"), "build-bot  team       active", "retired    team       revoked")
	contains(t, h.ok("principal", "list"), "team   user")

	const sentBefore = `{"event":"note","event_id":"kept","n":1.50}`
	equal(t, "a retry", h.feed(sentBefore, "emit", "-").code, 0)
	equal(t, "stored once", column(h.entries("--event", "note"), "seq"), "13")
	h.ok("emit", "goes.on")
	h.ok("verify", "--checkpoint", saved)
}
