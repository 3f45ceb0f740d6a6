//go:build unix

package main

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync"
	"testing"
)

// A runRig is a home whose commands trust the rig's servers, and have a key in their environment.
type runRig struct {
	*testHome
	*upstreamRig
	roots string
}

const runRigKey = "just-some-words"

func newRunRig(t testing.TB) *runRig {
	rig := &runRig{upstreamRig: newUpstreamRig(t), roots: filepath.Join(t.TempDir(), "roots.pem")}
	noError(t, os.WriteFile(rig.roots, rig.servers.rootPEM(), 0o600))
	rig.testHome = newTestHome(t).with("DEMO_API_KEY="+runRigKey, "TMPDIR="+t.TempDir())
	for _, name := range bundleVariables {
		rig.env = append(rig.env, name+"="+rig.roots)
	}
	return rig
}

var runLogCommand = regexp.MustCompile(`authsome (log --run .*)`)

// logged runs the log command that a summary gives, and returns the run's entries, oldest first.
func (rig *runRig) logged(summary string) []sidecarEvent {
	t := rig.testHome.t
	t.Helper()
	found := runLogCommand.FindStringSubmatch(summary)
	if found == nil {
		t.Fatalf("no summary in:\n%s", summary)
	}
	var page struct{ Entries []sidecarEvent }
	noError(t, json.Unmarshal([]byte(rig.ok(append(strings.Fields(found[1]), "--json", "-n", "1000")...)), &page))
	slices.Reverse(page.Entries)
	return page.Entries
}

func TestRunRecordsACommandFromStartToFinish(t *testing.T) {
	rig := newRunRig(t)
	needProgram(t, "curl")
	server := rig.upstream("h2", func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/token" {
			io.Copy(io.Discard, r.Body) // an answer that came first would end the call with its grant unseen
			w.WriteHeader(http.StatusBadRequest)
			io.WriteString(w, `{"error":"invalid_grant"}`)
		}
	})
	o := rig.feed("from stdin", "run", "sh", "-c", `cat; curl -s "$0/bot$DEMO_API_KEY/send?to=$DEMO_API_KEY"
		curl -s -d grant_type=refresh_token "$0/token" >/dev/null; echo >&2 to stderr; exit 3`, server.URL, "--quiet")
	equal(t, "exit code", o.code, 3)
	equal(t, "stdout", o.stdout, "from stdin")
	contains(t, o.stderr, "to stderr\nauthsome: 2 calls to 1 host, 1 failed\n  hosts  127.0.0.1 (2)\n  keys   DEMO_API_KEY (1)\n")
	events := rig.logged(o.stderr)
	wantSidecarEvents(t, events, "run.started",
		"proxy.request success GET /bot[redacted]/send DEMO_API_KEY 200",
		"proxy.request failure POST /token 400 24/25",
		"provider.refresh_failed failure refresh_token",
		"run.finished failure")
	last := events[4]
	equal(t, "the end", fmt.Sprint(last.Identity, " ", last.Command, " ", last.ExitCode, last.Requests), "sh sh 3 2")
	equal(t, "the OAuth error", events[3].Error, "invalid_grant")
	equal(t, "hosts of the key", column(rig.entries("--connection", "DEMO_API_KEY"), "host"), "127.0.0.1")
	if export := rig.ok("export"); strings.Contains(export, runRigKey) || strings.Contains(export, "curl") {
		t.Errorf("the log holds the key or an argument:\n%s", export)
	}
}

func TestRunNeverBorrowsAnotherPrincipalsHandle(t *testing.T) {
	h := newTestHome(t)
	h.ok("principal", "add", "team")
	h.ok("identity", "add", "true", "--principal", "team")
	contains(t, h.fails(2, "run", "true"), "--as")
	equal(t, "recorded", len(h.entries("--event", "run.*")), 0)
}

func TestRunWritesOnlyAPublicBundle(t *testing.T) {
	rig := newRunRig(t)
	rig.ok("identity", "add", "bot")
	seed := strings.TrimSpace(string(must(os.ReadFile(rig.keyFile("bot")))))
	o := rig.with("AUTHSOME_IDENTITY=bot", identityKeyVariable+"="+seed).run("run", "--quiet", "sh", "-c", `env; cat "$TMPDIR"/*`)
	equal(t, "stderr", o.stderr, "")
	equal(t, "the identity", column(rig.entries("--event", "run.*"), "identity"), "bot bot")
	equal(t, "blocks", strings.Count(o.stdout, "-----BEGIN "), 2)
	equal(t, "certificates", strings.Count(o.stdout, "-----BEGIN CERTIFICATE"), 2)
	equal(t, "the seed was passed on", strings.Contains(o.stdout, seed), false)
	contains(t, o.stdout, string(rig.servers.rootPEM()), "DEMO_API_KEY="+runRigKey)
	equal(t, "files left", len(must(os.ReadDir(environment(rig.env).get("TMPDIR")))), 0)
}

func TestRunFailsBeforeTheCommand(t *testing.T) {
	rig := newRunRig(t)
	rig.ok("identity", "add", "touch")
	rig.ok("identity", "revoke", "touch")
	mark := filepath.Join(t.TempDir(), "ran")
	contains(t, rig.with("AUTHSOME_BASE_URL=http://"+rig.deadAddress()).fails(9, "run", "touch", mark), "no daemon")
	contains(t, rig.fails(2, "run", "touch", mark), "cannot act as touch")
	contains(t, rig.fails(2, "run", "--as", "touch", "touch", mark), "refuses touch")
	contains(t, rig.fails(2, "run", "--as", "nobody", "touch", mark), "not known")
	contains(t, rig.fails(2, "run", "--tunnel", "https://example.com", "touch", mark), "HOST or HOST:PORT")
	contains(t, rig.with("HTTPS_PROXY=ftp://proxy").fails(2, "run", "touch", mark), "HTTPS_PROXY")
	contains(t, rig.with("TMPDIR="+mark).fails(1, "run", "--as", "owner", "touch", mark), "TMPDIR")
	contains(t, rig.fails(2, "run", "--"), "COMMAND is missing")
	contains(t, rig.fails(127, "run", "no-such-command"), "command not found")
	contains(t, rig.fails(126, "run", rig.roots), "permission denied")
	equal(t, "the command ran", exists(mark), false)
}

func TestRunTakesAScriptWithNoInterpreterLine(t *testing.T) {
	rig, script := newRunRig(t), filepath.Join(t.TempDir(), "My_Agent.sh")
	noError(t, os.WriteFile(script, []byte(`echo "$1"`), 0o700))
	equal(t, "stdout", rig.ok("run", script, "a b"), "a b\n")
	equal(t, "identities", column(rig.entries("--event", "run.*"), "identity"), "my-agent my-agent")
}

func TestRunAddsItsIdentityOnceForConcurrentFirstRuns(t *testing.T) {
	for _, remote := range []bool{false, true} {
		h := newTestHome(t)
		if remote {
			h = h.with("AUTHSOME_BASE_URL=" + h.daemon().URL)
		}
		var runs sync.WaitGroup
		for range 6 {
			runs.Go(func() { equal(t, "a run", h.run("run", "--quiet", "true"), outcome{}) })
		}
		runs.Wait()
		equal(t, "runs", len(h.entries("--event", "run.finished", "--identity", "true")), 6)
		equal(t, "identities", column(h.entries("--event", "identity.claimed"), "handle"), "true owner")
	}
}

func TestHandleForCommand(t *testing.T) {
	for command, want := range map[string]string{
		"claude": "claude", "Codex.EXE": "codex", "python3.11": "python3-11", ".hidden": "hidden", "g++": "run-g",
		"owner": "run-owner", "system": "run-system", "日本": "run", strings.Repeat("ab_", 30): strings.Repeat("ab-", 21) + "a",
	} {
		equal(t, command, handleForCommand(command), want)
	}
}

func TestRunStartsTheDaemonAgain(t *testing.T) {
	rig := newRunRig(t)
	needProgram(t, "curl")
	server := rig.upstream("https", func(_ http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/25" {
			rig.kill()
		}
	})
	o := rig.run("run", "curl", "-s", server.URL+"/[1-50]")
	want := []string{"run.started"}
	for i := range 50 {
		want = append(want, fmt.Sprintf("proxy.request success GET /%d 200", i+1))
	}
	wantSidecarEvents(t, rig.logged(o.stderr), append(want, "run.finished success")...)
}

func TestRunStoresAnEventOnceWhenItsAnswerIsLost(t *testing.T) {
	rig := newRunRig(t)
	daemon, seen := rig.daemon().URL, new(sync.Map)
	lossy := rig.upstream("http", func(w http.ResponseWriter, r *http.Request) {
		body := must(io.ReadAll(r.Body))
		request := must(http.NewRequest(r.Method, daemon+r.RequestURI, bytes.NewReader(body)))
		request.Header = r.Header
		answer := exchange(request)
		if _, again := seen.LoadOrStore(string(body), true); !again && bytes.HasPrefix(body, []byte("[")) {
			panic(http.ErrAbortHandler)
		}
		w.WriteHeader(answer.status)
		io.WriteString(w, answer.body)
	})
	o := rig.with("AUTHSOME_BASE_URL="+lossy.URL).run("run", needProgram(t, "curl"), "-s", rig.upstream("h2", answerOK).URL)
	wantSidecarEvents(t, rig.logged(o.stderr), "run.started", "proxy.request success GET / 200 0/2", "run.finished success")
	equal(t, "a loss was reported", strings.Contains(o.stderr, "did not get through"), false)
}

func TestRunInsideARun(t *testing.T) {
	rig := newRunRig(t)
	o := rig.run("run", "--", must(builtBinary()), "run", "--quiet", "--", needProgram(t, "curl"), "-s", rig.upstream("h2", answerOK).URL)
	equal(t, "stdout", o.stdout, "ok")
	equal(t, "who recorded the call", column(rig.entries("--event", "proxy.*"), "identity"), "authsome curl")
}

func TestRunSummary(t *testing.T) {
	totals := runTotals{
		calls: 9, failures: 2, tunnels: 1, hosts: map[string]int{"a": 1, "b": 1, "c": 4, "d": 1, "e": 1, "f": 1, "g": 1},
		problems: map[string]string{"g": "refused"},
	}
	equal(t, "summary", totals.summary("run_1", "bot"), `9 calls and 1 tunnel to 7 hosts, 2 failed
  hosts  c (4), a (1), b (1), d (1), e (1), and 2 more
  keys   none
  error  g: refused
  see    authsome log --run run_1 --as bot`)
}
