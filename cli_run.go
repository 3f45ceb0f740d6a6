package main

// `authsome run`: a command behind the sidecar, from its identity to its summary.

import (
	"cmp"
	"context"
	"crypto/x509"
	"errors"
	"flag"
	"fmt"
	"io/fs"
	"maps"
	"net/http"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync"
	"time"
)

const (
	runDrainTime = time.Second      // for what the command sent just before it exited
	runFlushTime = 10 * time.Second // for the daemon to take the last events
)

// The codes that a shell gives.
var (
	commandNotFound    = failureKind{"command_not_found", http.StatusInternalServerError, 127}
	commandNotRunnable = failureKind{"command_not_runnable", http.StatusInternalServerError, 126}
)

func runCommand() command {
	return command{
		name:    "run",
		args:    "-- COMMAND…",
		rawArgs: true,
		summary: "Run a command, and record every call that it makes",
		about: "The command gets a recording proxy through HTTPS_PROXY and the certificate\n" +
			"variables. A program that ignores them is not seen. With no identity given,\n" +
			"it acts as one named after the command. It exits as the command does.",
		examples: []string{"authsome run -- claude", "authsome run --tunnel pinned.example -- python agent.py", "authsome log --connection GITHUB_TOKEN"},
		setup: func(c *cli, flags *flag.FlagSet) action {
			var tunnels []endpoint
			flags.Func("tunnel", "pass this `HOST` through unread; may be repeated", func(text string) error {
				host, ok := parseTunnelHost(text)
				if !ok {
					return errors.New("takes one HOST or HOST:PORT, such as api.example.com")
				}
				tunnels = append(tunnels, host)
				return nil
			})
			quiet := flags.Bool("quiet", false, "print no summary")
			return func(ctx context.Context, args []string) error { return c.run(ctx, args, tunnels, *quiet) }
		},
	}
}

func (c *cli) run(ctx context.Context, args []string, tunnels []endpoint, quiet bool) error {
	path, err := exec.LookPath(args[0])
	if err != nil && !errors.Is(err, exec.ErrDot) {
		return cannotRun(args[0], err)
	}
	env := environment(os.Environ())
	roots, relay := sync.OnceValue(env.inheritedRoots), sync.OnceValue(newSignalRelay)
	go roots() // both get ready while the daemon syncs the first event
	go relay()
	defer func() { relay().close() }()
	dialer, err := newUpstreamDialer(env, sync.OnceValue(func() *x509.CertPool { return trustedPool(roots()) }))
	if err != nil {
		return wrongUsage.errorf("%v", err)
	}
	runID, secrets := "run_"+randomHex(8), newEnvSecrets(env)
	authority, err := newRunAuthority(runID)
	if err != nil {
		return err
	}
	name := cutRecorded(secrets.mask(filepath.Base(args[0])), maxRecordedText)
	cl, err := c.announceRun(ctx, name, runEvent(runID, "run.started", time.Now(), stringMember("command", name)))
	if err != nil {
		return err
	}
	shipper := startShipper(runID, cl.postRunEvents)
	recorder := newCallRecorder(runID, secrets, shipper)
	signals := make(chan os.Signal, len(relayedSignals))
	code, interrupted := failed.exit, false
	proxy, err := startSidecar(authority, dialer, recorder, tunnels)
	if err == nil {
		code, interrupted, err = runBehindSidecar(proxy, relay(), path, args, env, roots(), signals)
		proxy.stop(runDrainTime)
	}
	if err != nil {
		code = kindOf(err).exit
	}
	lost, shipErr := flushRun(ctx, shipper, signals, runEvent(runID, "run.finished", time.Now(), outcomeMember(code != 0),
		stringMember("command", name), intMember("exit_code", int64(code)), intMember("requests", int64(recorder.totals.calls))))
	if !quiet && err == nil {
		c.warn("%s", recorder.totals.summary(runID, c.as))
	}
	if lost > 0 {
		c.warn("%s did not get through to the log: %v", counted(lost, "event", "events"), cmp.Or(shipErr, errors.New("the daemon did not keep up")))
	}
	if interrupted {
		dieInterrupted()
	}
	return cmp.Or[error](err, exitCode(code))
}

func cannotRun(name string, err error) error {
	name, _ = redactText(name) // `run KEY=VALUE command` puts a key here
	if errors.Is(err, exec.ErrNotFound) || errors.Is(err, fs.ErrNotExist) {
		return commandNotFound.errorf("%s: command not found", name)
	}
	for errors.Unwrap(err) != nil {
		err = errors.Unwrap(err)
	}
	return commandNotRunnable.errorf("%s: %v", name, err)
}

// announceRun stores the run's first event, which proves the daemon and the
// credentials good, and returns the client that did.
func (c *cli) announceRun(ctx context.Context, command string, event []byte) (*client, error) {
	announce := func(cl *client, err error) (*client, error) {
		if err == nil {
			_, err = call[struct{}](ctx, cl, http.MethodPost, "/audit/events", event)
		}
		return cl, err
	}
	if c.as != "" || c.getenv("AUTHSOME_IDENTITY") != "" || c.getenv(identityKeyVariable) != "" {
		return announce(c.connect(ctx))
	}
	handle := handleForCommand(command)
	// The home's own daemon is always asked to add the identity, since another run
	// may have made the key just now. Another daemon may not know this owner.
	if c.getenv("AUTHSOME_BASE_URL") != "" {
		if cl, err := announce(c.connectAs(ctx, handle)); kindOf(err) != unauthenticated {
			return cl, err
		}
	}
	owner, addErr := c.connectAs(ctx, ownerName)
	if addErr == nil {
		_, addErr = owner.addIdentity(ctx, identityRequest{Handle: handle})
	}
	if kindOf(addErr) == noDaemon || kindOf(addErr) == wrongUsage {
		return nil, addErr
	}
	notOurs := unauthenticated.errorf("cannot act as %s, the identity named after the command; choose another with --as. Adding it failed: %v", handle, addErr)
	if kindOf(addErr) == conflict { // its key may be here and be another principal's, who would then see the run
		return nil, notOurs
	}
	cl, err := announce(c.connectAs(ctx, handle))
	if addErr != nil && kindOf(err) == unauthenticated {
		err = notOurs
	}
	return cl, err
}

var notInHandle = regexp.MustCompile(`[^a-z0-9]+`)

// handleForCommand makes "my-agent" of "My_Agent.py".
func handleForCommand(command string) string {
	if extension := filepath.Ext(command); extension != command && !strings.ContainsAny(extension, "0123456789") {
		command = strings.TrimSuffix(command, extension)
	}
	handle := notInHandle.ReplaceAllString(strings.ToLower(command), "-")
	handle = strings.Trim(handle[:min(len(handle), 64)], "-")
	for _, candidate := range []string{handle, "run-" + handle} {
		if candidate != ownerName && checkHandle(candidate) == nil {
			return candidate
		}
	}
	return "run"
}

func (cl *client) postRunEvents(ctx context.Context, body []byte) error {
	_, err := cl.send(ctx, http.MethodPost, "/audit/events", body)
	if kind := kindOf(err); kind == invalid || kind == tooLarge || kind == conflict {
		return fmt.Errorf("%w: %w", errBatchInvalid, err)
	}
	return err
}

// runBehindSidecar runs the command to its end. From its start, signals come to the channel.
func runBehindSidecar(proxy *sidecar, relay *signalRelay, path string, args []string, env environment, roots []byte,
	signals chan os.Signal) (code int, interrupted bool, err error) {
	for _, sig := range relayedSignals {
		if !signal.Ignored(sig) { // as under nohup; the command then ignores it too
			signal.Notify(signals, sig)
		}
	}
	bundle, err := os.CreateTemp("", "authsome-run-*.pem")
	if err == nil {
		defer os.Remove(bundle.Name())
		_, err = bundle.Write(slices.Concat(proxy.authority.rootPEM(), roots))
		// It is public, and the command may go on as another user.
		err = cmp.Or(err, bundle.Chmod(0o644), bundle.Close())
	}
	if err != nil {
		return 0, false, fmt.Errorf("cannot write the certificate bundle; set TMPDIR to a folder that can take it: %w", err)
	}
	bundlePath, err := filepath.Abs(bundle.Name())
	if err != nil {
		return 0, false, err
	}
	process, err := startCommand(path, args, &os.ProcAttr{
		Env: env.behindSidecar(proxy.url(), bundlePath), Files: []*os.File{os.Stdin, os.Stdout, os.Stderr},
	})
	if err != nil {
		return 0, false, cannotRun(args[0], err)
	}
	go proxy.dialer.roots() // parsing them takes longer than all of the above, so it is done while the command starts
	code, interrupted = relay.wait(process, signals)
	return code, interrupted, nil
}

// flushRun ships the last events. A signal leaves it one more second: it may
// be the very one that ended the command, or a key pressed once too often.
func flushRun(ctx context.Context, shipper *eventShipper, signals <-chan os.Signal, last []byte) (lost int, err error) {
	ctx, cancel := context.WithTimeout(ctx, runFlushTime)
	defer cancel()
	go func() {
		select {
		case <-signals:
			pause(ctx, time.Second)
			cancel()
		case <-ctx.Done():
		}
	}()
	return shipper.finish(ctx, last)
}

func (t *runTotals) summary(runID, as string) string {
	var text strings.Builder
	text.WriteString(counted(t.calls, "call", "calls"))
	if t.tunnels > 0 {
		text.WriteString(" and " + counted(t.tunnels, "tunnel", "tunnels"))
	}
	if len(t.hosts) == 0 {
		text.WriteString(" (a program that ignores HTTPS_PROXY is not seen)")
	} else {
		fmt.Fprintf(&text, " to %s, %d failed\n  hosts  %s\n  keys   %s",
			counted(len(t.hosts), "host", "hosts"), t.failures, mostCalled(t.hosts, 5), cmp.Or(mostCalled(t.keys, len(t.keys)), "none"))
	}
	for _, host := range slices.Sorted(maps.Keys(t.problems)) {
		fmt.Fprintf(&text, "\n  error  %s: %s", host, t.problems[host])
	}
	text.WriteString("\n  see    authsome log --run " + runID)
	if as != "" {
		text.WriteString(" --as " + as)
	}
	return text.String()
}

func mostCalled(counts map[string]int, limit int) string {
	names := slices.SortedFunc(maps.Keys(counts), func(a, b string) int { return cmp.Or(counts[b]-counts[a], strings.Compare(a, b)) })
	for i, name := range names {
		if i == limit {
			names = append(names[:i], fmt.Sprintf("and %d more", len(counts)-i))
			break
		}
		names[i] = fmt.Sprintf("%s (%d)", name, counts[name])
	}
	return strings.Join(names, ", ")
}
