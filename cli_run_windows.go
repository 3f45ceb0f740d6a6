package main

// Windows sends Ctrl-C to every process on the console, so nothing is passed
// on: this process only has to outlive the command.

import (
	"os"
	"syscall"
)

var relayedSignals = []os.Signal{os.Interrupt, syscall.SIGTERM}

func startCommand(path string, args []string, attr *os.ProcAttr) (*os.Process, error) {
	return os.StartProcess(path, args, attr)
}

type signalRelay struct{}

func newSignalRelay() *signalRelay { return &signalRelay{} }

func (*signalRelay) close() {}

func (*signalRelay) wait(process *os.Process, _ <-chan os.Signal) (code int, interrupted bool) {
	state, err := process.Wait()
	if err != nil {
		return failed.exit, false
	}
	return state.ExitCode(), false
}

func dieInterrupted() {}
