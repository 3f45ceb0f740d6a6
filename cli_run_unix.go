//go:build unix

package main

// The command shares this process's group, and so its terminal, its place in a
// pipeline and its job control. What is left to do is to pass on the signals
// that reached this process alone.

import (
	"errors"
	"io"
	"os"
	"os/exec"
	"os/signal"
	"syscall"
	"time"
	"unsafe"
)

var relayedSignals = []os.Signal{syscall.SIGHUP, syscall.SIGINT, syscall.SIGQUIT, syscall.SIGTERM, syscall.SIGUSR1, syscall.SIGUSR2}

// startCommand runs a script that has no #! line as a shell would.
func startCommand(path string, args []string, attr *os.ProcAttr) (*os.Process, error) {
	process, err := os.StartProcess(path, args, attr)
	if errors.Is(err, syscall.ENOEXEC) {
		return os.StartProcess("/bin/sh", append([]string{"sh", path}, args[1:]...), attr)
	}
	return process, err
}

// A signalRelay tells a signal to the whole group, as Ctrl-C is, from one to
// this process alone. Go does not say who sent a signal, so it keeps a witness
// in the group: a shell that echoes, until such a signal ends it.
type signalRelay struct {
	witness *exec.Cmd
	ask     io.Writer
	echo    io.Reader
}

func newSignalRelay() *signalRelay {
	r := &signalRelay{}
	r.startWitness()
	return r
}

func (r *signalRelay) startWitness() {
	r.witness = exec.Command("/bin/sh", "-c", "ulimit -c 0; exec cat")
	r.witness.Env = []string{"PATH=/bin:/usr/bin:" + os.Getenv("PATH")}
	r.ask, _ = r.witness.StdinPipe()
	r.echo, _ = r.witness.StdoutPipe()
	if r.witness.Start() != nil || !r.witnessLives() {
		r.close()
	}
}

func (r *signalRelay) witnessLives() bool {
	r.ask.Write([]byte("\n"))
	_, err := r.echo.Read(make([]byte, 1))
	return err == nil
}

func (r *signalRelay) close() {
	if r.witness != nil && r.witness.Process != nil {
		r.witness.Process.Kill()
		r.witness.Wait()
	}
	r.witness = nil
}

// reachedGroup reports whether the signal that just came went to the whole
// group. With no shell to be a witness, it takes the terminal's to have.
func (r *signalRelay) reachedGroup(sig os.Signal) bool {
	if r.witness == nil {
		return (sig == syscall.SIGINT || sig == syscall.SIGQUIT) && inForeground()
	}
	if r.witnessLives() {
		return false
	}
	r.close()
	r.startWitness()
	return true
}

// wait returns the command's exit code as a shell gives it, and whether Ctrl-C ended it.
func (r *signalRelay) wait(process *os.Process, signals <-chan os.Signal) (code int, interrupted bool) {
	changes := make(chan syscall.WaitStatus)
	go func() {
		for {
			status := syscall.WaitStatus(failed.exit << 8)
			if _, err := syscall.Wait4(process.Pid, &status, syscall.WUNTRACED, nil); err != syscall.EINTR {
				if changes <- status; status.Exited() || status.Signaled() {
					return
				}
			}
		}
	}()
	var relayedInterrupt bool
	for {
		select {
		case sig := <-signals:
			if group, _ := syscall.Getpgid(process.Pid); !r.reachedGroup(sig) || group != ownProcessGroup() {
				process.Signal(sig)
				relayedInterrupt = relayedInterrupt || sig == syscall.SIGINT && group == ownProcessGroup()
			}
		case status := <-changes:
			switch {
			case status.Exited():
				return status.ExitStatus(), false
			case status.Signaled():
				return 128 + int(status.Signal()), status.Signal() == syscall.SIGINT && !relayedInterrupt && inForeground()
			case inForeground():
				// A program that reads Ctrl-Z itself may stop only itself, and the shell waits for this process.
				syscall.Kill(os.Getpid(), syscall.SIGTSTP)
			}
		}
	}
}

func ownProcessGroup() int {
	group, _ := syscall.Getpgid(0)
	return group
}

// inForeground reports whether a terminal's keys signal this process.
func inForeground() bool {
	tty, err := os.Open("/dev/tty")
	if err != nil {
		return false
	}
	defer tty.Close()
	var group int32
	_, _, errno := syscall.Syscall(syscall.SYS_IOCTL, tty.Fd(), syscall.TIOCGPGRP, uintptr(unsafe.Pointer(&group)))
	return errno == 0 && int(group) == ownProcessGroup()
}

// dieInterrupted ends this process as Ctrl-C ended the command. A shell takes
// a mere exit code of 130 as leave to go on with its loop or script.
func dieInterrupted() {
	signal.Reset(syscall.SIGINT)
	syscall.Kill(os.Getpid(), syscall.SIGINT)
	time.Sleep(time.Second)
}
