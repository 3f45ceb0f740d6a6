package main

import (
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
