package main

// The load that the benchmarks share. Each benchmark measures both sides of
// its ratio in one run, against the built binary; see docs/performance.md.

import (
	"bufio"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"net/http"
	"os"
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
					agent.signer.prove("POST", "/audit/events", body, time.Now()), len(body), body)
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
