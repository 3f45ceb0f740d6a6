package main

// Windows sends Ctrl-C to every process on the console, so nothing is passed
// on: this process only has to outlive the command.

import (
	"os"
	"path/filepath"
	"strings"
	"syscall"
)

var relayedSignals = []os.Signal{os.Interrupt, syscall.SIGTERM}

// startCommand hands a batch file, such as npm's claude.cmd, to cmd.exe itself.
// Left to Windows, its arguments would be read as part of a command line.
func startCommand(path string, args []string, attr *os.ProcAttr) (*os.Process, error) {
	if extension := strings.ToLower(filepath.Ext(path)); extension != ".cmd" && extension != ".bat" {
		return os.StartProcess(path, args, attr)
	}
	line, err := batchCommandLine(path, args[1:])
	if err != nil {
		return nil, err
	}
	attr.Sys = &syscall.SysProcAttr{CmdLine: line}
	return os.StartProcess(filepath.Join(os.Getenv("SystemRoot"), "System32", "cmd.exe"), nil, attr)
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
