package main

import (
	"bufio"
	"bytes"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"
)

// writeOldLog writes the shared load's events as the first Python log held
// them: with a time and no id, which is the most work for an import.
func writeOldLog(b *testing.B, lines int) string {
	f := must(os.Create(filepath.Join(b.TempDir(), "audit.log")))
	defer f.Close()
	out, start := bufio.NewWriter(f), time.Now().Add(-30*24*time.Hour)
	for i := range lines {
		event := appendBenchEvent(nil, formatTime(start.Add(time.Duration(i)*time.Second)), fmt.Sprintf("run_%032x", i/10_000))
		out.Write(append(bytes.Replace(event, []byte("event_id"), []byte("timestamp"), 1), '\n'))
	}
	noError(b, out.Flush())
	return f.Name()
}

// BenchmarkImport compares importing a million lines with batch ingest, which
// is measured before and after it.
func BenchmarkImport(b *testing.B) {
	const lines = 1_000_000
	benchFigures(b, "million_lines", func() figures {
		h, path := newTestHome(b), writeOldLog(b, lines)
		ingest, pid := batchIngestRate(b), h.daemon().PID
		took, peak := h.measure("import", path)
		ingest = (ingest + batchIngestRate(b)) / 2
		equal(b, "record", importTallies(h.entries("--event", importedEvent)), fmt.Sprintf("success:%d/0/0", lines))
		rate := lines / took.Seconds()
		return figures{"lines/s": rate, "ingest-events/s": ingest, "x-ingest": rate / ingest, "peak-MB": peak, "daemon-peak-MB": memoryOf(pid, "VmHWM")}
	})
	benchFigures(b, "gigabyte_line", func() figures {
		h := newTestHome(b)
		h.daemon()
		cmd, stderr := h.command("import", "-"), new(syncBuffer)
		cmd.Stderr = stderr
		stdin := must(cmd.StdinPipe())
		noError(b, cmd.Start())
		var peak float64
		took := milliseconds(func() {
			io.Copy(stdin, io.MultiReader(strings.NewReader(`{"event":"`), io.LimitReader(endlessByte('x'), 1<<30)))
			peak = memoryOf(cmd.Process.Pid, "VmHWM")
			stdin.Close()
			cmd.Wait()
		})()
		contains(b, stderr.String(), "line 1: too long")
		return figures{"ms": took, "peak-MB": peak}
	})
}
