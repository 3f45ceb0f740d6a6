package main

// The dashboard in a real browser: entries that arrive, and a daemon that is slow or away.

import (
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"
)

// divert gives the requests whose URL has this part to handle, until restore is called.
func (v *dashboardVisit) divert(part string, handle http.HandlerFunc) (restore func()) {
	intercept := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if strings.Contains(r.RequestURI, part) {
			handle(w, r)
		} else {
			v.d.api.mux.ServeHTTP(w, r)
		}
	})
	v.intercept.Store(&intercept)
	return func() { v.intercept.Store(nil) }
}

func visitLive(t *testing.T, v *dashboardVisit) {
	postNumbered(v.d.testCaller, 80)
	v.signIn(v.d.testCaller, "event=n.*")
	v.d.post(`[{"event":"n.first"},{"event":"other"}]`)
	v.sees("#rows .event", "n.first n.0")
	v.sees("#totals", "81 entries")

	v.eval("scrollTo(0, 1200)")
	const inView = `document.elementFromPoint(800, 500).closest(".row").innerText + scrollY`
	v.sees("#rows .event", "n.50")
	before := v.eval(inView)
	v.d.post(`[{"event":"n.second"},{"event":"n.third"}]`)
	v.sees("#arrivals", "2 new entries")
	v.sees("#totals", "83 entries")
	equal(t, "what is being read", v.eval(inView), before)
	v.click("#arrivals")
	v.sees("#rows .event", "n.third n.second n.first n.0")

	v.click("#live")
	v.sees("#live", "Paused")
	v.d.post(`{"event":"n.paused"}`)
	v.click("#live")
	v.sees("#rows .event", "n.paused n.third")

	v.click("#rows .row")
	v.d.post(`{"event":"n.unseen"}`)
	v.sees("#arrivals", "1 new entry")
	v.sees("#entry-title", "n.paused")
}

func visitLateArrival(t *testing.T, v *dashboardVisit) {
	postNumbered(v.d.testCaller, 250)
	v.signIn(v.d.testCaller, "event=n.*")
	between := func(name, newer string) string {
		at := must(parseTime(v.d.entries("event=" + newer)[0].get("timestamp").text, time.UTC))
		return `{"event":"` + name + `","timestamp":"` + formatTime(at.Add(-time.Microsecond)) + `"}`
	}
	v.d.post(between("n.near", "n.1") + "\n" + between("n.far", "n.240") + "\n" + eventAgo("n.outside", 48*time.Hour, ""))
	v.sees("#rows .event", "n.0 n.1 n.near n.2")
	v.sees("#notices", "arrived late")
	v.click("#late-notice .button")
	v.sees("#entry-title", "n.far")
	v.click("#entry-close")
	v.until(`(scrollTo(0, 1e9), one("#grid").ariaRowCount)`, "253")
	v.eval("scrollTo(0, 1e9)")
	v.sees("#rows .event", "n.240 n.far n.241")
}

func visitFlood(t *testing.T, v *dashboardVisit) {
	v.signIn(v.d.testCaller, "event=n.*")
	// Too few at a time to be a flood, and in all more than the page keeps.
	for _, name := range strings.Fields("a b c d e f g") {
		v.d.post(strings.Repeat(`{"event":"n.`+name+`"}`+"\n", 450))
		v.sees("#rows .event", "n."+name)
	}
	const kept = `one("#rows").offsetHeight / one("#rows .row").offsetHeight`
	equal(t, "rows kept", v.eval(kept), "100")

	v.eval("scrollTo(0, 1200)")
	v.d.post(strings.Repeat(`{"event":"n.flood"}`+"\n", 1000))
	v.d.post(`{"event":"n.last"}`)
	v.sees("#arrivals", "Many new entries")
	v.click("#arrivals")
	v.sees("#rows .event", "n.last n.flood")
	equal(t, "rows kept after a flood", v.eval(kept), "100")
}

func visitHoursPass(t *testing.T, v *dashboardVisit) {
	v.d.advance(3 * time.Hour) // the daemon's clock counts, not the browser's
	v.divert("/api/", func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Date", v.d.now().UTC().Format(http.TimeFormat)) // net/http would take the real clock's
		v.d.api.mux.ServeHTTP(w, r)
	})
	v.d.post(eventAgo("n.before", 0, "") + `{"event":"n.early"}`)
	v.signIn(v.d.testCaller, "event=n.*&range=1h")
	v.lists("n.early")

	v.d.advance(2 * time.Hour)
	v.eval(`(real => Date.now = () => real() + 2 * 3600e3)(Date.now)`)
	v.d.post(`{"event":"n.later"}`)
	v.lists("n.later")
	v.sees("#list-end", "There are older entries")
}

func visitOutage(t *testing.T, v *dashboardVisit) {
	v.signIn(v.d.testCaller, "event=n.*")
	hangUp := func(http.ResponseWriter, *http.Request) { panic(http.ErrAbortHandler) }
	restore := v.divert("/api/", hangUp)
	v.d.post(`{"event":"n.1"}`) // ends the poll that is waiting
	v.sees("#live", "Offline")
	v.sees("#notices", "authsome daemon start")
	v.d.post(`{"event":"n.2"}`)
	restore()
	v.lists("n.2 n.1")
	v.sees("#live", "Live")
	equal(t, "notices", v.text("#notices"), "")

	v.divert("/api/", hangUp)
	v.click(`[data-range="1h"]`)
	v.sees("#list-end", "could not be loaded")
	v.sees("#timeline", "could not be loaded")
	v.lists("")
	restore()
	v.lists("n.2 n.1")
	v.sees("#totals", "2 entries")

	v.divert("/api/", hangUp)
	v.post("/refresh", driverArgs{})
	v.sees("#gate", "does not answer")
	restore()
	v.click("#gate button")
	v.lists("n.2 n.1")
}

func visitSlowAnswers(t *testing.T, v *dashboardVisit) {
	postWorkday(v.d.testCaller)
	restore := v.divert("/summary", func(_ http.ResponseWriter, r *http.Request) { <-r.Context().Done() })
	v.open(v.link(v.d.testCaller, "source=external"))
	v.lists("a.push a.chat b.leak")
	v.sees("#timeline", "Counting")
	restore()

	// These answers are complete, and so past cancelling, when the filter changes.
	v.eval(`(real => {
		window.held = [];
		window.fetch = async (target, options) => {
			const response = await real(target, options);
			if (!target.includes("status=failure")) return response;
			const text = await response.text();
			await new Promise(release => held.push(release));
			return new Response(text);
		};
	})(fetch)`)
	v.click("#only-failures")
	v.until("held.length", "2")
	v.click("#only-failures")
	v.lists("a.push a.chat b.leak")
	v.sees("#totals", "3 entries")
	v.eval("(held.forEach(release => release()), new Promise(resolve => setTimeout(resolve, 200)))")
	equal(t, "rows and total", v.text("#total-entries, #rows .event"), "3 entries a.push a.chat b.leak")
}

func visitDownloads(t *testing.T, v *dashboardVisit) {
	postWorkday(v.d.testCaller)
	folder := t.TempDir()
	v.devTools("Browser.setDownloadBehavior", driverArgs{"behavior": "allow", "downloadPath": folder})
	v.signIn(v.d.testCaller, "provider=github")
	download := func(format string) {
		v.click("#open-downloads")
		v.click(`[data-format="` + format + `"]`)
	}
	restore := v.divert("/export", func(w http.ResponseWriter, _ *http.Request) {
		w.Write([]byte(`{"seq":1}` + "\n"))
		http.NewResponseController(w).Flush()
		panic(http.ErrAbortHandler)
	})
	download("jsonl")
	v.sees("#notices", "broke off, so nothing was saved")
	restore()

	for format, target := range map[string]string{"jsonl": "export?event=a.push", "csv": "export?event=a.push&format=csv", "checkpoint": "checkpoint"} {
		download(format)
		var saved []byte
		eventually(t, "the "+format+" is saved", func() bool {
			for _, path := range must(filepath.Glob(filepath.Join(folder, "authsome-audit-*."+format))) {
				saved, _ = os.ReadFile(path)
			}
			return len(saved) > 0
		})
		equal(t, format, string(saved), v.d.expect(200, "GET", "/api/audit/"+target, ""))
	}
	equal(t, "files", len(must(os.ReadDir(folder))), 3)
}
