package main

import (
	"cmp"
	"encoding/json"
	"fmt"
	"maps"
	"math/rand/v2"
	"net/url"
	"slices"
	"strings"
	"testing"
	"time"
)

func summaryOf(c *testCaller, query string) (sum summary) {
	c.t.Helper()
	noError(c.t, json.Unmarshal([]byte(c.expect(200, "GET", "/api/audit/summary?"+query, "")), &sum))
	return sum
}

// summaryModelMatches applies a query to an entry in the plainest way.
func summaryModelMatches(entry value, query url.Values) bool {
	for name := range query {
		got, want := strings.ToLower(entry.get(name).text), strings.ToLower(query.Get(name))
		var ok bool
		switch name {
		case "from":
			ok = entry.get("timestamp").text >= query.Get(name)
		case "to":
			ok = entry.get("timestamp").text < query.Get(name)
		case "q":
			ok = slices.ContainsFunc(entry.items, func(m member) bool { return strings.Contains(strings.ToLower(m.text), want) })
		default:
			prefix, open := strings.CutSuffix(want, "*")
			ok = got == want || open && strings.HasPrefix(got, prefix)
		}
		if !ok {
			return false
		}
	}
	return true
}

func summaryModelTally(entries []value, counts func(value) bool) (t tally) {
	for _, e := range entries {
		if counts(e) {
			t.Count++
			if strings.EqualFold(e.get("status").text, "failure") {
				t.Failures++
			}
		}
	}
	return t
}

func checkSummaryAgainstModel(t *testing.T, what string, sum summary, entries []value) {
	t.Helper()
	equal(t, what+": totals", sum.tally, summaryModelTally(entries, func(value) bool { return true }))
	var bucketed tally
	for i, b := range sum.Buckets {
		end := sum.To
		if i+1 < len(sum.Buckets) {
			end = sum.Buckets[i+1].Start
		}
		if length := must(parseTime(end, time.UTC)).UnixMicro() - must(parseTime(b.Start, time.UTC)).UnixMicro(); length <= 0 ||
			length > sum.BucketSeconds*1e6 || 0 < i && i < len(sum.Buckets)-1 && length != sum.BucketSeconds*1e6 {
			t.Errorf("%s: bucket %d is from %s to %s, at a width of %d s", what, i, b.Start, end, sum.BucketSeconds)
		}
		bucketed.add(b.tally)
		equal(t, what+": bucket "+b.Start, b.tally, summaryModelTally(entries, func(e value) bool {
			return b.Start <= e.get("timestamp").text && e.get("timestamp").text < end
		}))
	}
	equal(t, what+": all buckets", bucketed, sum.tally)
	equal(t, what+": few enough buckets", len(sum.Buckets) <= maxBuckets, true)

	for _, name := range []string{"provider", "identity", "connection", "event"} {
		byText := map[string]topValue{}
		for _, e := range entries {
			if text := strings.ToLower(e.get(name).text); text != "" && byText[text].Count == 0 {
				byText[text] = topValue{Value: text, tally: summaryModelTally(entries, func(e value) bool { return strings.EqualFold(e.get(name).text, text) })}
			}
		}
		want := slices.SortedFunc(maps.Values(byText), func(a, b topValue) int {
			return cmp.Or(cmp.Compare(b.Count, a.Count), cmp.Compare(a.Value, b.Value))
		})
		for _, top := range sum.Top[name] {
			if !slices.ContainsFunc(entries, func(e value) bool { return e.get(name).text == top.Value }) {
				t.Errorf("%s: no entry of the selection spells its %s %q", what, name, top.Value)
			}
		}
		equal(t, what+": top "+name, strings.ToLower(fmt.Sprint(sum.Top[name])), fmt.Sprint(want[:min(len(want), topValues)]))
		equal(t, what+": distinct "+name, sum.Distinct[name], len(want))
	}
}

func TestSummaryMatchesModel(t *testing.T) {
	d := startTestDaemon(t)
	red, blue := d.add("red", roleUser), d.add("blue", roleUser)
	random, start := rand.New(rand.NewPCG(1, 2)), time.Now().Add(-50*time.Hour).Truncate(time.Hour)
	pick := func(texts ...string) string { return texts[random.IntN(len(texts))] }
	for _, c := range []*testCaller{d.testCaller, red, blue, d.addIdentity("red-two", "red")} {
		var events strings.Builder
		for range 100 {
			// Whole quarters of an hour put many entries on the very edge of a bucket or range.
			at := start.Add(time.Duration(random.IntN(4*48))*15*time.Minute - time.Duration(random.IntN(2))*time.Microsecond)
			fmt.Fprintf(&events, `{"event":%q,"timestamp":%q,"provider":%q,"connection":%s,"status":%s,"run_id":%q,"note":%q}`+"\n",
				pick("proxy.request", "proxy.tunnel", "provider.login"), formatTime(at), pick("github", "GitHub", "only-"+c.signer.handle, fmt.Sprint("p", random.IntN(12))),
				pick(`"KEY_A"`, `"KEY_B"`, `null`), pick(`"success"`, `"failure"`, `"FAILURE"`, `"failed"`, `null`), pick("one", "two"), pick("a Needle here", "hay"))
		}
		c.post(events.String())
	}
	all, redID := d.entries("limit=500"), red.get("/api/whoami").get("principal_id").text
	from, to := "from="+formatTime(start.Add(10*time.Hour)), "to="+formatTime(start.Add(30*time.Hour))
	for _, query := range []string{"", from, to, from + "&" + to, "from=" + formatTime(start.Add(7*time.Minute)), "provider=GITHUB", "event=proxy.*",
		"status=failure&" + from, "connection=key_a&identity=red-two", "identity=blue", "principal_id=" + redID, "source=internal", "run_id=ONE&" + to,
		"q=needle", "q=needle&provider=github&" + from, "provider=nobody", "from=" + formatTime(start.Add(30*time.Hour)) + "&to=" + formatTime(start), "from=2999-01-01", "to=1999-01-01"} {
		for c, scope := range map[*testCaller]string{d.testCaller: "global", red: "principal", blue: "principal"} {
			own, sum := c.get("/api/whoami").get("principal_id").text, summaryOf(c, query)
			equal(t, "scope", sum.Scope, scope)
			checkSummaryAgainstModel(t, c.signer.handle+" ?"+query, sum, slices.DeleteFunc(slices.Clone(all), func(e value) bool {
				return scope != "global" && e.get("principal_id").text != own || !summaryModelMatches(e, must(url.ParseQuery(query)))
			}))
		}
	}
}

func TestSummarySpansAnyTime(t *testing.T) {
	d := startTestDaemon(t)
	for _, at := range []string{"0001-01-01T00:00:00Z", "1969-12-31T23:59:59.5Z", formatTime(time.Now().Add(4 * time.Minute))} {
		d.post(`{"event":"x","timestamp":"` + at + `"}`)
	}
	for _, query := range []string{"", "from=0001-01-01&to=9999-12-31", "from=1969-12-31&to=1970-01-02"} {
		checkSummaryAgainstModel(t, "?"+query, summaryOf(d.testCaller, query), d.entries(query))
	}
	d.expect(422, "GET", "/api/audit/summary?from=yesterday", "")
}

func TestSummaryRangeTellsNothingOfOthers(t *testing.T) {
	d := startTestDaemon(t)
	d.post(`{"event":"x","timestamp":"2001-01-01T00:00:00Z"}`)
	user := d.add("red", roleUser)
	own := user.entries("")
	equal(t, "start", summaryOf(user, "").Buckets[0].Start, own[len(own)-1].get("timestamp").text)
}

func TestBucketWidthIsRound(t *testing.T) {
	const day = 24 * time.Hour
	for span, want := range map[time.Duration]time.Duration{0: time.Second, 15 * time.Minute: 15 * time.Second, time.Hour: time.Minute,
		day: 15 * time.Minute, 7 * day: 3 * time.Hour, 30 * day: 12 * time.Hour, 365 * day: 7 * day, 3650 * day: 56 * day} {
		equal(t, span.String(), bucketWidth(span.Microseconds()), want.Microseconds())
	}
}
