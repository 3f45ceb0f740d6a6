package main

// The load that the benchmarks share. Each benchmark measures both sides of
// its ratio in one run, against the built binary; see docs/performance.md.

import (
	"bufio"
	"bytes"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"
)

const (
	benchAgents   = 8 // over half as many principals
	benchBatch    = 500
	benchBatchers = 4
)

var benchProviders = strings.Fields("github openai anthropic slack linear notion stripe google sentry npm pypi docker")

// addBenchAgents adds the identities that the load is sent as.
func addBenchAgents(owner *testCaller) (agents []*testCaller) {
	for i := range benchAgents / 2 {
		name := fmt.Sprint("team-", i)
		agents = append(agents, owner.add(name, roleUser), owner.addIdentity(fmt.Sprint("agent-", i), name))
	}
	return agents
}

// appendBenchEvent writes a call as the sidecar reports one: to one of 12
// providers, 1 in 20 a failure, with an id of the sender's.
func appendBenchEvent(dst []byte, id, runID string) []byte {
	provider, status, code := benchProviders[rand.N(len(benchProviders))], "success", "200"
	if rand.N(20) == 0 {
		status, code = "failure", "502"
	}
	for _, part := range []string{`{"event":"proxy.request","event_id":"`, id, `","provider":"`, provider, `","connection":"`, provider,
		`_TOKEN","status":"`, status, `","run_id":"`, runID, `","host":"api.`, provider, `.example","method":"GET","path":"/v1/items/`,
		strconv.Itoa(rand.IntN(1e6)), `","status_code":`, code, `,"duration_ms":84,"request_bytes":0,"response_bytes":5120}`} {
		dst = append(dst, part...)
	}
	return dst
}

func benchBody(events int, newID func() string, runID string) []byte {
	body := make([]byte, 0, 340*events)
	for range events {
		body = append(appendBenchEvent(body, newID(), runID), '\n')
	}
	return body
}

// A load is clients that each post signed requests, one after the other.
type load struct {
	clients, perRequest, total int
	newID                      func() string
}

func batchLoad(total int) load { return load{benchBatchers, benchBatch, total, newEventID} }

// rate sends the load, and returns the events stored a second. Making and
// signing requests is part of the time, and shares the cores with the daemon.
func (l load) rate(t testing.TB, agents []*testCaller) float64 {
	requests := l.total / l.perRequest / l.clients
	var clients sync.WaitGroup
	start := time.Now()
	for client := range l.clients {
		clients.Go(func() {
			// net/http's client would take a fifth of the cores; pgbench is lean too.
			conn := must(net.Dial("tcp", strings.TrimPrefix(agents[0].url, "http://")))
			defer conn.Close()
			answers := bufio.NewReader(conn)
			var runID string
			for i := range requests {
				if i%20 == 0 {
					runID = "run_" + strings.TrimPrefix(newEventID(), "audit_")
				}
				agent := agents[(client+i/20*l.clients)%len(agents)]
				body := benchBody(l.perRequest, l.newID, runID)
				fmt.Fprintf(conn, "POST /audit/events HTTP/1.1\r\nHost: localhost\r\nAuthorization: PoP %s\r\nContent-Length: %d\r\n\r\n%s",
					agent.signer.signRequest("POST", "/audit/events", body, time.Now()), len(body), body)
				answer := must(http.ReadResponse(answers, nil))
				if text := must(io.ReadAll(answer.Body)); answer.StatusCode != 200 {
					t.Errorf("status %d: %s", answer.StatusCode, text)
					return
				}
			}
		})
	}
	clients.Wait()
	return float64(requests*l.perRequest*l.clients) / time.Since(start).Seconds()
}

// batchIngestRate is the rate of batches into a new home, which other rates are compared with.
func batchIngestRate(t testing.TB) float64 {
	h := newTestHome(t)
	defer h.ok("daemon", "stop")
	return batchLoad(200_000).rate(t, addBenchAgents(h.caller(ownerName)))
}

// memoryOf returns a living process's VmHWM (its peak) or VmRSS in MB, or 0 where there is no /proc.
func memoryOf(pid int, field string) float64 {
	status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", pid))
	match := regexp.MustCompile(field + `:\s*(\d+) kB`).FindSubmatch(status)
	if match == nil {
		return 0
	}
	return must(strconv.ParseFloat(string(match[1]), 64)) * 1024 / 1e6
}

// measure runs a command with its output discarded, and returns its time and
// its peak memory in MB. That is sampled, because on Linux the peak that
// wait4 reports includes the memory of the process that started the command.
func (h *testHome) measure(args ...string) (took time.Duration, peak float64) {
	h.t.Helper()
	cmd, stderr := h.command(args...), new(syncBuffer)
	cmd.Stderr = stderr
	start := time.Now()
	noError(h.t, cmd.Start())
	ended := make(chan error)
	go func() { ended <- cmd.Wait() }()
	for {
		select {
		case err := <-ended:
			if err != nil {
				h.t.Fatalf("authsome %s: %v\n%s", strings.Join(args, " "), err, stderr)
			}
			return time.Since(start), peak
		case <-time.After(20 * time.Millisecond):
			peak = max(peak, memoryOf(cmd.Process.Pid, "VmHWM"))
		}
	}
}

func median(samples []float64) float64 { return slices.Sorted(slices.Values(samples))[len(samples)/2] }

// inTurns measures two things alternately, so that a busy moment of the machine
// hits both, and returns their medians.
func inTurns(rounds int, first, second func() float64) (float64, float64) {
	var firsts, seconds []float64
	for range rounds {
		firsts, seconds = append(firsts, first()), append(seconds, second())
	}
	return median(firsts), median(seconds)
}

func milliseconds(work func()) func() float64 {
	return func() float64 {
		start := time.Now()
		work()
		return time.Since(start).Seconds() * 1e3
	}
}

// figures maps a unit to its number.
type figures map[string]float64

// benchFigures takes a measurement once, and prints it as one benchmark line.
func benchFigures(b *testing.B, name string, measure func() figures) {
	once := sync.OnceValue(measure)
	b.Run(name, func(b *testing.B) {
		for unit, n := range once() {
			b.ReportMetric(n, unit)
		}
		b.ReportMetric(0, "ns/op") // leaves it out
	})
}

// BenchmarkIngestInProcess is the one to profile: its daemon runs in the test.
func BenchmarkIngestInProcess(b *testing.B) {
	for _, l := range []load{{32, 1, 64_000, newEventID}, batchLoad(400_000)} {
		benchFigures(b, fmt.Sprintf("%d_a_request", l.perRequest), func() figures {
			return figures{"events/s": l.rate(b, addBenchAgents(startTestDaemon(b).testCaller))}
		})
	}
}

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
	for _, name := range fieldNames[:hostField] {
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
		time.Sleep(idleAfter + time.Second)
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

// writeOldLog writes the shared load's events as the first Python log held
// them: with a time and no id, which is the most work for an import.
func writeOldLog(b *testing.B, lines int) string {
	f := must(os.Create(filepath.Join(b.TempDir(), "audit.log")))
	defer f.Close()
	out, start := bufio.NewWriter(f), time.Now().Add(-30*24*time.Hour)
	for i := range lines {
		event := appendBenchEvent(nil, formatTime(start.Add(time.Duration(i)*time.Second)), fmt.Sprintf("run_%032x", i/10_000))
		out.Write(append(bytes.Replace(event, []byte("event_id"), []byte("timestamp"), 1), '\n'))
	}
	noError(b, out.Flush())
	return f.Name()
}

// BenchmarkImport compares importing a million lines with batch ingest, which
// is measured before and after it.
func BenchmarkImport(b *testing.B) {
	const lines = 1_000_000
	benchFigures(b, "million_lines", func() figures {
		h, path := newTestHome(b), writeOldLog(b, lines)
		ingest, pid := batchIngestRate(b), h.daemon().PID
		took, peak := h.measure("import", path)
		ingest = (ingest + batchIngestRate(b)) / 2
		equal(b, "record", importTallies(h.entries("--event", importedEvent)), fmt.Sprintf("success:%d/0/0", lines))
		rate := lines / took.Seconds()
		return figures{"lines/s": rate, "ingest-events/s": ingest, "x-ingest": rate / ingest, "peak-MB": peak, "daemon-peak-MB": memoryOf(pid, "VmHWM")}
	})
	benchFigures(b, "gigabyte_line", func() figures {
		h := newTestHome(b)
		h.daemon()
		cmd, stderr := h.command("import", "-"), new(syncBuffer)
		cmd.Stderr = stderr
		stdin := must(cmd.StdinPipe())
		noError(b, cmd.Start())
		var peak float64
		took := milliseconds(func() {
			io.Copy(stdin, io.MultiReader(strings.NewReader(`{"event":"`), io.LimitReader(endlessByte('x'), 1<<30)))
			peak = memoryOf(cmd.Process.Pid, "VmHWM")
			stdin.Close()
			cmd.Wait()
		})()
		contains(b, stderr.String(), "line 1: too long")
		return figures{"ms": took, "peak-MB": peak}
	})
}
