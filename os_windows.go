package main

// What Windows does in its own way: locks, detached processes, syncing, consoles.

import (
	"io/fs"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"time"
	"unicode/utf16"
	"unsafe"
)

const errSharingViolation = syscall.Errno(32)

var kernel = syscall.NewLazyDLL("kernel32.dll")

// lockFile opens path as its only writer until it is closed or the process
// ends. It returns nil if another process has it.
func lockFile(path string) (*os.File, error) {
	// One that only looks, as lockHolder or a virus scanner does, is in the way for a moment.
	for range 200 {
		f, err := openSharingReads(path, syscall.GENERIC_READ|syscall.GENERIC_WRITE, syscall.OPEN_ALWAYS)
		if f != nil || err != nil {
			return f, err
		}
		if held, _ := hasWriter(path); held {
			break
		}
		time.Sleep(5 * time.Millisecond)
	}
	return nil, nil
}

// openSharingReads returns nil if that conflicts with how another process has the file open.
func openSharingReads(path string, access, disposition uint32) (*os.File, error) {
	name, err := syscall.UTF16PtrFromString(path)
	if err != nil {
		return nil, err
	}
	handle, err := syscall.CreateFile(name, access, syscall.FILE_SHARE_READ, nil, disposition, syscall.FILE_ATTRIBUTE_NORMAL, 0)
	if err == errSharingViolation {
		return nil, nil
	} else if err != nil {
		return nil, &fs.PathError{Op: "lock", Path: path, Err: err}
	}
	return os.NewFile(uintptr(handle), path), nil
}

// hasWriter asks as a reader, so that two who ask at once do not find each other.
func hasWriter(path string) (bool, error) {
	probe, err := openSharingReads(path, syscall.GENERIC_READ, syscall.OPEN_EXISTING)
	if probe != nil {
		return false, probe.Close()
	}
	return err == nil, err
}

// lockHolder reports whether another process has locked f. Windows does not say
// which, so the pid is the one that was written into the file. It is -1 if that
// process has ended, and so the holder has not written its own yet.
func lockHolder(f *os.File, written int) (held bool, pid int, err error) {
	held, err = hasWriter(f.Name())
	if held && hasEnded(written) {
		written = -1
	}
	return held, written, err
}

func hasEnded(pid int) bool {
	const errNoSuchProcess = syscall.Errno(87)
	process, err := syscall.OpenProcess(syscall.SYNCHRONIZE, false, uint32(pid))
	if err != nil {
		return err == errNoSuchProcess
	}
	defer syscall.CloseHandle(process)
	state, _ := syscall.WaitForSingleObject(process, 0)
	return state == syscall.WAIT_OBJECT_0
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

// launchOf returns the arguments and the environment that a process was started
// with. They lie in its own memory, two pointers away from its environment block.
func launchOf(pid int) (args, environment []string) {
	const readMemory = 0x10
	// Offsets in a 64-bit process: in PEB, and then in RTL_USER_PROCESS_PARAMETERS.
	const parametersAt, lineSizeAt, lineAt, variablesAt, variablesSizeAt = 0x20, 0x70, 0x78, 0x80, 0x3f0
	process, err := syscall.OpenProcess(syscall.PROCESS_QUERY_INFORMATION|readMemory, false, uint32(pid))
	if err != nil {
		return nil, nil
	}
	defer syscall.CloseHandle(process)
	read := kernel.NewProc("ReadProcessMemory")
	wordAt := func(address uintptr) (word uintptr) {
		read.Call(uintptr(process), address, uintptr(unsafe.Pointer(&word)), unsafe.Sizeof(word), 0)
		return word
	}
	textAt := func(address, size uintptr) []uint16 { // with a zero after it
		text := make([]uint16, min(size, 1<<20)/2+1)
		read.Call(uintptr(process), address, uintptr(unsafe.Pointer(&text[0])), uintptr(2*len(text)-2), 0)
		return text
	}
	var basics [6]uintptr // PROCESS_BASIC_INFORMATION, whose second word is the block's address
	syscall.NewLazyDLL("ntdll.dll").NewProc("NtQueryInformationProcess").Call(uintptr(process), 0, uintptr(unsafe.Pointer(&basics)), unsafe.Sizeof(basics), 0)
	parameters := wordAt(basics[1] + parametersAt)
	line := textAt(wordAt(parameters+lineAt), wordAt(parameters+lineSizeAt)&0xffff)
	variables := textAt(wordAt(parameters+variablesAt), wordAt(parameters+variablesSizeAt))
	var count int32
	if argv, err := syscall.CommandLineToArgv(&line[0], &count); err == nil {
		defer syscall.LocalFree(syscall.Handle(unsafe.Pointer(argv)))
		for _, arg := range argv[:count] {
			args = append(args, syscall.UTF16ToString(arg[:]))
		}
	}
	return args, strings.Split(string(utf16.Decode(variables)), "\x00")
}

// askToStop cannot ask: Windows has no SIGTERM. What was acknowledged is on disk.
// It waits, because the process may give up its lock before its port and its database.
func askToStop(p *os.Process) error {
	if err := p.Kill(); err != nil {
		return err
	}
	_, err := p.Wait()
	return err
}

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
	if ok, _, _ := kernel.NewProc("SetConsoleMode").Call(f.Fd(), uintptr(mode|virtualTerminal)); ok == 0 {
		return 0
	}
	var info [11]int16 // CONSOLE_SCREEN_BUFFER_INFO, which starts with the width
	kernel.NewProc("GetConsoleScreenBufferInfo").Call(f.Fd(), uintptr(unsafe.Pointer(&info)))
	return int(info[0])
}

// freeBytes returns the room that a folder's disk has for this user.
func freeBytes(folder string) (free int64, err error) {
	name, err := syscall.UTF16PtrFromString(folder)
	if err != nil {
		return 0, err
	}
	ok, _, err := kernel.NewProc("GetDiskFreeSpaceExW").Call(uintptr(unsafe.Pointer(name)), uintptr(unsafe.Pointer(&free)), 0, 0)
	if ok == 0 {
		return 0, err
	}
	return free, nil
}
