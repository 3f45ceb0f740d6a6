package main

import (
	"fmt"
	"testing"
)

func TestRunSummary(t *testing.T) {
	totals := runTotals{
		Calls: 29, Failures: 2, Tunnels: 1, Open: 1,
		Hosts:      map[string]int{"model": 4, "paste": 1, "shop": 1, "pinned": 1, "busy": 3},
		Keys:       hostCounts{"MODEL_KEY": {"model": 4}, "db_password": {"paste": 1, "model": 2}},
		BodyKeys:   hostCounts{"db_password": {"paste": 1, "model": 2}},
		Unnamed:    hostCounts{"cookie": {"shop": 1}},
		Unsearched: hostCounts{"tunnel": {"pinned": 1}, "zstd": {"model": 1}},
		Unjudged:   hostCounts{"br": {"shop": 1}},
		Problems:   map[string]hostProblem{"h0": {"refused", true}, "busy": {"refused", true}},
		Answered:   map[string]bool{"busy": true},
		Bypasses:   []string{"node to 192.0.2.1:443"},
	}
	for i := range 9 {
		totals.Hosts[fmt.Sprint("h", i)] = 1
		totals.Keys.add(fmt.Sprint("k", i), "WIDE_KEY")
		totals.Hosts[fmt.Sprint("k", i)] = 1
	}
	summary := runSummary{runReport: runReport{runTotals: totals, Left: []runProcess{{42, "codex"}}}, runID: "run_1", as: "bot"}
	equal(t, "summary", summary.String(), `29 calls and 1 tunnel to 23 hosts, 2 failed, and 1 still open
  in body  db_password to model (2), paste (1)
  keys     db_password to model (2), paste (1)
           MODEL_KEY to model (4)
           WIDE_KEY to k0 (1), k1 (1), k2 (1), k3 (1), k4 (1), k5 (1), k6 (1), k7 (1), k8 (1)
           unnamed cookie to shop (1)
  hosts    busy (3), h0 (1), h1 (1), h2 (1), h3 (1), h4 (1), h5 (1), h6 (1), and 3 more
  error    busy: refused
           h0: refused; to pass it through unread, use --tunnel h0
  unseen   connections that went round the sidecar (a brief one may be missed): node to 192.0.2.1:443
           the inside of tunnels to pinned
           bodies that could not be searched (zstd) to model
           the outcome and tokens of OAuth answers (br) from shop
  left     still running, and still recorded under this run: codex (pid 42)
  see      authsome log --run run_1 --as bot`)
}

func TestRunSummarySaysNoneOnlyIfItSawEverything(t *testing.T) {
	summary := runSummary{runReport: runReport{runTotals: runTotals{Calls: 1, Hosts: map[string]int{"a": 1}}}}
	contains(t, summary.String(), "  keys     none\n")
	summary.Unsearched = hostCounts{"br": {"a": 1}}
	contains(t, summary.String(), "  keys     none seen\n")
}

func TestRunSummaryPutsWhatIsNewFirstAndCountsWhatItCuts(t *testing.T) {
	summary := runSummary{isNew: map[keyAtHost]bool{{"", "old"}: false}}
	summary.Hosts = map[string]int{"old": 9, "open": 1}
	contains(t, summary.String(), "  hosts    open (1, may be new), old (9)\n")
	for i := range maxSummaryItems + 1 {
		summary.Hosts[fmt.Sprint("h", i)], summary.isNew[keyAtHost{"", fmt.Sprint("h", i)}] = 1, true
	}
	contains(t, summary.String(), "  hosts    h0 (1, new host), ", "h7 (1, new host), and 3 more (2 of them new)\n")
}
