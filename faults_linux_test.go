package main

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"unsafe"
)

func TestAFullDisk(t *testing.T) {
	t.Run("a small file system", func(t *testing.T) {
		dir := t.TempDir()
		if err := syscall.Mount("tmpfs", dir, "tmpfs", 0, "size=24m"); err != nil {
			t.Skipf("cannot mount one: %v", err)
		}
		t.Cleanup(func() { syscall.Unmount(dir, syscall.MNT_DETACH) })
		ballast := filepath.Join(dir, "ballast")
		noError(t, os.WriteFile(ballast, make([]byte, 22<<20), 0o600))
		fillUp(t, testHomeAt(t, dir), func() { noError(t, os.Remove(ballast)) })
	})
	t.Run("a limit on file size", func(t *testing.T) { // needs no privilege
		h := newTestHome(t)
		pid := h.daemon().PID
		var original syscall.Rlimit
		noError(t, syscall.Getrlimit(syscall.RLIMIT_FSIZE, &original))
		limit := func(to syscall.Rlimit) {
			if _, _, errno := syscall.RawSyscall6(syscall.SYS_PRLIMIT64, uintptr(pid), syscall.RLIMIT_FSIZE, uintptr(unsafe.Pointer(&to)), 0, 0, 0); errno != 0 {
				t.Fatal(errno)
			}
		}
		limit(syscall.Rlimit{Cur: 1 << 20, Max: original.Max})
		fillUp(t, h, func() { limit(original) })
	})
}

func fillUp(t *testing.T, h *testHome, makeRoom func()) {
	owner, pid := h.caller(ownerName), h.daemon().PID
	event := func(n int) string {
		return fmt.Sprintf(`{"event":"e","event_id":"%d","x":%q}`, n, strings.Repeat("word ", 4000))
	}
	acknowledged := 0
	for refusals := 0; refusals < 5; { // a checkpoint may win back some room at first
		if r := owner.do("POST", "/audit/events", event(acknowledged)); r.status == 200 && acknowledged < 1000 {
			acknowledged, refusals = acknowledged+1, 0
		} else {
			refusals++
			equal(t, "status", r.status, 503)
			contains(t, r.body, "disk is full")
		}
	}
	contains(t, owner.expect(503, "GET", "/api/health", ""), "degraded", "disk is full")
	equal(t, "the newest entry", column(h.entries("-n", "1"), "event_id"), fmt.Sprint(acknowledged-1))

	makeRoom()
	owner.post(event(acknowledged))
	owner.expect(200, "GET", "/api/health", "")
	equal(t, "the daemon", h.daemon().PID, pid)
	equal(t, "stored", len(storedIDs(h, "e")), acknowledged+1)
}
