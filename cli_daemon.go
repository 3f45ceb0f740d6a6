package main

// Finding, starting and stopping a home's daemon.

import (
	"context"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"io"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"time"
)

const (
	daemonPatience = time.Minute // for a start or a stop
	daemonPoll     = 5 * time.Millisecond
)

type daemonRecord struct {
	PID         int    `json:"pid"`
	URL         string `json:"url"`                   // empty while it starts or stops
	Certificate string `json:"certificate,omitempty"` // SHA-256 of its TLS certificate
}

// findDaemon believes the lock and not the file's text, which outlives kill -9.
func findDaemon(h home) (d daemonRecord, alive bool, err error) {
	f, err := os.Open(h.path(daemonLockFile))
	if errors.Is(err, fs.ErrNotExist) {
		return d, false, nil
	} else if err != nil {
		return d, false, err
	}
	defer f.Close()
	json.NewDecoder(f).Decode(&d)
	alive, pid, err := lockHolder(f, d.PID)
	if err != nil || !alive {
		return daemonRecord{}, false, err
	}
	if pid != d.PID && pid != 0 {
		d = daemonRecord{} // still its predecessor's
	}
	d.PID = pid
	return d, true, nil
}

// startDaemon returns the home's daemon once it is ready, and starts one with
// these flags if there is none.
func (c *cli) startDaemon(ctx context.Context, h home, flags []string) (daemonRecord, error) {
	if err := h.create(); err != nil {
		return daemonRecord{}, noDaemon.errorf("cannot start the daemon: %v", err)
	}
	ctx, cancel := context.WithTimeout(ctx, daemonPatience)
	defer cancel()
	var turn *os.File
	var ended <-chan error
	for {
		var failure error
		select {
		case failure = <-ended:
		default:
		}
		d, alive, err := findDaemon(h)
		switch {
		case err != nil || d.URL != "":
			return d, err
		case alive:
		case failure != nil:
			return d, failure
		case turn == nil:
			if turn, err = lockFile(h.path(startLockFile)); turn != nil {
				defer turn.Close()
				continue // another starter may have finished meanwhile
			}
		case ended == nil:
			ended, err = c.spawnDaemon(h, flags)
		}
		if failure != nil {
			ended = nil // it lost to another daemon, which may yet end too
		}
		if err != nil {
			return d, noDaemon.errorf("cannot start the daemon: %v", err)
		}
		if !pause(ctx, daemonPoll) {
			return d, noDaemon.errorf("the daemon did not get ready: see %s", h.path(daemonLogFile))
		}
	}
}

// spawnDaemon starts a daemon that has nothing of this process: no terminal,
// pipe, folder or secret. If it ends, the channel says why.
func (c *cli) spawnDaemon(h home, flags []string) (<-chan error, error) {
	program, err := os.Executable()
	if err != nil {
		return nil, err
	}
	logPath := h.path(daemonLogFile)
	if info, err := os.Stat(logPath); err == nil && info.Size() > 1<<20 {
		os.Rename(logPath, logPath+".old")
	}
	output, err := os.OpenFile(logPath, os.O_RDWR|os.O_CREATE|os.O_APPEND, 0o600)
	if err != nil {
		return nil, err
	}
	logStart, _ := output.Seek(0, io.SeekEnd)
	cmd := exec.Command(program, append([]string{"daemon", "serve"}, flags...)...)
	cmd.Dir, cmd.Stdout, cmd.Stderr = filepath.VolumeName(program)+string(filepath.Separator), output, output
	cmd.Env = []string{"AUTHSOME_HOME=" + string(h)}
	for _, name := range []string{"AUTHSOME_HOST", "AUTHSOME_PORT"} {
		if text := c.getenv(name); text != "" {
			cmd.Env = append(cmd.Env, name+"="+text)
		}
	}
	detach(cmd)
	if err := cmd.Start(); err != nil {
		output.Close()
		return nil, err
	}
	ended := make(chan error, 1)
	go func() {
		defer output.Close()
		cmd.Wait()
		said, _ := io.ReadAll(io.NewSectionReader(output, logStart, 4<<10))
		why := strings.TrimPrefix(strings.TrimSpace(string(said)), "authsome: ")
		if why == "" {
			why = "it ended without a word (" + cmd.ProcessState.String() + "); is the disk full?"
		}
		kind := noDaemon
		if cmd.ProcessState.ExitCode() == wrongUsage.exit {
			kind = wrongUsage
		}
		ended <- kind.errorf("cannot start the daemon: %s", why)
	}()
	return ended, nil
}

type daemonStatus struct {
	Running bool    `json:"running"`
	URL     *string `json:"url"`
	PID     *int    `json:"pid"`
}

func (c *cli) reportRunning(d daemonRecord) error {
	return report(c, daemonStatus{true, &d.URL, &d.PID}, "running at %s, pid %d", d.URL, d.PID)
}

func daemonCommands() []command {
	return []command{{
		name:    "daemon serve",
		summary: "Run the daemon in the foreground",
		about:   "Once it is ready, it prints \"listening on URL\". SIGTERM or Ctrl-C lets\nthe requests in flight finish.",
		examples: []string{"authsome daemon serve --port 0",
			"authsome daemon serve --host 0.0.0.0 --allow-host audit.example \\\n    --tls-cert cert.pem --tls-key key.pem"},
		setup: func(c *cli, flags *flag.FlagSet) action {
			options := declareServeFlags(flags)
			return func(ctx context.Context, _ []string) error { return c.serve(ctx, options) }
		},
	}, {
		name:     "daemon start",
		summary:  "Start the daemon in the background",
		about:    "Commands that need the daemon start it by themselves. Use this to choose\nhow it listens.",
		examples: []string{"authsome daemon start --port 8100"},
		setup: func(c *cli, flags *flag.FlagSet) action {
			options := declareServeFlags(flags)
			return func(ctx context.Context, _ []string) error { return c.daemonStart(ctx, options.flags()) }
		},
	}, {
		name:    "daemon stop",
		summary: "Stop the daemon, once its requests are answered",
		setup:   func(c *cli, _ *flag.FlagSet) action { return c.daemonStop },
	}, {
		name:    "daemon status",
		summary: "Say whether the daemon runs, and where",
		about:   "It exits with 9 if the home has no daemon.",
		setup:   func(c *cli, _ *flag.FlagSet) action { return c.daemonStatus },
	}}
}

func (c *cli) daemonStart(ctx context.Context, flags []string) error {
	h, err := c.home()
	if err != nil {
		return err
	}
	if d, _, _ := findDaemon(h); d.URL != "" && len(flags) > 0 {
		c.warn("the daemon was already running, so these flags do not apply: run `authsome daemon stop` first")
	}
	d, err := c.startDaemon(ctx, h, flags)
	if err != nil {
		return err
	}
	return c.reportRunning(d)
}

func (c *cli) daemonStop(ctx context.Context, _ []string) error {
	h, err := c.home()
	if err != nil {
		return err
	}
	d, alive, err := findDaemon(h)
	switch {
	case err != nil:
		return err
	case !alive:
		return report(c, daemonStatus{}, "not running")
	case d.PID <= 0:
		return errors.New("the daemon's process cannot be seen from here: stop it where it was started")
	}
	process, err := os.FindProcess(d.PID)
	if err != nil {
		return err
	}
	// Asking again, with the process now in hand, rules out a pid that was reused.
	stillThere := func() bool {
		now, alive, _ := findDaemon(h)
		return alive && now.PID == d.PID
	}
	if stillThere() {
		if err := askToStop(process); err != nil && !errors.Is(err, os.ErrProcessDone) {
			return fmt.Errorf("cannot stop the daemon, pid %d: %w", d.PID, err)
		}
	}
	ctx, cancel := context.WithTimeout(ctx, daemonPatience)
	defer cancel()
	for stillThere() {
		if !pause(ctx, daemonPoll) {
			return fmt.Errorf("the daemon, pid %d, has not stopped yet", d.PID)
		}
	}
	return report(c, daemonStatus{}, "stopped")
}

func (c *cli) daemonStatus(context.Context, []string) error {
	h, err := c.home()
	if err != nil {
		return err
	}
	if c.getenv("AUTHSOME_BASE_URL") != "" {
		c.warn("this is about the home's own daemon; other commands use the one that AUTHSOME_BASE_URL names")
	}
	d, _, err := findDaemon(h)
	if err != nil {
		return err
	}
	if d.URL != "" {
		return c.reportRunning(d)
	}
	if err := report(c, daemonStatus{}, "not running"); err != nil {
		return err
	}
	return exitCode(noDaemon.exit)
}
