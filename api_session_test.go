package main

import (
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"
)

func signInCodeOf(c *testCaller) string {
	c.t.Helper()
	return jsonOf(c.t, c.expect(200, "POST", "/api/sign-in-codes", "")).get("code").text
}

func spendSignInCode(c *testCaller, code string) reply {
	r := c.request("POST", "/api/session", string(jsonBody(signInMessage{code})))
	r.Header.Del("Authorization")
	return exchange(r)
}

// dashboardCaller returns the same caller with a dashboard's token.
func dashboardCaller(c *testCaller) *testCaller {
	c.t.Helper()
	return c.using("Bearer " + jsonOf(c.t, spendSignInCode(c, signInCodeOf(c)).body).get("token").text)
}

func TestSignInCodeWorksOnce(t *testing.T) {
	d := startTestDaemon(t)
	code := signInCodeOf(d.testCaller)
	var accepted atomic.Int64
	var racers sync.WaitGroup
	for range 16 {
		racers.Go(func() {
			if spendSignInCode(d.testCaller, code).status == 200 {
				accepted.Add(1)
			}
		})
	}
	racers.Wait()
	equal(t, "accepted exchanges", accepted.Load(), 1)
	again := spendSignInCode(d.testCaller, code)
	equal(t, "status", again.status, 401)
	contains(t, again.body, "authsome dashboard")
	equal(t, "tokens made", len(d.entries("event=auth.token_created")), 1)
	eventually(t, "the refusal is recorded", func() bool { return column(d.entries("event=auth.denied"), "reason") == "unknown_code" })
	equal(t, "entries that hold the code", len(d.entries("q="+code)), 0)
}

func TestSignInCodeLastsTwoMinutes(t *testing.T) {
	d := startTestDaemon(t)
	early, late := signInCodeOf(d.testCaller), signInCodeOf(d.testCaller)
	signInCodeOf(d.testCaller)
	d.advance(110 * time.Second)
	equal(t, "after 110 s", spendSignInCode(d.testCaller, early).status, 200)
	d.advance(11 * time.Second)
	equal(t, "after 121 s", spendSignInCode(d.testCaller, late).status, 401)
	signInCodeOf(d.testCaller)
	equal(t, "codes kept", len(d.api.codes.open), 1)
}

func TestSignInRefusesWhatIsNoCode(t *testing.T) {
	d := startTestDaemon(t)
	for body, status := range map[string]int{``: 401, `{"code":""}`: 401, `{"code":"guess"}`: 401, `{"code":1}`: 422, `{"token":"x"}`: 422, `[`: 422} {
		d.expect(status, "POST", "/api/session", body)
	}
	d.using("Bearer "+signInCodeOf(d.testCaller)).expect(401, "GET", "/api/whoami", "")
	d.bearer().expect(403, "POST", "/api/sign-in-codes", "")
}

func TestSignInEndsWithItsIdentity(t *testing.T) {
	d := startTestDaemon(t)
	bot := d.add("bot", roleUser)
	page, code := dashboardCaller(bot), signInCodeOf(bot)
	equal(t, "who", page.get("/api/whoami").get("identity").text, "bot")
	d.expect(200, "DELETE", "/api/identities/bot", "")
	page.expect(401, "GET", "/api/whoami", "")
	equal(t, "a code from before", spendSignInCode(bot, code).status, 401)
}

func TestDashboardTokenOnlyReads(t *testing.T) {
	d := startTestDaemon(t)
	page := dashboardCaller(d.testCaller)
	for _, r := range d.api.routes() {
		method, path, _ := strings.Cut(r.pattern, " ")
		if r.needs > accessRead {
			page.expect(403, method, strings.NewReplacer("{", "", "}", "").Replace(path), "")
		} else if r.needs == accessRead && method == "GET" {
			page.expect(200, method, path, "")
		}
	}
	page.expect(403, "POST", "/audit/events", `{"event":"x"}`)
	d.advance(12*time.Hour - time.Minute)
	page.expect(200, "GET", "/api/whoami", "")
	d.advance(time.Minute)
	page.expect(401, "GET", "/api/whoami", "")
}

func TestSignOutEndsOnlyThatToken(t *testing.T) {
	d := startTestDaemon(t)
	first, second, shipper := dashboardCaller(d.testCaller), dashboardCaller(d.testCaller), d.bearer()
	first.expect(204, "DELETE", "/api/session", "")
	first.expect(401, "GET", "/api/whoami", "")
	shipper.expect(403, "DELETE", "/api/session", "")
	d.expect(403, "DELETE", "/api/session", "")
	equal(t, "recorded", column(d.entries("event=auth.token_ended"), "identity"), ownerName)

	d.stop()
	restarted := startTestDaemonAt(t, d.home)
	restarted.using(first.authorization).expect(401, "GET", "/api/whoami", "")
	restarted.using(second.authorization).expect(200, "GET", "/api/whoami", "")
	restarted.using(shipper.authorization).expect(200, "GET", "/api/whoami", "")
}
