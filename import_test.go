package main

import (
	"crypto/sha256"
	"fmt"
	"strings"
	"testing"
	"time"
)

var importTestTime = time.Date(2026, 7, 1, 0, 0, 0, 0, time.UTC)

// importedText returns what a line's entry holds after its times, or why it has none.
func importedText(line string) string {
	d, err := draftImported(new(jsonParser), line, "admin")
	if err != nil {
		return err.Error()
	}
	return string(d.rest)
}

func TestDraftImported(t *testing.T) {
	const nobody = `"identity":"unknown","principal_id":"system",`
	const nulls = `"provider":null,"connection":null,"status":null,`
	const plain = `"event":"a","source":"internal",` + nobody + nulls
	for line, want := range map[string]string{
		`{"event":"a","identity":"","principal_id":null}`:                                      plain,
		`{"event":"auth.denied","identity":"Old Bot","principal_id":"p1","source":"External"}`: `"event":"auth.denied","source":"external","identity":"Old Bot","principal_id":"p1",` + nulls,
		`{"event":"proxy_deny","source":"x"}`:                                                  `"event":"proxy_deny","source":"external",` + nobody + nulls + `"meta_source":"x",`,
		`{"event":"signed in","event_id":17}`:                                                  `"event":"unknown","source":"internal",` + nobody + nulls + `"meta_event":"signed in","meta_event_id":17,`,
		`{"event":"a","status":200,"n":1.50}`:                                                  plain + `"meta_status":200,"n":1.50,`,
		`{"event":"a","identity":"x\u0000y"}`:                                                  plain + `"meta_identity":"x\u0000y",`,
		`{"event":"a","imported_by":"someone"}`:                                                plain + `"meta_imported_by":"someone",`,
		`{"event":"a","metadata":"text"}`:                                                      plain + `"metadata":"text",`,
		`{"metadata":{"n":2},"event":"a","n":1}`:                                               plain + `"n":1,"meta_n":2,`,
		`{"event":"a","Event":"b","Flow":1," x ":2}`:                                           plain + `"meta_Event":"b","Flow":1,"x":2,`,
		`{" EVENT ":"a","FLOW":1,"Source_Env":2,"userId":3}`:                                   plain + `"flow":1,"source_env":2,"userId":3,`,
		`{"seq":5,"received_at":"t","event":"a","metadata":{"n":1}}`:                           plain + `"meta_seq":5,"meta_received_at":"t","metadata":{"n":1},`,
	} {
		equal(t, line, importedText(line), want+`"imported_by":"admin"`)
	}
	for line, want := range map[string]string{
		`{"name":"a"}`:                         "it has no name",
		`{"event":{"event":"a"}}`:              "it has no name",
		`[]`:                                   "not a JSON object",
		`{"event":"a","timestamp":"1/2/2026"}`: "day and month could be swapped",
		`{"event":"a","x":"` + strings.Repeat("x", maxEntryBytes+maxHistoryBytes) + `"}`: "too long",
	} {
		contains(t, importedText(line), want)
	}
}

func TestImportRedactsEveryField(t *testing.T) {
	maker := newSecretMaker(1)
	for _, field := range []string{"event", "event_id", "identity", "principal_id", "source", "provider", "status", "imported_by", "note"} {
		for _, prefix := range []string{"ghp_", "password=", ""} {
			if prefix == "" && strings.HasPrefix(field, "event") {
				continue // a name or an id may look random
			}
			secret := maker.expand("‹a40›")
			got := importedText(`{"` + field + `":"` + prefix + secret + `","event":"a"}`)
			if contains(t, got, redacted); strings.Contains(got, secret) {
				t.Errorf("the secret is still in %s", got)
			}
		}
	}
}

func TestLongestEntryImportsWhole(t *testing.T) {
	const head, tail = `{"event":"a","note":"`, `","meta_seq":"mine"}`
	sender := attribution{actor: actor{"bot", "principal_3f9c0a1b2d4e"}}
	note := strings.Repeat("x", maxEntryBytes-len(must(newDraft(jsonOf(t, head+tail), sender)).rest))
	d := must(newDraft(jsonOf(t, head+note+tail), sender))
	for seq := range int64(3) {
		entry, _ := d.appendEntry(nil, seq+1, importTestTime)
		d = must(draftImported(new(jsonParser), string(entry), "admin"))
	}
	entry := jsonOf(t, "{"+string(d.rest)+"}")
	equal(t, "the note is whole", entry.get("note").text == note, true)
	for key, want := range map[string]string{"identity": "bot", "imported_by": "admin", "meta_imported_by": "admin",
		"meta_seq": "mine", "meta_meta_seq": "1", "meta_meta_meta_meta_seq": "3"} {
		equal(t, key, entry.get(key).text, want)
	}
}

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

func TestParseOldTime(t *testing.T) {
	for want, spellings := range map[string]string{
		"2026-04-28T21:14:02.000000Z": `2026-04-28T21:14:02Z|2026-04-28 23:14:02+02:00|2026-04-28t21:14:02|2026-04-28 21:14:02 UTC|` +
			`2026-04-28 23:14:02 +0200|2026-04-28 23:14:02 +0200 CEST|2026-04-29 02:44:02 UTC+5:30|2026/04/28 21:14:02|2026/4/28 9:14:02 PM|` +
			`28/04/2026 21:14:02|4/28/2026 9:14:02 pm|28.04.2026, 21:14:02|28 Apr 2026 21:14:02|April 28th, 2026 at 9:14:02 PM|` +
			`Tue, 28 Apr 2026 21:14:02 GMT|Tue, 28 Apr 2026 17:14:02 -0400|Tue Apr 28 21:14:02 UTC 2026|Tue Apr 28 21:14:02 2026|` +
			`Tue Apr 28 2026 23:14:02 GMT+0200 (Central European Summer Time)|28/Apr/2026:21:14:02 +0000|20260428T211402Z|20260428211402|` +
			`2026-04-28T23:14:02+02:00[Europe/Paris]|1777410842|1777410842000|1777410842000000|1777410842000000000|/Date(1777410842000)/`,
		"2026-04-28T21:14:02.118000Z": `2026-04-28 21:14:02,118|1777410842.118|28 April 2026 21:14:02.118|20260428T231402.118+0200`,
		"2026-04-28T00:14:00.000000Z": `2026-04-28T00:14|2026-04-28 00:14Z|4/28/2026 12:14 AM`,
		"2026-04-28T00:00:00.000000Z": `2026-04-28|20260428|28-Apr-2026`,
		"2026-05-05T12:00:00.000000Z": `05/05/2026 12:00|5.5.2026 12:00 PM`,

		errAmbiguousDate.Error(): `02/05/2026 18:20:00|5/2/2026|02.05.2026 18:20|02-05-2026`,
		errAmbiguousZone.Error(): `2026-04-28 21:14:02 CST|Tue Apr 28 21:14:02 IST 2026`,
		errOldTime.Error(): `|yesterday|true|NaN|46140.38|2026|28/04/26|2026-13-01|2026-02-30 10:00|31/31/2026|21:14:02|2026-04-28 25:00|` +
			`2026-04-28 13:00 PM|2026-04-28 21:14:02 or so|Apr May 28 2026|-1777410842`,
	} {
		for text := range strings.SplitSeq(spellings, "|") {
			moment, err := parseOldTime(text)
			got := formatTime(moment)
			if err != nil {
				got = err.Error()
			}
			equal(t, text, got, want)
		}
	}
}
