package main

import (
	"bytes"
	"strings"
	"testing"
)

// earlierDraft is the draft of a record under a filter that left these details of it.
func earlierDraft(record, details string) draft {
	d := must(draftImported(new(jsonParser), strings.Replace(record, "…", `"details":0`, 1), ownerName))
	d.rest = bytes.Replace(d.rest, []byte(`"details":0`), []byte(details), 1)
	return d
}

func TestARetrySpansAChangeOfTheFilter(t *testing.T) {
	d := startTestDaemon(t)
	event := func(id, command string) string {
		return `{"event":"e","event_id":"` + id + `","command":"` + command + `"}`
	}
	for id, stored := range map[string]string{"leak": "mysql -pswordfish", "loss": "grep 'token:'[redacted]"} {
		drafts, _, err := draftBody(event(id, "COMMAND"), actor{ownerName, "p"})
		noError(t, err)
		drafts[0].rest = bytes.Replace(drafts[0].rest, []byte("COMMAND"), []byte(stored), 1)
		noError(t, d.store.submit(&writeJob{by: systemAuthor, drafts: drafts}))
	}
	d.expect(409, "POST", "/audit/events", event("loss", "grep 'token:' a")) // this daemon's filter has not changed
	d.stop()
	d = startTestDaemonAt(t, d.home)
	d.post(event("leak", "mysql -pswordfish") + event("loss", "grep 'token:' a"))
	d.expect(409, "POST", "/audit/events", event("loss", "rm 'token:' a"))
	equal(t, "entries", len(d.entries("event=e")), 2)
}

func TestAnImportSpansAChangeOfTheFilter(t *testing.T) {
	for _, when := range []string{`"timestamp":"2026-04-28T09:15:40Z",`, `"timestamp":"2126-04-28T09:15:40Z",`, ""} {
		d, record := startTestDaemon(t), `{`+when+`"event":"old",…}`
		var drafts []draft
		var file string
		var counter equalCounter
		add := func(sent string) { file += strings.Replace(record, "…", sent, 1) + "\n" }
		for _, line := range [][2]string{
			{`"path":"/files/one"`, `"path":"/files/[redacted]"`},
			{`"c":"mysql -pone"`, `"c":"mysql -pone"`},
			{`"path":"/files/two"`, `"path":"/files/[redacted]"`},
			{`"c":"mysql -ptwo"`, `"c":"mysql -ptwo"`},
			{`"c":"token=one"`, `"c":"token=[redacted]"`},
		} {
			add(line[0])
			earlier := earlierDraft(record, line[1])
			content := must(new(contentHasher).hash(&earlier))
			deriveID(&earlier, content, counter.next(content))
			drafts = append(drafts, earlier)
		}
		noError(t, d.store.submit(&writeJob{by: systemAuthor, drafts: drafts}))
		imports := func(want string) {
			t.Helper()
			d.stop()
			d = startTestDaemonAt(t, d.home)
			contains(t, d.expect(200, "POST", importRoute, file), want)
		}
		imports(`"imported":0,"duplicates":5`)
		// Each of these resembles an entry that another line stands for.
		add(`"path":"/files/three"`)
		add(`"c":"mysql -pthree"`)
		add(`"c":"token=null"`)
		imports(`"imported":3,"duplicates":5`)
		imports(`"imported":0,"duplicates":8`)
	}
}
