//go:build unix

package main

// The command shares this process's group, and so its terminal, its place in a
// pipeline and its job control. What is left to do is to pass on the signals
// that reached this process alone.

import (
	"bufio"
	"errors"
	"io"
	"os"
	"os/exec"
	"os/signal"
	"slices"
	"strconv"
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
// in the group, and asks whether that got the signal too.
type signalRelay struct {
	witness   *exec.Cmd
	ask       io.Writer
	answers   *bufio.Scanner
	witnessed map[os.Signal][]time.Time // reports that no signal here has matched yet
}

// witnessScript prints the number of each signal that it gets, and answers each
// line with an empty one. A signal may fail its read, and so may the end of its input.
const witnessScript = `for n; do trap "echo $n; signalled=1" $n; done
while :; do if read line; then echo; elif [ "$signalled" ]; then signalled=; else exit; fi; done`

func newSignalRelay() *signalRelay {
	r := &signalRelay{witness: exec.Command("/bin/sh", "-c", witnessScript, "authsome-signals"), witnessed: map[os.Signal][]time.Time{}}
	for _, sig := range relayedSignals {
		r.witness.Args = append(r.witness.Args, strconv.Itoa(int(sig.(syscall.Signal))))
	}
	r.witness.Env = []string{}
	r.ask, _ = r.witness.StdinPipe()
	answers, _ := r.witness.StdoutPipe()
	if r.witness.Start() == nil {
		r.answers = bufio.NewScanner(answers)
		r.hearWitness() // its traps are set once it answers
	}
	return r
}

// hearWitness collects the signals so far, and reports whether there is a witness.
func (r *signalRelay) hearWitness() bool {
	if r.answers == nil {
		return false
	}
	io.WriteString(r.ask, "\n")
	for r.answers.Scan() {
		n, err := strconv.Atoi(r.answers.Text())
		if err != nil {
			return true
		}
		r.witnessed[syscall.Signal(n)] = append(r.witnessed[syscall.Signal(n)], time.Now())
	}
	return false
}

func (r *signalRelay) close() {
	if r.witness.Process != nil {
		r.witness.Process.Kill()
		r.witness.Wait()
	}
}

// reachedGroup reports whether the signal that just came went to the whole
// group. With no shell to be a witness, it takes the terminal's to have.
func (r *signalRelay) reachedGroup(sig os.Signal) bool {
	// Two signals in a row may come here as one, which leaves a report over.
	r.witnessed[sig] = slices.DeleteFunc(r.witnessed[sig], func(at time.Time) bool { return time.Since(at) > time.Second })
	if !r.hearWitness() {
		return (sig == syscall.SIGINT || sig == syscall.SIGQUIT) && inForeground()
	}
	if len(r.witnessed[sig]) == 0 {
		return false
	}
	r.witnessed[sig] = r.witnessed[sig][1:]
	return true
}

// wait returns the command's exit code as a shell gives it, and whether Ctrl-C ended it.
func (r *signalRelay) wait(process *os.Process, signals <-chan os.Signal) (code int, interrupted bool) {
	ended := make(chan syscall.WaitStatus)
	go func() { ended <- awaitExit(process.Pid) }()
	var sentInterrupt bool
	for {
		select {
		case sig := <-signals:
			reachedGroup := r.reachedGroup(sig)
			if group, _ := syscall.Getpgid(process.Pid); !reachedGroup || group != ownProcessGroup() {
				process.Signal(sig)
			}
			sentInterrupt = sig == syscall.SIGINT && !reachedGroup
		case status := <-ended:
			if status.Exited() {
				return status.ExitStatus(), false
			}
			return 128 + int(status.Signal()), status.Signal() == syscall.SIGINT && !sentInterrupt && inForeground()
		}
	}
}

// awaitExit also stops this process when the command alone has stopped, as one
// that reads Ctrl-Z itself may: the shell waits for this process, not for that.
// It reaps every child, since the command's orphans become this process's.
func awaitExit(pid int) syscall.WaitStatus {
	const anyChild = -1
	for stopped := false; ; {
		child, options := anyChild, syscall.WUNTRACED
		if stopped {
			child, options = pid, syscall.WCONTINUED|syscall.WNOHANG
		}
		var status syscall.WaitStatus
		changed, err := syscall.Wait4(child, &status, options, nil)
		switch {
		case err == syscall.EINTR:
		case err != nil:
			return syscall.WaitStatus(failed.exit << 8)
		case changed == pid && (status.Exited() || status.Signaled()):
			return status
		case stopped:
			stopped = false
			if changed == 0 && inForeground() {
				syscall.Kill(os.Getpid(), syscall.SIGTSTP)
			}
		case changed == pid:
			// If the whole group was stopped, this sleep outlasts that, and the command has gone on.
			time.Sleep(200 * time.Millisecond)
			stopped = true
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
