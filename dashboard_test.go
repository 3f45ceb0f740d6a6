package main

// The dashboard in a real browser: signing in, and finding entries.

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/url"
	"os"
	"path/filepath"
	"regexp"
	"runtime"
	"strings"
	"sync/atomic"
	"testing"
	"time"
)

// A dashboardVisit is a tab and a daemon of its own, with a way to get between them.
type dashboardVisit struct {
	*browser
	d         *testDaemon
	origin    string
	requests  atomic.Int64                     // to the API
	intercept atomic.Pointer[http.HandlerFunc] // takes the daemon's place, if set
}

func TestDashboardInBrowser(t *testing.T) {
	b := startBrowser(t)
	for name, test := range map[string]func(*testing.T, *dashboardVisit){
		"command": visitByCommand, "sign-in": visitSignIn, "new link": visitNewLink, "ended": visitEnded, "scope": visitScope,
		"two clicks": visitTwoClicks, "filters": visitFilters, "timeline": visitTimeline, "old entries": visitOldEntries,
		"paging": visitPaging, "stored text": visitStoredText, "keyboard": visitKeyboard, "looks": visitLooks,
		"live": visitLive, "late arrival": visitLateArrival, "flood": visitFlood, "hours pass": visitHoursPass, "outage": visitOutage,
		"slow answers": visitSlowAnswers, "downloads": visitDownloads,
	} {
		t.Run(name, func(t *testing.T) {
			v := &dashboardVisit{d: startTestDaemon(t)}
			server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				if r.URL.Path != dashboardPath {
					v.requests.Add(1)
				}
				if intercept := v.intercept.Load(); intercept != nil {
					(*intercept)(w, r)
				} else {
					v.d.api.mux.ServeHTTP(w, r)
				}
			}))
			t.Cleanup(func() {
				server.CloseClientConnections()
				server.Close()
			})
			v.browser, v.origin = b.tab(t), server.URL
			v.devTools("Storage.clearDataForOrigin", driverArgs{"origin": v.origin, "storageTypes": "local_storage"})
			test(t, v)
		})
	}
}

func (v *dashboardVisit) link(c *testCaller, query string) string {
	return v.origin + dashboardPath + strings.TrimSuffix("?"+query, "?") + "#code=" + signInCodeOf(c)
}

// signIn waits until the list and the summary are drawn.
func (v *dashboardVisit) signIn(c *testCaller, query string) {
	v.t.Helper()
	v.open(v.link(c, query))
	v.sees("#identity", c.signer.handle)
	v.until(`one("#grid").ariaBusy + /\d/.test(one("#total-entries").innerText)`, "falsetrue")
}

func (v *dashboardVisit) query() string { return v.eval("decodeURIComponent(location.search)") }

func (v *dashboardVisit) token() *testCaller {
	return v.d.using("Bearer " + v.eval(`JSON.parse(localStorage["authsome.session"]).token`))
}

// eventAgo returns an event's line. more is further members, each after a comma.
func eventAgo(name string, ago time.Duration, more string) string {
	return fmt.Sprintf(`{"event":%q,"timestamp":%q%s}`+"\n", name, formatTime(time.Now().Add(-ago)), more)
}

// postNumbered posts n.0, n.1 and so on, each a second older than the one before.
func postNumbered(c *testCaller, count int) {
	start := time.Now().Add(-time.Minute)
	for first := 0; first < count; first += 1000 {
		var events strings.Builder
		for i := first; i < min(first+1000, count); i++ {
			fmt.Fprintf(&events, `{"event":"n.%d","timestamp":%q}`+"\n", i, formatTime(start.Add(-time.Duration(i)*time.Second)))
		}
		c.post(events.String())
	}
}

func postWorkday(c *testCaller) {
	c.post(eventAgo("a.push", 10*time.Minute, `,"provider":"github","connection":"GITHUB_TOKEN","status":"success","run_id":"one","method":"PUT","host":"api.github.com","path":"/x"`) +
		eventAgo("a.chat", 20*time.Minute, `,"provider":"openai","connection":"OPENAI_KEY","status":"failure","run_id":"two","error":"Quota & more"`) +
		eventAgo("b.leak", 3*time.Hour, `,"provider":"paste.example","connection":"GITHUB_TOKEN","status":"failure","run_id":"one"`) +
		eventAgo("b.old", 72*time.Hour, `,"provider":"github","status":"success"`))
}

func visitByCommand(t *testing.T, v *dashboardVisit) {
	h := homeWithOpener(t, "")
	h.ok("dashboard")
	v.open((&url.URL{Scheme: "file", Path: h.path(signInFile)}).String())
	v.until("location.href", h.daemon().URL+"/audit")
	v.sees("#account", "owner · admin Everyone’s entries")
	v.sees("#list-end", "authsome run -- claude")
	h.ok("emit", "first.call")
	v.sees("#rows", "first.call")
	v.sees("#list-end", "That is all for the last 24 hours.")
	v.open("about:blank")
}

func visitSignIn(t *testing.T, v *dashboardVisit) {
	v.open(v.origin + dashboardPath)
	v.sees("#gate", "authsome dashboard")
	v.post("/refresh", driverArgs{})
	v.sees("#gate", "To sign in")
	equal(t, "requests while signed out", v.requests.Load(), 0)

	link := v.link(v.d.testCaller, "")
	v.open(link)
	v.sees("#rows", "auth.token_created")
	equal(t, "address and cookies", v.eval("location.href + document.cookie"), v.origin+"/audit")
	v.post("/refresh", driverArgs{})
	v.sees("#rows", "auth.token_created")

	token := v.token()
	v.click("#live")
	v.click("#sign-out")
	v.sees("#gate", "You are signed out")
	eventually(t, "the token has ended", func() bool { return len(v.d.entries("event=auth.token_ended")) == 1 })
	equal(t, "what is left", v.eval(`[localStorage.length, one("#app").textContent.includes("auth.token_created")]`), "0,false")
	equal(t, "refusals", len(v.d.entries("event=auth.denied")), 0)
	token.expect(401, "GET", "/api/whoami", "")

	v.open(link)
	v.sees("#gate", "This link was used or has expired")
	equal(t, "fragment", v.eval("location.hash"), "")
}

func visitNewLink(t *testing.T, v *dashboardVisit) {
	v.d.post(`{"event":"owners.own"}`)
	v.signIn(v.d.testCaller, "")
	v.eval("window.sameDocument = true")
	link := v.link(v.d.add("red", roleUser), "")
	v.open(link)
	v.sees("#account", "red · user Only your entries")
	v.sees("#rows", "auth.token_created")
	equal(t, "state", v.eval(`[window.sameDocument, location.hash, one("#app").textContent.includes("owners.own")]`), "true,,false")
	eventually(t, "the replaced token has ended", func() bool { return column(v.d.entries("event=auth.token_ended"), "identity") == ownerName })

	v.open(link)
	v.sees("#notices", "You are still signed in as red")

	t.Run("another tab", func(t *testing.T) {
		other := v.tab(t)
		other.open(v.origin + dashboardPath)
		other.click("#sign-out")
		other.sees("#gate", "signed out")
	})
	v.sees("#gate", "authsome dashboard")
}

func visitEnded(t *testing.T, v *dashboardVisit) {
	v.signIn(v.d.testCaller, "live=off")
	v.eval(`(real => Date.now = () => real() + 12 * 3600e3)(Date.now)`)
	before := v.requests.Load()
	v.sees("#gate", "Your sign-in has expired")
	equal(t, "requests after the expiry", v.requests.Load(), before)

	v.signIn(v.d.add("red", roleUser), "")
	v.d.expect(200, "DELETE", "/api/identities/red", "")
	v.sees("#gate", "Your sign-in has ended")
	v.sees("#gate", "authsome dashboard")
}

func visitScope(t *testing.T, v *dashboardVisit) {
	red, blue := v.d.add("red", roleUser), v.d.add("blue", roleUser)
	red.post(`{"event":"x.red","provider":"reds"}`)
	blue.post(`{"event":"x.blue","provider":"blues"}`)
	v.signIn(red, "identity=blue")
	v.sees("#list-end", "Nothing matches")
	v.open(v.origin + "/audit?event=x.*")
	v.lists("x.red")
	v.sees("#tops", "reds")
	blue.post(`{"event":"x.blue2"}`)
	red.post(`{"event":"x.red2"}`)
	v.lists("x.red2 x.red")
	equal(t, "a trace of another", strings.Contains(v.text("body"), "blue"), false)

	v.d.expect(200, "PUT", "/api/principals/red/role", `{"role":"admin"}`)
	red.post(`{"event":"x.red3"}`)
	v.sees("#scope", "Everyone’s entries")
	v.lists("x.red3 x.red2 x.blue2 x.blue x.red")
}

func visitTwoClicks(t *testing.T, v *dashboardVisit) {
	postWorkday(v.d.testCaller)
	v.signIn(v.d.testCaller, "")
	v.click(`[data-range="1h"]`)
	v.click("#only-failures")
	v.lists("a.chat")
	v.sees("#totals", "1 entry 1 failed (100%)")
	equal(t, "address", v.query(), "?range=1h&status=failure")

	v.open(v.origin + dashboardPath)
	v.click(`[data-key="connection GITHUB_TOKEN"]`)
	v.lists("a.push b.leak")
	v.sees("#top-provider", "Providers 2")
	v.sees("#top-provider", "paste.example")
	v.sees("#rows", "PUT api.github.com/x")
}

func visitFilters(t *testing.T, v *dashboardVisit) {
	postWorkday(v.d.testCaller)
	v.signIn(v.d.testCaller, "source=external")
	v.lists("a.push a.chat b.leak")
	v.press("/quota")
	v.lists("a.chat")
	v.press(" & m" + browserEnter)
	v.until("location.search", "?source=external&q=quota+%26+m")
	v.post("/back", driverArgs{})
	v.lists("a.push a.chat b.leak")
	equal(t, "search box", v.eval(`one("#search").value`), "")

	v.click("#open-filters")
	v.press("b.*" + browserEnter)
	v.lists("b.leak")
	v.click(`[data-range="7d"]`)
	v.lists("b.leak b.old")
	v.post("/refresh", driverArgs{})
	v.lists("b.leak b.old")
	v.click(`.chip[data-key="event"]`)
	v.lists("a.push a.chat b.leak b.old")
	v.click("#rows .row")
	v.click(`[data-filter="run_id"]`)
	v.lists("a.push b.leak")

	v.open(v.origin + "/audit?from=soon")
	v.sees("#list-end", "parameter from is not a time")
	v.click("#list-end button")
	v.sees("#rows", "a.push")
}

func visitTimeline(t *testing.T, v *dashboardVisit) {
	for _, at := range []string{"00:10", "08:00", "08:14", "08:15", "20:00"} {
		v.d.post(`{"event":"at.` + at + `","status":"failure","timestamp":"2020-03-04T` + at + `:00Z"}`)
	}
	v.signIn(v.d.testCaller, "from=2020-03-04&to=2020-03-05")
	v.sees("#rows .time", "2020-03-05 01:30:00")
	v.sees("#span", "UTC+5:30 · one bar per 15 minutes")
	v.click("#zone-utc")
	v.sees("#rows .time", "2020-03-04 20:00:00")
	equal(t, "bars with a failure", v.eval(`all("#bars .failed").map(part => part.parentNode.dataset.index)`), "0,32,33,80")

	v.click(`#bars [data-index="32"]`)
	v.lists("at.08:14 at.08:00")
	v.sees("#chips", "Mar 4, 2020 08:00 – 08:15")
	v.post("/back", driverArgs{})
	v.sees("#totals", "5 entries")
	v.drag(`#bars [data-index="80"]`, `#bars [data-index="33"]`)
	v.lists("at.20:00 at.08:15")

	v.click("#zone-local")
	v.click("#custom-range")
	equal(t, "the form", v.eval(`all("#range-form input").map(input => input.value)`), "2020-03-04T13:45,2020-03-05T01:45")
	v.eval(`one("#range-form [name=from]").value = "2020-03-04T13:44"`)
	v.click("#range-form button")
	v.lists("at.20:00 at.08:15 at.08:14")
}

func visitOldEntries(t *testing.T, v *dashboardVisit) {
	v.d.post(`{"event":"long.ago","provider":"github","timestamp":"2020-03-04T00:00:00Z"}`)
	v.signIn(v.d.testCaller, "")
	v.sees("#list-end", "There are older entries")
	v.sees("#list-end", "Mar 4, 2020 05:30:00")
	v.click("#list-end button")
	v.sees("#rows", "long.ago")

	v.open(v.origin + "/audit?provider=github")
	v.sees("#list-end", "Nothing matches in the last 24 hours There are older entries")
	v.click("#list-end .primary")
	v.lists("long.ago")
}

func visitPaging(t *testing.T, v *dashboardVisit) {
	const count = 2050
	postNumbered(v.d.testCaller, count)
	v.signIn(v.d.testCaller, "event=n.*")
	equal(t, "height before scrolling", v.eval(`one("#rows").offsetHeight / one("#rows .row").offsetHeight`), "100")
	v.until(`(scrollTo(0, 1e9), one("#grid").ariaRowCount)`, fmt.Sprint(count+1))
	v.sees("#list-end", "That is all")
	for _, place := range []int{count - 1, 1000, 99} {
		v.eval(fmt.Sprintf(`scrollTo(0, scrollY + one("#rows").getBoundingClientRect().top + %d * one("#rows .row").offsetHeight - 400)`, place))
		v.sees("#rows .event", fmt.Sprintf("n.%d n.%d", place-1, place))
		equal(t, "rows are few, and each in its place", v.eval(`all("#rows .row").length < 70 &&
			all("#rows .row").every(row => row.querySelector(".event").innerText === "n." + row.offsetTop / row.offsetHeight)`), "true")
	}
}

func visitStoredText(t *testing.T, v *dashboardVisit) {
	const markup = `<img src=x onerror=window.ran=1></script>`
	v.d.post(strings.ReplaceAll(`{"event":"odd","provider":"M\u202eevil","connection":"M","status":"M","run_id":"M","method":"M","host":"M","path":"M",
		"M":"M","__proto__":{"polluted":"M"},"constructor":"c","2":"two","1":"one","big":12345678901234567890123,"price":1.50,"tiny":1E-400,
		"nested":{"a":[9007199254740993,{},[],"]},\\\""]},"empty":"","hidden\u200b":"a\u0000b\nc\u001b[31m\u2066"}`, "M", markup))
	v.signIn(v.d.testCaller, "event=odd&q="+url.QueryEscape(markup))
	v.sees("#rows .provider", markup+`\u202eevil`)
	v.sees("#top-provider", markup+`\u202eevil`)
	v.sees("#chips", markup)
	v.click("#top-provider button")
	v.sees("#chips", "provider "+markup+`\u202eevil`)
	v.lists("odd")
	v.click("#rows .row")
	v.sees("#entry", `__proto__ { "polluted": "`+markup+`" } constructor c 2 two 1 one big 12345678901234567890123 price 1.50 tiny 1E-400 `+
		`nested { "a": [ 9007199254740993, {}, [], "]},\\\"" ] } empty "" hidden\u200b a\u0000b\n c\u001b[31m\u2066`)
	equal(t, "harm", v.eval(`[window.ran, {}.polluted, all("img").length, /[\u202e\u2066\u200b\0]/.test(document.body.textContent + document.title)]`), ",,0,false")

	v.devTools("Browser.grantPermissions", driverArgs{"origin": v.origin, "permissions": []string{"clipboardReadWrite", "clipboardSanitizedWrite"}})
	v.click("#entry-copy")
	v.sees("#entry", "Copied")
	equal(t, "clipboard", v.eval("navigator.clipboard.readText()")+"\n", v.d.expect(200, "GET", "/api/audit/export?event=odd", ""))
}

func visitKeyboard(t *testing.T, v *dashboardVisit) {
	postNumbered(v.d.testCaller, 150)
	v.signIn(v.d.testCaller, "event=n.*")
	focused := `document.activeElement.querySelector(".event")?.innerText`
	v.press(browserTab + browserEnter + browserDown + "j" + browserEnter)
	v.sees("#entry-title", "n.2")
	v.press("k")
	v.sees("#entry-title", "n.1")
	v.press(browserEscape)
	v.until(focused, "n.1")
	v.press(browserEnd)
	v.until(`one("#grid").ariaRowCount`, "151")
	v.press(browserEnd)
	v.until(focused, "n.149")

	v.press("/")
	for i := 0; v.eval(`document.activeElement.parentNode.id`) != "bars"; i++ {
		if v.press(browserTab); i == 20 {
			t.Fatal("Tab does not reach the timeline")
		}
	}
	v.press(browserLeft)
	v.sees("#tip", "entr")
	v.press(browserEnter)
	v.sees("#chips", "time")
}

// lowContrast lists visible text that falls short of WCAG's 4.5 to 1.
const lowContrast = `all("body *").filter(e => e.checkVisibility() && [...e.childNodes].some(n => n.nodeType === 3 && n.data.trim())).filter(e => {
	const light = color => color.match(/[\d.]+/g).slice(0, 3).map(c => (c /= 255) <= .04045 ? c / 12.92 : ((c + .055) / 1.055) ** 2.4)
		.reduce((sum, c, i) => sum + c * [.2126, .7152, .0722][i], .05);
	let under = e;
	while (getComputedStyle(under).backgroundColor === "rgba(0, 0, 0, 0)") under = under.parentElement;
	const ratio = light(getComputedStyle(e).color) / light(getComputedStyle(under).backgroundColor);
	return Math.max(ratio, 1 / ratio) < 4.5;
}).map(e => e.textContent)`

func visitLooks(t *testing.T, v *dashboardVisit) {
	postWorkday(v.d.testCaller)
	long := strings.Repeat("wide ", 40)
	v.d.post(`{"event":"long","provider":"` + long + `","connection":"\u0007` + long + `","status":"` + long + `","` + long + `":"` + long + `"}`)
	v.signIn(v.d.testCaller, "source=external")
	for _, width := range []int{1440, 1024, 768, 320} {
		for _, theme := range []string{"light", "dark"} {
			v.look(width, 800, theme)
			v.until(`document.documentElement.scrollWidth <= `+fmt.Sprint(width), "true")
			equal(t, fmt.Sprint("low contrast at ", width, " in ", theme), v.eval(lowContrast), "")
		}
	}
	v.click("#rows .row")
	equal(t, "the entry's overflow", v.eval(`one("#entry-body").scrollWidth - one("#entry-body").clientWidth`), "0")
	equal(t, "low contrast in the entry", v.eval(lowContrast), "")
	equal(t, "controls with no name", v.eval(`all("button, input").filter(e => e.checkVisibility() &&
		!(e.ariaLabel || e.textContent.trim() || e.labels.length)).map(e => e.outerHTML)`), "")
}

// The dashboard in a real browser: entries that arrive, and a daemon that is slow or away.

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

// The page's route and the command that opens it.

func TestDashboardPageIsLockedDown(t *testing.T) {
	d := startTestDaemon(t)
	page := exchange(must(http.NewRequest("GET", d.url+"/audit", nil)))
	equal(t, "status", page.status, 200)
	equal(t, "type", page.header.Get("Content-Type"), "text/html; charset=utf-8")
	policy := page.header.Get("Content-Security-Policy")
	contains(t, policy, "default-src 'none'", "script-src 'sha256-", "style-src 'sha256-", "connect-src 'self';", "frame-ancestors 'none'", "trusted-types 'none'")
	equal(t, "unsafe sources", strings.Contains(policy, "unsafe"), false)
	equal(t, "policy with CRLF", dashboardPolicy(strings.ReplaceAll(strings.ReplaceAll(dashboardPage, "\r", ""), "\n", "\r\n")), policy)
	for _, url := range regexp.MustCompile(`\w+://[^'"]*`).FindAllString(page.body, -1) {
		equal(t, "a URL in the page", url, "http://www.w3.org/2000/svg")
	}

	root := httptest.NewRecorder()
	d.api.mux.ServeHTTP(root, httptest.NewRequest("GET", "http://localhost/", nil))
	equal(t, "status of /", root.Code, 302)
	equal(t, "where / leads", root.Header().Get("Location"), "./audit")
	d.expect(405, "POST", "/", "")
	d.expect(404, "GET", "/elsewhere", "")
	equal(t, "refusals", len(d.entries("event=auth.denied")), 0)
}

// homeWithOpener returns a home whose browser opener is a shell script.
func homeWithOpener(t *testing.T, script string) *testHome {
	if runtime.GOOS == "windows" {
		t.Skip("the opener's stand-in is a shell script")
	}
	bin := t.TempDir()
	for _, name := range []string{"xdg-open", "open"} {
		noError(t, os.WriteFile(filepath.Join(bin, name), []byte("#!/bin/sh\n"+script+"\n"), 0o700))
	}
	return newTestHome(t).with("PATH="+bin, "DISPLAY=:99")
}

func TestDashboardCommand(t *testing.T) {
	h := homeWithOpener(t, `echo noise; echo "$@" > "$HOME/opened"`)
	opened := filepath.Join(string(h.home), "opened")
	o := h.run("dashboard", "--no-open")
	code, ok := strings.CutPrefix(o.stdout, h.daemon().URL+"/audit#code=")
	equal(t, "a link alone", ok && o.stderr == "" && o.code == 0, true)
	equal(t, "its code", spendSignInCode(h.caller(ownerName), strings.TrimSuffix(code, "\n")).status, 200)
	contains(t, jsonOf(t, h.ok("dashboard", "--no-open", "--json")).get("url").text, "/audit#code=")
	equal(t, "opened anyway", exists(opened), false)

	link := strings.TrimSuffix(h.ok("dashboard"), "\n")
	eventually(t, "the opener has run", func() bool {
		arguments, _ := os.ReadFile(opened)
		return string(arguments) == h.path(signInFile)+"\n"
	})
	equal(t, "the file's mode", must(os.Stat(h.path(signInFile))).Mode(), 0o600)
	contains(t, string(must(os.ReadFile(h.path(signInFile)))), `"0;url=`+link+`"`)
	contains(t, h.fails(2, "dashboard", "--as", "nobody"), "not known here")
}

func TestDashboardCommandWithoutBrowser(t *testing.T) {
	h := homeWithOpener(t, "exit 3")
	homes := map[string]*testHome{"exit status 3": h, "not found": h.with("PATH=")}
	if runtime.GOOS != "darwin" {
		homes["no display"] = h.with("DISPLAY=")
	}
	for why, h := range homes {
		o := h.run("dashboard")
		equal(t, "exit code", o.code, 0)
		contains(t, o.stdout, "/audit#code=")
		contains(t, o.stderr, why, "Open the link yourself")
	}
}
