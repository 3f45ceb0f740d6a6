package main

import (
	"io"
	"runtime"
	"strings"
	"testing"
)

func TestTornLineKeepsItsNeighbours(t *testing.T) {
	whole := func(name string) string {
		return `{"timestamp": "2026-04-28T09:15:40Z", "event": "` + name + `", "list": [{"a": "b\"}"}, [1]], "more": {"n": null}}`
	}
	for cut := 1; cut < len(whole("x")); cut++ {
		torn := whole("a") + "\n" + whole("x")[:cut]
		equal(t, torn, scanned(strings.NewReader(torn)), "1:a 2:TORN")
		equal(t, torn+" and a line end", scanned(strings.NewReader(torn+"\n"+whole("b")+"\n"+whole("c"))), "1:a 2:TORN 3:b 4:c")
		equal(t, torn+" and the next write", scanned(strings.NewReader(torn+whole("b")+"\n"+whole("c"))), "1:a 2:TORN 2:b 3:c")
	}
}

type endlessByte byte

func (b endlessByte) Read(p []byte) (int, error) {
	for i := range p {
		p[i] = byte(b)
	}
	return len(p), nil
}

func TestLongLineIsNotKept(t *testing.T) {
	for pattern, want := range map[string]string{
		"A\n…\nB":                              "1:a 2:LONG 3:b",
		"A\n{\"event\":\"…\"}\nB":              "1:a 2:LONG 3:b",
		`{"entries":[A,{"x":{"y":"…\"}"}},B]}`: "1:a 1:LONG 1:b",
	} {
		head, tail, _ := strings.Cut(scanEvents.Replace(pattern), "…")
		var before, after runtime.MemStats
		runtime.ReadMemStats(&before)
		equal(t, pattern, scanned(io.MultiReader(strings.NewReader(head), io.LimitReader(endlessByte('x'), 32<<20), strings.NewReader(tail))), want)
		if runtime.ReadMemStats(&after); after.TotalAlloc-before.TotalAlloc > 16<<20 {
			t.Errorf("%s took %d bytes", pattern, after.TotalAlloc-before.TotalAlloc)
		}
	}
}
