//go:build unix

package main

import (
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
)

// signalCounter says which signals it gets, and ends at USR2.
const signalCounter = `
import os, signal
watched = {signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGQUIT, signal.SIGUSR2}
signal.pthread_sigmask(signal.SIG_BLOCK, watched)
print("ready", os.isatty(0), flush=True)
while (got := signal.sigwait(watched)) != signal.SIGUSR2:
    print(got.name, flush=True)
`

func TestRunDeliversEachSignalOnce(t *testing.T) {
	cmd, stdout := newTestHome(t).command("run", needPython(t), "-c", signalCounter), new(syncBuffer)
	cmd.Stdout, cmd.SysProcAttr = stdout, &syscall.SysProcAttr{Setsid: true}
	noError(t, cmd.Start())
	defer syscall.Kill(-cmd.Process.Pid, syscall.SIGKILL)
	want := "ready False\n"
	caughtUp := func() bool { return len(stdout.String()) >= len(want) }
	eventually(t, "the command is ready", caughtUp)
	for name, sig := range map[string]syscall.Signal{"INT": syscall.SIGINT, "TERM": syscall.SIGTERM, "HUP": syscall.SIGHUP, "QUIT": syscall.SIGQUIT} {
		if signal.Ignored(sig) {
			continue
		}
		for _, target := range []int{cmd.Process.Pid, -cmd.Process.Pid} {
			noError(t, syscall.Kill(target, sig))
			want += "SIG" + name + "\n"
			eventually(t, "the command gets "+name, caughtUp)
		}
	}
	noError(t, cmd.Process.Signal(syscall.SIGUSR2))
	noError(t, cmd.Wait())
	equal(t, "signals", stdout.String(), want)
}

func TestRunRecordsACallThatASignalCutOff(t *testing.T) {
	rig, arrived := newRunRig(t), make(chan bool)
	server := rig.upstream("h2", func(http.ResponseWriter, *http.Request) { close(arrived); <-t.Context().Done() })
	cmd, _, stderr := rig.background("run", needProgram(t, "curl"), "-s", server.URL+"/slow")
	<-arrived
	noError(t, cmd.Process.Signal(syscall.SIGTERM))
	cmd.Wait()
	equal(t, "exit code", cmd.ProcessState.ExitCode(), 128+int(syscall.SIGTERM))
	wantSidecarEvents(t, rig.logged(stderr.String()), "run.started", "proxy.request failure GET /slow", "run.finished failure")
}

func TestRunSaysHowManyEventsWereLost(t *testing.T) {
	rig, daemon := newRunRig(t), startTestDaemon(t)
	server := rig.upstream("h2", func(http.ResponseWriter, *http.Request) { daemon.stop() })
	seed := must(os.ReadFile(daemon.home.keyFile(ownerName)))
	cmd, _, stderr := rig.with("AUTHSOME_BASE_URL="+daemon.url, identityKeyVariable+"="+string(seed)).
		background("run", "--quiet", "sh", "-c", `trap "" TERM; "$0" -s "$1"; echo >&2 done`, needProgram(t, "curl"), server.URL)
	eventually(t, "a signal cuts the flush short", func() bool {
		return strings.HasPrefix(stderr.String(), "done") && cmd.Process.Signal(syscall.SIGTERM) == nil && strings.Contains(stderr.String(), "authsome:")
	})
	contains(t, stderr.String(), "done\nauthsome: 2 events did not get through to the log: no daemon answers")
}

func TestRunInATerminal(t *testing.T) {
	h, dir, python := newTestHome(t), t.TempDir(), needPython(t)
	tmux := func(args ...string) string {
		cmd := exec.Command(needProgram(t, "tmux"), append([]string{"-S", filepath.Join(dir, "s"), "-f", os.DevNull}, args...)...)
		cmd.Env = append(h.command().Env, "A="+must(builtBinary()), "PY="+python, "COUNTER="+signalCounter, "HISTFILE=")
		return string(must(cmd.Output()))
	}
	tmux("new-session", "-d", "-x", "200", "-y", "100", needProgram(t, "bash")+" --norc")
	defer tmux("kill-server")
	press := func(keys ...string) { tmux(append([]string{"send-keys"}, keys...)...) }
	await := func(text string, times int) {
		t.Helper()
		eventually(t, fmt.Sprintf("%q shows %d times", text, times), func() bool { return strings.Count(tmux("capture-pane", "-p"), text) == times })
	}

	press(`$A run --quiet $PY -c "$COUNTER"`, "Enter")
	await("ready True", 1)
	press("C-c")
	await("SIGINT", 1)
	press("C-z")
	await("Stopped", 1)
	press("kill -USR2 %1; fg; echo ended $?", "Enter")
	await("ended 0", 1)
	await("SIGINT", 1)

	press(`$A run --quiet sh -c 'kill -STOP $$; echo went $((1+1))'`, "Enter")
	await("Stopped", 2)
	press("fg", "Enter")
	await("went 2", 1)

	press(`bash -c 'for i in 1 2; do $A run sh -c "echo turn $i; exec sleep 60"; done'`, "Enter")
	await("turn 1", 1)
	press("C-c")
	await("log --run", 1)
	press("echo left $?", "Enter")
	await("left 130", 1)
	await("turn 2", 0)
}
