package main

import (
	"bufio"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"
)

func TestTextWidth(t *testing.T) {
	for text, want := range map[string]int{"abc": 3, "é": 1, "e\u0301": 1, "日本": 4, "ｱ": 1, "Ａ": 2, "⚡⭐⌚☕": 8, "🚀🫠": 4, "⚠": 1, "⚠\ufe0f": 2, "1\ufe0f\u20e3": 2,
		"👍🏽": 2, "👩\u200d💻": 2, "🇫🇷": 2, "\u1112\u1161\u11ab": 2, "🀄": 2, "🈁": 2, "︐": 2, "\U00020000": 2, "🌡": 1} {
		equal(t, text, textWidth(text), want)
	}
}

func TestFollowEndsWithItsReader(t *testing.T) {
	h := newTestHome(t)
	cmd, stderr := h.command("log", "-f"), new(syncBuffer)
	cmd.Stderr = stderr
	pipe := must(cmd.StdoutPipe())
	noError(t, cmd.Start())
	defer time.AfterFunc(time.Minute, func() { cmd.Process.Kill() }).Stop()
	contains(t, must(bufio.NewReader(pipe).ReadString('\n')), "TIME")
	pipe.Close()
	noError(t, cmd.Wait())
	equal(t, "stderr", stderr.String(), "")
}

func tableOf(t *testing.T, width int, color bool, events ...string) string {
	var entries []json.RawMessage
	for _, event := range events {
		entries = append(entries, json.RawMessage(entryOf(t, event)))
	}
	var text strings.Builder
	out := bufio.NewWriter(&text)
	(&entryTable{screen: screen{width, color && width > 0, testReceived.In(time.FixedZone("", 2*3600))}}).print(out, entries)
	out.Flush()
	return text.String()
}

func TestTable(t *testing.T) {
	events := []string{`{"event":"proxy.request","provider":"github","status":"failure","method":"GET","host":"api.github.com","path":"/user","status_code":401}`,
		`{"event":"note","provider":"日本語","text":"two words","n":[1]}`}
	equal(t, "in a pipe", tableOf(t, 0, true, events...), ""+
		"TIME                 IDENTITY   EVENT          PROVIDER  CONNECTION  STATUS   DETAILS\n"+
		"2026-06-15 10:00:00  build-bot  proxy.request  github    -           failure  GET api.github.com/user 401\n"+
		"2026-06-15 10:00:00  build-bot  note           日本語    -           -        text=\"two words\" n=[1]\n")
	equal(t, "on a terminal", tableOf(t, 80, true, events...), ""+
		"\x1b[1mTIME      REQUEST OR EVENT                                   IDENTITY   PROVIDER\x1b[0m\n"+
		"\x1b[31m10:00:00  401 GET  api.github.com/user                       build-bot\x1b[0m\n"+
		"10:00:00  note  text=\"two words\" n=[1]                       build-bot  日本語\n")
	call := func(host, more string) string {
		return `{"event":"proxy.request","timestamp":"2026-06-01T08:00:00Z","method":"DELETE","path":"/repos/team/a-long-project/issues/12","status_code":204,"host":"` + host + `",` + more + `}`
	}
	equal(t, "what repeats goes first", tableOf(t, 80, false, call("api.github.com", `"connection":"GH"`), call("paste.example", `"body_connections":["STRIPE","GH"]`)), ""+
		"TIME             REQUEST OR EVENT                                  KEY\n"+
		"Jun  1 10:00:00  204 DELETE api.github.com/repos/team/a-long-pro…  GH\n"+
		"Jun  1 10:00:00  204 DELETE paste.example/repos/team/a-long-proj…  body:STRIPE+1\n")
	const longHost = "bedrock-runtime.eu-central-1.amazonaws.com"
	long := fmt.Sprintf(`{"event":%[1]q,"provider":%[1]q,"connection":%[1]q,"status":"ok","x":%[1]q}`, strings.Repeat("long.", 20))
	contains(t, tableOf(t, 80, false, call(longHost, `"connection":"AWS_ACCESS_KEY_ID"`), events[0], long), "204 DELETE "+longHost+"/repos/", "401 GET  api.github.com/user")
	contains(t, tableOf(t, 80, false, call(strings.Repeat("a.", 60), `"status":"success"`)), "204 DELETE a.a.a.", "…/repos/")
	for width := 20; width < 200; width++ {
		for line := range strings.Lines(tableOf(t, width, false, append(events, long)...)) {
			if textWidth(line) > width+len("\n") {
				t.Fatalf("wider than %d: %s", width, line)
			}
		}
	}
}

func TestStoredTextCannotSteerTheTerminal(t *testing.T) {
	h := newTestHome(t)
	const hostile = "x\x1b[2J\x1b]0;title\a\r\n2026-01-01  forged\u202e\u009b\u2028\b"
	h.ok("emit", "e", "provider="+hostile, "connection="+hostile, "status="+hostile, hostile+"="+hostile)
	for command, lines := range map[string]int{"log": 2, "log --json": 1, "export": 1, "export --format csv": 2} {
		output := h.ok(append(strings.Fields(command), "--event", "e")...)
		equal(t, command+": lines", strings.Count(output, "\n"), lines)
		equal(t, command+": controls", strings.ContainsFunc(strings.ReplaceAll(output, "\n", ""), controlsDisplay), false)
	}
	equal(t, "kept", h.entries()[2].get("provider").text, hostile)
}

func TestColourOnlyOnATerminalThatWantsIt(t *testing.T) {
	h := newTestHome(t)
	h.ok("emit", "e", "status=failure")
	onTerminal := func(h *testHome, flags string) string {
		log := h.command()
		cmd := exec.Command(needProgram(t, "script"), "-qec", log.Path+" log "+flags, os.DevNull)
		cmd.Env = log.Env
		output, err := cmd.Output()
		if err != nil && os.Getenv("CI") != "true" {
			t.Skip("this is not util-linux's script")
		}
		return string(output)
	}
	contains(t, onTerminal(h, ""), "\x1b[31m")
	for _, plain := range []string{onTerminal(h, "--no-color"), onTerminal(h.with("NO_COLOR=1"), ""), h.ok("log")} {
		equal(t, "plain: "+plain, strings.Contains(plain, "failure") && !strings.Contains(plain, "\x1b"), true)
	}
	o := h.run("log", "--event", "none")
	equal(t, "stdout when empty", o.stdout, "")
	contains(t, o.stderr, "no entries match")
}

func TestLogIntoAClosedPipeEndsQuietly(t *testing.T) {
	h := newTestHome(t)
	h.feed(strings.Repeat(`{"event":"a"}`, 5000), "emit", "-")
	cmd, stderr := h.command("log", "-n", "5000"), new(syncBuffer)
	cmd.Stderr = stderr
	pipe := must(cmd.StdoutPipe())
	noError(t, cmd.Start())
	contains(t, must(bufio.NewReader(pipe).ReadString('\n')), "TIME")
	pipe.Close()
	cmd.Wait()
	equal(t, "stderr", stderr.String(), "")
}

func TestFollowRidesOutRestartsAndResumes(t *testing.T) {
	h, place := newTestHome(t), filepath.Join(t.TempDir(), "place")
	emit := func(ids ...string) {
		for _, id := range ids {
			h.ok("emit", "step", "event_id="+id, "timestamp=2001-01-01T00:00:00Z")
		}
	}
	printed := func(output *syncBuffer, last string) string {
		eventually(t, last+" is printed", func() bool { return strings.Contains(output.String(), `"event_id":"`+last+`"`) })
		return column(itemsOf(jsonOf(t, "["+strings.ReplaceAll(strings.TrimSpace(output.String()), "\n", ",")+"]")), "event_id")
	}
	follow := []string{"log", "-f", "--json", "-n", "2", "--event", "step", "--cursor-file", place}
	emit("1", "2", "3")
	follower, output, _ := h.background(follow...)
	equal(t, "the last two, oldest first", printed(output, "3"), "2 3")
	h.ok("daemon", "stop")
	emit("4")
	h.kill()
	emit("5", "6")
	equal(t, "across restarts", printed(output, "6"), "2 3 4 5 6")
	noError(t, follower.Process.Signal(syscall.SIGTERM))
	noError(t, follower.Wait())

	emit("7", "8", "9")
	_, output, _ = h.background(follow...)
	equal(t, "resumed", printed(output, "9"), "7 8 9")

	other := filepath.Join(t.TempDir(), "other")
	for content, says := range map[string]string{"999\n": "restored from a backup", "my notes": "not a cursor file"} {
		noError(t, os.WriteFile(other, []byte(content), 0o600))
		contains(t, h.fails(1, "log", "-f", "--cursor-file", other), says)
		equal(t, "the file", string(must(os.ReadFile(other))), content)
	}
}
