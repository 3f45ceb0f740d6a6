package main

// What Windows does in its own way: locks, detached processes, syncing, consoles.

import (
	"io/fs"
	"os"
	"os/exec"
	"syscall"
	"unsafe"
)

const errSharingViolation = syscall.Errno(32)

// lockFile opens path as its only writer until it is closed or the process
// ends. It returns nil if another process has it.
func lockFile(path string) (*os.File, error) {
	name, err := syscall.UTF16PtrFromString(path)
	if err != nil {
		return nil, err
	}
	handle, err := syscall.CreateFile(name, syscall.GENERIC_READ|syscall.GENERIC_WRITE, syscall.FILE_SHARE_READ,
		nil, syscall.OPEN_ALWAYS, syscall.FILE_ATTRIBUTE_NORMAL, 0)
	if err == errSharingViolation {
		return nil, nil
	} else if err != nil {
		return nil, &fs.PathError{Op: "lock", Path: path, Err: err}
	}
	return os.NewFile(uintptr(handle), path), nil
}

// lockHolder reports whether another process has locked f. Windows does not
// say which, so the pid is the one that the holder wrote into the file.
func lockHolder(f *os.File, written int) (held bool, pid int, err error) {
	probe, err := lockFile(f.Name())
	if probe != nil {
		return false, 0, probe.Close()
	}
	return err == nil, written, err
}

// detach lets cmd outlive this process and its console.
func detach(cmd *exec.Cmd) {
	const detachedProcess = 0x8
	cmd.SysProcAttr = &syscall.SysProcAttr{CreationFlags: syscall.CREATE_NEW_PROCESS_GROUP | detachedProcess}
}

// ownerUnderSudo has nothing to report: a new file gets its folder's access rules.
func ownerUnderSudo(string) (uid, gid int, other bool) { return 0, 0, false }

func runAs(*exec.Cmd, int, int) {}

// awaitClosedStdout cannot tell: on Windows only a write finds a pipe closed.
func awaitClosedStdout() bool { return false }

// askToStop cannot ask: Windows has no SIGTERM. What was acknowledged is on disk.
func askToStop(p *os.Process) error { return p.Kill() }

// syncFolder has nothing to call: Windows cannot sync a folder.
func syncFolder(string) error { return nil }

// terminalWidth returns the columns of the console that f is, or 0 if it is
// none, or one that cannot show escape sequences.
func terminalWidth(f *os.File) int {
	const virtualTerminal = 0x4
	var mode uint32
	if syscall.GetConsoleMode(syscall.Handle(f.Fd()), &mode) != nil {
		return 0
	}
	kernel := syscall.NewLazyDLL("kernel32.dll")
	if ok, _, _ := kernel.NewProc("SetConsoleMode").Call(f.Fd(), uintptr(mode|virtualTerminal)); ok == 0 {
		return 0
	}
	var info [11]int16 // CONSOLE_SCREEN_BUFFER_INFO, which starts with the width
	kernel.NewProc("GetConsoleScreenBufferInfo").Call(f.Fd(), uintptr(unsafe.Pointer(&info)))
	return int(info[0])
}
