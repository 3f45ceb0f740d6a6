//go:build unix

package main

// What Unix does in its own way: locks, detached processes, syncing, terminals.

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"runtime"
	"strconv"
	"strings"
	"syscall"
	"unsafe"
)

// lockFile opens path and locks it until it is closed or the process ends,
// however it ends. It returns nil if another process holds the lock.
//
// The lock is fcntl's, because the kernel then tells who holds it. Closing any
// descriptor of the file drops it, so its holder must not open the file again.
func lockFile(path string) (*os.File, error) {
	f, err := openFile(path, 0)
	if err != nil {
		return nil, err
	}
	err = syscall.FcntlFlock(f.Fd(), syscall.F_SETLK, &syscall.Flock_t{Type: syscall.F_WRLCK})
	if err == nil {
		return f, nil
	}
	f.Close()
	if errors.Is(err, syscall.EAGAIN) || errors.Is(err, syscall.EACCES) {
		return nil, nil
	}
	return nil, &fs.PathError{Op: "lock", Path: path, Err: err}
}

// lockHolder reports whether another process has locked f, and which. The pid
// is 0 if that process lives in another pid namespace.
func lockHolder(f *os.File, _ int) (held bool, pid int, err error) {
	lock := syscall.Flock_t{Type: syscall.F_WRLCK}
	err = syscall.FcntlFlock(f.Fd(), syscall.F_GETLK, &lock)
	return lock.Type != syscall.F_UNLCK, int(lock.Pid), err
}

// detach gives cmd a session of its own, and none of the descriptors that this
// process inherited: a daemon that kept a pipe open would hang its reader.
func detach(cmd *exec.Cmd) {
	cmd.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
	folder, err := os.Open("/dev/fd")
	if err != nil {
		return
	}
	defer folder.Close()
	open, _ := folder.Readdirnames(-1) // on macOS, ReadDir gives up at a descriptor that it cannot stat
	for _, name := range open {
		if fd, _ := strconv.Atoi(name); fd-2 > len(cmd.ExtraFiles) {
			cmd.ExtraFiles = make([]*os.File, fd-2) // each nil is closed in the child
		}
	}
}

// ownerUnderSudo reports whether this process is root's and the folder another user's.
func ownerUnderSudo(folder string) (uid, gid int, other bool) {
	if os.Geteuid() != 0 {
		return 0, 0, false
	}
	var stat syscall.Stat_t
	err := syscall.Stat(folder, &stat)
	return int(stat.Uid), int(stat.Gid), err == nil && stat.Uid != 0
}

// runAs makes a detached command another user's.
func runAs(cmd *exec.Cmd, uid, gid int) {
	cmd.SysProcAttr.Credential = &syscall.Credential{Uid: uint32(uid), Gid: uint32(gid)}
}

// awaitClosedStdout returns true once stdout is a pipe that nobody reads, and
// false at once if that cannot happen.
func awaitClosedStdout() bool {
	info, err := os.Stdout.Stat()
	if err != nil || info.Mode()&fs.ModeNamedPipe == 0 {
		return false
	}
	flags, _, errno := syscall.Syscall(syscall.SYS_FCNTL, uintptr(syscall.Stdout), syscall.F_GETFL, 0)
	if errno != 0 || flags&syscall.O_ACCMODE != syscall.O_WRONLY {
		return false
	}
	// To select, the writing end of a pipe is ready to be read only when it is broken.
	for {
		var set syscall.FdSet
		set.Bits[0] = 1 << syscall.Stdout
		switch selectCall := any(syscall.Select).(type) {
		case func(int, *syscall.FdSet, *syscall.FdSet, *syscall.FdSet, *syscall.Timeval) (int, error): // Linux
			_, err = selectCall(syscall.Stdout+1, &set, nil, nil, nil)
		case func(int, *syscall.FdSet, *syscall.FdSet, *syscall.FdSet, *syscall.Timeval) error: // macOS
			err = selectCall(syscall.Stdout+1, &set, nil, nil, nil)
		}
		if err != syscall.EINTR {
			return err == nil
		}
	}
}

// launchOf returns the arguments and the environment that a process was started with.
func launchOf(pid int) (args, environment []string) {
	line, err := os.ReadFile(fmt.Sprintf("/proc/%d/cmdline", pid))
	if err != nil {
		return launchFromPS(pid)
	}
	variables, _ := os.ReadFile(fmt.Sprintf("/proc/%d/environ", pid))
	return strings.Split(strings.TrimSuffix(string(line), "\x00"), "\x00"), strings.Split(string(variables), "\x00")
}

// launchFromPS is launchOf for macOS. ps joins the arguments with spaces, so it
// takes each to run from one "--" to the next. The environment follows them.
func launchFromPS(pid int) (args, environment []string) {
	ps := func(options string) string {
		cmd := exec.Command("/bin/ps", options, "-o", "args=", "-p", strconv.Itoa(pid))
		cmd.Env = []string{"LC_ALL=en_US.UTF-8"} // or it escapes what is not ASCII
		line, _ := cmd.Output()
		return strings.TrimSpace(string(line))
	}
	line, withEnvironment := ps("-ww"), "-wwE"
	if runtime.GOOS != "darwin" {
		withEnvironment = "wwe"
	}
	for _, arg := range strings.Split(line, " --")[1:] {
		name, text, spaced := strings.Cut(arg, " ")
		if spaced && !strings.Contains(name, "=") {
			arg = name + "=" + text
		}
		args = append(args, "--"+arg)
	}
	return args, strings.Fields(strings.TrimPrefix(ps(withEnvironment), line))
}

func askToStop(p *os.Process) error { return p.Signal(syscall.SIGTERM) }

func syncFolder(path string) error {
	f, err := os.Open(path)
	if err != nil {
		return err
	}
	return errors.Join(f.Sync(), f.Close())
}

// terminalWidth returns the columns of the terminal that f is, or 0 if it is none.
func terminalWidth(f *os.File) int {
	var size struct{ rows, columns, _, _ uint16 }
	if _, _, errno := syscall.Syscall(syscall.SYS_IOCTL, f.Fd(), syscall.TIOCGWINSZ, uintptr(unsafe.Pointer(&size))); errno != 0 {
		return 0
	}
	if size.columns == 0 {
		return 80
	}
	return int(size.columns)
}

// freeBytes returns the room that a folder's disk has for this user.
func freeBytes(folder string) (int64, error) {
	var disk syscall.Statfs_t
	err := syscall.Statfs(folder, &disk)
	return int64(disk.Bavail) * int64(disk.Bsize), err
}
