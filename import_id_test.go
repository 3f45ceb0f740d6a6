package main

import (
	"crypto/sha256"
	"fmt"
	"testing"
)

func derivedID(line, importedBy string, equalBefore uint32) string {
	d := must(draftImported(new(jsonParser), line, importedBy))
	deriveID(&d, must(new(contentHasher).hash(&d)), equalBefore)
	return d.eventID
}

func TestDerivedID(t *testing.T) {
	const line = `{"timestamp":"2026-04-28T09:15:40Z","event":"get","at":{"a":1,"b":"é"},"password":"one"}`
	id := derivedID(line, "admin", 0)
	for _, same := range []string{
		`{"password":"another","at":{"b":"\u00e9","a":1},"event":"get","timestamp":"2026-04-28 11:15:40+02:00","status":null}`,
		`{"Timestamp":1777367740," EVENT":"get","aT ":{"a":1,"b":"é"},"password":"[redacted]"}`,
	} {
		equal(t, same, derivedID(same, "other-admin", 0), id)
	}
	seen := map[string]bool{id: true, derivedID(line, "admin", 1): true}
	for _, more := range []string{`"n":1`, `"n":"1"`, `"identity":"bot"`, `"principal_id":"p"`, `"source":"external"`} {
		seen[derivedID("{"+more+","+line[1:], "admin", 0)] = true
	}
	equal(t, "distinct ids", len(seen), 7)
	for i := range 20 {
		at := func(second int) string {
			return derivedID(fmt.Sprintf(`{"event":"a","timestamp":%d}`, 1777367740+second), "admin", 0)
		}
		equal(t, "ids sort by time", at(i) < at(i+1), true)
	}
}

// Logs hold these ids, so with others the next import would add their lines again.
func TestDerivedIDsNeverChange(t *testing.T) {
	const line = `{"timestamp": "2026-04-28T09:15:40+00:00", "event": "get", "provider": "github", "connection": "default", "field": "access_token"}`
	equal(t, "first", derivedID(line, "admin", 0), "audit_065081acc72700261f3c552b2137dd0b")
	equal(t, "second", derivedID(line, "admin", 1), "audit_065081acc727005fe731864047db07c6")
}

func TestEqualCounter(t *testing.T) {
	var counter equalCounter
	for round := range uint32(3) {
		for i := range 20_000 {
			if got := counter.next(sha256.Sum256(fmt.Append(nil, i))); got != round {
				t.Fatalf("record %d counts %d in round %d", i, got, round)
			}
		}
	}
	for i := range uint32(70_000) {
		if got := counter.next(digest{}); got != i {
			t.Fatalf("equal record %d counts %d", i, got)
		}
	}
}
