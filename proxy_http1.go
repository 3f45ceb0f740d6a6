package main

// Follows HTTP/1 (RFC 9112) as it passes, in pieces of any size. It is as
// lenient as a server may be, since what it cannot follow it cannot record.

import (
	"bytes"
	"errors"
	"net/http"
	"strconv"
	"strings"
)

// maxHeadBytes bounds the memory for one message's start line and headers.
const maxHeadBytes = 4 << 20

// maxLineBytes is how much is read of a trailer, or of a chunk's size line.
const maxLineBytes = 64 << 10

var errNotHTTP = errors.New("not HTTP")

type headerField struct{ name, value string }

type headerFields []headerField

// get returns the value of the last field of that name, in any letter case.
func (fields headerFields) get(name string) string {
	for i := len(fields) - 1; i >= 0; i-- {
		if len(fields[i].name) == len(name) && strings.EqualFold(fields[i].name, name) {
			return fields[i].value
		}
	}
	return ""
}

// An http1Head is a message's start line and headers.
type http1Head struct {
	text           string // as it was sent, with the closing empty line
	method, target string // of a request
	status         int    // of an answer
	fields         headerFields
}

// An http1HeadReader collects one head after another.
type http1HeadReader struct {
	text []byte
	line int // where the unfinished line starts
}

// add takes bytes from p until a head is complete, and then returns it.
func (r *http1HeadReader) add(p []byte, from linkSide) (n int, head *http1Head, err error) {
	for n < len(p) {
		if len(r.text) == 0 && (p[n] == '\r' || p[n] == '\n') {
			n++
			continue
		}
		end := bytes.IndexByte(p[n:], '\n') + 1
		if end == 0 {
			end = len(p) - n
		}
		r.text = append(r.text, p[n:n+end]...)
		n += end
		if r.text[0] <= ' ' || r.text[0] > '~' || len(r.text) > maxHeadBytes {
			return n, nil, errNotHTTP
		}
		if p[n-1] != '\n' {
			break
		}
		if r.line == 0 && !bytes.Contains(r.text, []byte("HTTP/1.")) {
			return n, nil, errNotHTTP
		}
		if len(bytes.TrimRight(r.text[r.line:], "\r\n")) == 0 {
			head, err = parseHTTP1Head(string(r.text), from)
			r.text, r.line = r.text[:0], 0
			return n, head, err
		}
		r.line = len(r.text)
	}
	return n, nil, nil
}

func parseHTTP1Head(text string, from linkSide) (*http1Head, error) {
	start, rest, _ := strings.Cut(text, "\n")
	head := &http1Head{text: text, fields: make(headerFields, 0, strings.Count(rest, "\n")-1)}
	first, others, _ := strings.Cut(strings.TrimSpace(start), " ")
	if from == fromClient {
		end := strings.LastIndex(others, " HTTP/1.")
		if end < 0 {
			return nil, errNotHTTP
		}
		head.method, head.target = first, strings.TrimSpace(others[:end])
	} else {
		code, _, _ := strings.Cut(strings.TrimSpace(others), " ")
		head.status = parseStatusCode(code)
		if head.status == 0 || !strings.HasPrefix(first, "HTTP/1.") {
			return nil, errNotHTTP
		}
	}
	for line := range strings.Lines(rest) {
		line = strings.TrimSpace(line)
		if line != "" {
			name, value, _ := strings.Cut(line, ":")
			head.fields = append(head.fields, headerField{name, strings.TrimSpace(value)})
		}
	}
	return head, nil
}

// parseStatusCode returns 0 for what is not one.
func parseStatusCode(text string) int {
	if code, _ := strconv.Atoi(text); 100 <= code && code <= 999 {
		return code
	}
	return 0
}

type http1State uint8

const (
	inHead http1State = iota
	inBody
	inChunkSize
	inChunk
	inTrailers
	inBodyUntilClose
)

// An http1Stream is one direction of a connection.
type http1Stream struct {
	state http1State
	heads http1HeadReader
	line  []byte // the start of a chunk's size line, or of a trailer
	left  uint64 // of the body or chunk
	id    uint32 // calls are numbered in order, as their answers come in order
}

type http1Watcher struct {
	calls   *linkCalls
	streams [2]http1Stream
}

func (w *http1Watcher) watch(from linkSide, p []byte) (int, error) {
	s := &w.streams[from]
	switch s.state {
	case inHead:
		n, head, err := s.heads.add(p, from)
		if head != nil {
			err = w.begin(from, head)
		}
		return n, err
	case inBodyUntilClose:
		w.calls.body(s.id, from, p)
		return len(p), nil
	case inBody, inChunk:
		n := min(s.left, uint64(len(p)))
		w.calls.body(s.id, from, p[:n])
		s.left -= n
		if s.left == 0 && s.state == inChunk {
			s.state = inChunkSize
		} else if s.left == 0 {
			w.end(from)
		}
		return int(n), nil
	}
	// What is left is a line: a chunk's size, or a trailer.
	part, _, complete := bytes.Cut(p, []byte("\n"))
	s.line = append(s.line, part[:min(len(part), maxLineBytes-len(s.line))]...)
	if !complete {
		return len(p), nil
	}
	line := bytes.TrimSpace(s.line)
	s.line = s.line[:0]
	var err error
	if s.state == inTrailers && len(line) == 0 {
		w.end(from)
	} else if s.state == inTrailers {
		name, value, _ := strings.Cut(string(line), ":")
		w.calls.trailers(s.id, from, headerFields{{name, strings.TrimSpace(value)}})
	} else if s.state == inChunkSize && len(line) > 0 { // an empty one closes the chunk before
		size, _, _ := bytes.Cut(line, []byte(";"))
		s.state = inChunk
		s.left, err = strconv.ParseUint(string(bytes.TrimSpace(size)), 16, 64)
		if err == nil && s.left == 0 {
			s.state = inTrailers
		}
	}
	return len(part) + 1, err
}

func (w *http1Watcher) begin(from linkSide, head *http1Head) (err error) {
	s := &w.streams[from]
	if from == fromClient {
		s.id++
		w.calls.begin(s.id, head.method, head.target, head.fields)
	} else {
		if head.status < 200 && head.status != http.StatusSwitchingProtocols {
			return nil
		}
		var method string
		if call := w.calls.open[s.id+1]; call != nil { // else unasked, as a 408 on an idle connection is
			s.id++
			method = call.method
			w.calls.answer(s.id, head.status, head.fields)
		}
		if head.status == http.StatusSwitchingProtocols || method == http.MethodConnect && head.status < 300 {
			w.end(from)
			w.calls.switchProtocols(head.fields.get("Upgrade"))
			return nil
		}
		if method == http.MethodHead || head.status == http.StatusNoContent || head.status == http.StatusNotModified {
			w.end(from)
			return nil
		}
	}
	length, _, _ := strings.Cut(head.fields.get("Content-Length"), ",")
	switch {
	case strings.HasSuffix(strings.ToLower(head.fields.get("Transfer-Encoding")), "chunked"):
		s.state = inChunkSize
	case length != "":
		s.state = inBody
		s.left, err = strconv.ParseUint(length, 10, 64)
		if err == nil && s.left == 0 {
			w.end(from)
		}
	case from == fromServer:
		s.state = inBodyUntilClose
	default:
		w.end(from)
	}
	return err
}

func (w *http1Watcher) end(from linkSide) {
	w.streams[from].state = inHead
	w.calls.end(w.streams[from].id, from)
}

func (w *http1Watcher) eof(from linkSide) {
	if s := &w.streams[from]; s.state == inBodyUntilClose {
		w.end(from)
	} else if len(s.heads.text) > 0 {
		w.calls.unread[from] = true
	}
}
