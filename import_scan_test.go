package main

import (
	"cmp"
	"fmt"
	"io"
	"runtime"
	"strings"
	"testing"
	"testing/iotest"
	"unicode/utf8"
)

// scanned sums up each record as its line, and its event's name or a word for its fault.
func scanned(in io.Reader) string {
	words := map[error]string{errNotAnObject: "TEXT", errTornRecord: "TORN", errTornList: "CUT", errImportTooLong: "LONG", errTooDeep: "DEEP"}
	var found []string
	scanRecords(in, func(r importRecord) error {
		event, _ := parseJSON(r.text)
		found = append(found, fmt.Sprintf("%d:%s", r.line, cmp.Or(words[r.fault], event.get("event").text, "?")))
		return nil
	})
	return strings.Join(found, " ")
}

// In scanCases, A stands for {"event":"a"}, and so do B and C.
var scanCases = map[string]string{
	"":                                   "",
	"A\nB":                               "1:a 2:b",
	"A\r\n\r\n  \rB\n\ufeffC\r\n\x1a":    "1:a 4:b 5:c",
	"AB C":                               "1:a 1:b 1:c",
	"[A,B]\n[ ]\n[\n C,\n]":              "1:a 1:b 4:c",
	"[null,A,\"x, \\\" y\",7]":           "1:TEXT 1:a 1:TEXT 1:TEXT",
	"{\n \"event\": \"a\",\n}\nB":        "1:a 4:b",
	`{"event":"a","n":[NaN,-Infinity,]}`: "1:a",

	`{"v":1,"entries":[A,B],"next_cursor":"}","last_seq":2}` + "\n" + `{"entries":[]}C`: "1:a 1:b 2:c",
	"{\n \" Entries\": [\n  A,\n  B\n ],\n \"v\": 1\n}":                                 "3:a 4:b",
	`[A,{"event":"x,B,{"event":"say "x"","y":1},C]`:                                     "1:a 1:TORN 1:b 1:TORN 1:c",
	`{"entries":[{"event":"x","y":[B,C,"cut`:                                            "1:TORN",
	`{"lines":[A,B]}{"lines":[]}`:                                                       "1:a 1:b",
	`{"lines":[1,2],"event":"a"}`:                                                       "1:a",
	`{"entries":[B],"event":"a"}`:                                                       "1:a",
	`{"v":1,"entries":[A,{"event":"b` + "\nC":                                           "1:a 1:TORN 2:c",
	`{"v":1,"entries":[A,`:                                                              "1:a 1:CUT",
	`{"v":1,"entries":[A],"sco` + "\nB":                                                 "1:a 1:CUT 2:b",
	`{"v":1,"entries":[A` + "\n" + `{"v":1,"entries":[B]}`:                              "1:a 2:CUT 2:b",

	"A\n[INFO] started B\n[2026] x\nsee C\nB": "1:a 2:TEXT 3:TEXT 4:TEXT 5:b",
	"A\n{\"event\":\"x\nB":                    "1:a 2:TORN 3:b",
	"{\"x\":[\nA\nB":                          "1:TORN 2:a 3:b",
	"[\n{\"x\":\nA,\nB\n]":                    "2:TORN 3:a 4:b",
	"{\"event\":\"xA\n\x00\x00B":              "1:TORN 1:a 2:TEXT 2:b",
	"{\"event\":\"x\",\"cause\":A\nB":         "1:TORN 2:b",
	"{\n \"event\": \"x\",\n \"y\": [\n  A\n{\n \"event\": \"b\"\n}\n":   "1:TORN 5:b",
	"[\n {\n  \"event\": \"x,\n  \"y\": 1\n },\n B\n]":                   "2:TORN 6:b",
	"[\n A,\n {\n  \"event\": \"x\",\n":                                  "2:a 3:TORN",
	`{"x":` + strings.Repeat("[", 99) + strings.Repeat("]", 99) + "}\nA": "1:DEEP 2:a",
}

var scanEvents = strings.NewReplacer("A", `{"event":"a"}`, "B", `{"event":"b"}`, "C", `{"event":"c"}`)

func TestScanRecords(t *testing.T) {
	for pattern, want := range scanCases {
		text := scanEvents.Replace(pattern)
		equal(t, pattern, scanned(strings.NewReader(text)), want)
		equal(t, pattern+", a byte at a time", scanned(iotest.OneByteReader(strings.NewReader(text))), want)
	}
}

func TestOneLineMayHoldManyEntries(t *testing.T) {
	const entries = 20_000
	entry := `{"event":"a","note":"` + strings.Repeat("x", 200) + `"}`
	got := scanned(strings.NewReader(`{"v":1,"entries":[` + strings.Repeat(entry+",", entries-1) + entry + `],"last_seq":1}`))
	equal(t, "all of them, and nothing else", got == strings.TrimSpace(strings.Repeat("1:a ", entries)), true)
}

// FuzzImport checks that any text gives one-line records, that those give valid
// entries which import again, and that a whole line after it is never lost.
func FuzzImport(f *testing.F) {
	for pattern := range scanCases {
		f.Add(scanEvents.Replace(pattern))
	}
	f.Add(`{"Event":"a b"," timestamp":"28 Apr 2026 9:14 PM +02","identity":7,"status":[1],"metadata":{"seq":"caf` + "\xe9" + `"}}`)
	f.Fuzz(func(t *testing.T, text string) {
		const sentinel = `{"event":"last"}`
		var last importRecord
		scanRecords(strings.NewReader(text+"\n\n"+sentinel), func(r importRecord) error {
			if r.line < last.line || (r.text == "") == (r.fault == nil) || strings.ContainsAny(r.text, "\r\n") || !utf8.ValidString(r.text) {
				t.Fatalf("record %+v after %+v", r, last)
			}
			if r.fault != errTornList {
				last = r
			}
			if d, err := draftImported(new(jsonParser), r.text, ownerName); err == nil {
				must(new(contentHasher).hash(&d))
				entry, _ := d.appendEntry(nil, 1, importTestTime)
				again := must(draftImported(new(jsonParser), string(entry), ownerName))
				equal(t, "id when imported again", again.senderID(), d.senderID())
			}
			return nil
		})
		equal(t, "the last line", last.text, sentinel)
	})
}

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

func TestToUTF8(t *testing.T) {
	for text, want := range map[string]string{
		"café":                         "café",
		"caf\xe9 \x80 \x93x\x94":       "café € “x”",
		"\x84Gru\xdf\x93":              "„Gruß“",
		"informa\xe7\xe3o":             "informação",
		"\x97\x97\x97\x97":             "————",
		"Zo\xeb, été":                  "Zoë, été",
		"\xe9 日本":                      "é 日本",
		"\xcf\xf0\xe8\xe2\xe5\xf2":     "", // Windows-1251
		"a \xc4\xe3\xba\xc3\xc2\xf0 b": "", // GBK
	} {
		got, recoded, err := toUTF8([]byte(text))
		equal(t, text, got, want)
		equal(t, want+" recoded", recoded, want != "" && want != text)
		equal(t, want+" refused", err == errOtherCodePage, want == "")
	}
}
