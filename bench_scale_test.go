package main

import (
	"fmt"
	"net/url"
	"os"
	"slices"
	"strings"
	"testing"
	"time"
)

// A filledHome holds a log whose oldest entries have rare values for every
// filter, so that finding them by a scan would be as slow as it can be.
type filledHome struct {
	*testHome
	owner, rare *testCaller
	agents      []*testCaller
	middle      value // the entry halfway through
	last        value
}

func fillHome(b *testing.B, entries int) *filledHome {
	h := &filledHome{testHome: newTestHome(b)}
	h.owner = h.caller(ownerName)
	h.agents, h.rare = addBenchAgents(h.owner), h.owner.add("rare", roleUser)
	h.rare.post(strings.Repeat(`{"event":"provider.rare","provider":"rare","connection":"rare","status":"rare","run_id":"rare"}`, 60))
	batchLoad(entries).rate(b, h.agents)
	h.middle, h.last = h.owner.entries(fmt.Sprint("limit=1&after=", entries/2))[0], h.owner.entries("limit=1")[0]
	return h
}

type benchRead struct {
	name   string
	caller *testCaller
	target string
}

func (h *filledHome) reads() []benchRead {
	const events = "/api/audit/events?"
	halfway := h.middle.get("timestamp").text
	deep := formatCursor(cursor{position{must(parseTime(halfway, time.UTC)).UnixMicro(), 0}, firstPage.lastSeq})
	reads := []benchRead{
		{"first_page", h.owner, events},
		{"deep_page", h.owner, events + "cursor=" + deep},
		{"user_page", h.agents[0], events},
		{"rare_user_page", h.rare, events},
		{"time_range", h.owner, events + "from=2020-01-01&to=" + halfway},
		{"feed", h.owner, events + "after=" + h.middle.get("seq").text},
		{"event_prefix", h.owner, events + "event=provider.*"},
	}
	rare := h.rare.entries("limit=1")[0]
	for _, name := range append(labelNames[:], "run_id") {
		reads = append(reads,
			benchRead{name + "_rare", h.owner, events + name + "=" + url.QueryEscape(rare.get(name).text)},
			benchRead{name + "_common", h.owner, events + name + "=" + url.QueryEscape(h.last.get(name).text)})
	}
	return reads
}

// BenchmarkMillion compares a log of a million entries with one of 10,000.
func BenchmarkMillion(b *testing.B) {
	const entries = 1_000_000
	large, small := fillHome(b, entries), fillHome(b, 10_000)
	for _, h := range []*filledHome{large, small} {
		// Every agent ends with the same recent work, so both logs have the same labels.
		load{benchAgents, 125, 1000, newEventID}.rate(b, h.agents)
	}
	compare := func(name string, rounds int, atLarge, atSmall func()) {
		benchFigures(b, name, func() figures {
			slow, fast := inTurns(rounds, milliseconds(atLarge), milliseconds(atSmall))
			return figures{"ms": slow, "ms-at-10k": fast, "x-10k": slow / fast}
		})
	}
	read := func(r benchRead) func() {
		r.caller = r.caller.bearer() // no signature's cost hides the query's
		return func() { r.caller.expect(200, "GET", r.target, "") }
	}
	smallReads := small.reads()
	for i, r := range large.reads() {
		equal(b, r.name+" entries", len(r.caller.get(r.target).get("entries").items), defaultLimit)
		compare(r.name, 201, read(r), read(smallReads[i]))
	}
	recent := func(h *filledHome) func() {
		from := formatTime(time.Now())
		batchLoad(4000).rate(b, h.agents)
		return read(benchRead{"", h.owner, "/api/audit/summary?from=" + from})
	}
	compare("summary_of_the_last_4000", 51, recent(large), recent(small))
	benchFigures(b, "whole_log_scans", func() figures {
		return figures{"summary-ms": milliseconds(read(benchRead{"", large.owner, "/api/audit/summary"}))(),
			"text-search-ms": milliseconds(read(benchRead{"", large.owner, "/api/audit/events?q=nowhere"}))()}
	})
	benchFigures(b, "log_command", func() figures {
		logging, nothing := inTurns(101, milliseconds(func() { large.ok("log", "--json") }), milliseconds(func() { large.ok("version") }))
		return figures{"ms": logging, "version-ms": nothing, "x-version": logging / nothing}
	})

	ingest := batchIngestRate(b)
	for _, command := range []string{"verify", "export"} {
		benchFigures(b, command, func() figures {
			took, peak := large.measure(command)
			rate := entries / took.Seconds()
			return figures{"entries/s": rate, "x-ingest": rate / ingest, "peak-MB": peak}
		})
	}
	benchFigures(b, "ingest", func() figures {
		full, empty := inTurns(3, func() float64 { return batchLoad(200_000).rate(b, large.agents) }, func() float64 { return batchIngestRate(b) })
		return figures{"events/s": full, "empty-events/s": empty, "x-empty": full / empty}
	})
	benchFigures(b, "ingest_of_random_ids", func() figures {
		rate := load{benchBatchers, benchBatch, 200_000, func() string { return randomHex(16) }}.rate(b, large.agents)
		return figures{"events/s": rate, "x-ingest": rate / ingest}
	})
	benchFigures(b, "daemon_memory", func() figures {
		pid := large.daemon().PID
		time.Sleep(restAfter + time.Second)
		ticks := cpuTicksOf(pid)
		time.Sleep(5 * time.Second)
		return figures{"peak-MB": memoryOf(pid, "VmHWM"), "idle-MB": memoryOf(pid, "VmRSS"), "idle-CPU-ticks-in-5s": cpuTicksOf(pid) - ticks}
	})
	benchFigures(b, "daemon_start", func() figures {
		start := func(h *filledHome) func() float64 {
			return func() float64 {
				h.ok("daemon", "stop")
				return milliseconds(func() { h.daemon() })()
			}
		}
		slow, fast := inTurns(15, start(large), start(small))
		return figures{"ms": slow, "ms-at-10k": fast, "x-10k": slow / fast, "idle-MB": memoryOf(large.daemon().PID, "VmRSS")}
	})
}

// cpuTicksOf returns a process's user and system time in clock ticks, or 0 where there is no /proc.
func cpuTicksOf(pid int) float64 {
	stat, _ := os.ReadFile(fmt.Sprintf("/proc/%d/stat", pid))
	var user, system float64
	if fields := strings.Fields(string(stat)); len(fields) > 14 {
		fmt.Sscan(fields[13]+" "+fields[14], &user, &system)
	}
	return user + system
}

// BenchmarkRedactionShare compares redacting the load's event with all of ingesting it in a batch.
func BenchmarkRedactionShare(b *testing.B) {
	benchFigures(b, "ordinary_event", func() figures {
		const rounds = 500_000
		sent := splitEvent(jsonOf(b, string(benchBody(1, newEventID, "run_"+randomHex(16)))))
		members := slices.Clone(sent.others)
		nanoseconds := 1e6 / rounds * milliseconds(func() {
			for range rounds {
				if idHoldsSecret(sent.event.text) || idHoldsSecret(sent.id.text) || redactMembers(members) > 0 {
					b.Error("the ordinary event has a secret")
				}
			}
		})()
		ingest := 1e9 / batchIngestRate(b)
		return figures{"redact-ns": nanoseconds, "ingest-ns": ingest, "x-ingest": nanoseconds / ingest}
	})
}
