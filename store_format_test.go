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
