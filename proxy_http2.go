package main

// Follows HTTP/2 (RFC 9113) as it passes, in pieces of any size. Settings and
// flow control are between the client and the server, and are skipped.

import (
	"encoding/binary"
	"errors"
	"net/http"
	"strings"
)

const http2Preface = "PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"

// A frame is length(3) type(1) flags(1) stream(4), then length bytes.
const http2HeaderBytes = 9

const (
	frameData         = 0
	frameHeaders      = 1
	frameReset        = 3
	frameSettings     = 4
	framePushPromise  = 5
	frameContinuation = 9

	frameEndsStream  = 0x01
	frameEndsHeaders = 0x04
	framePadded      = 0x08
	frameHasPriority = 0x20
)

var errStreamReset = [2]error{
	fromClient: errors.New("the command cancelled the request"),
	fromServer: errors.New("the server reset the stream"),
}

// opensHTTP2 reports whether a connection's first bytes look like HTTP/2.
func opensHTTP2(from linkSide, p []byte) bool {
	if from == fromClient {
		return strings.HasPrefix(string(p[:min(len(p), 4)]), "PRI ")
	}
	return len(p) >= http2HeaderBytes && p[0] == 0 && p[3] == frameSettings
}

// An http2Stream is one direction of a connection.
type http2Stream struct {
	header      []byte // of the current frame, as far as it has come
	kind, flags byte
	id          uint32
	size, seen  int // of the frame's payload
	padding     int

	block      []byte // a header block, which may span frames
	blockKind  byte
	blockFlags byte
	hpack      hpackDecoder
}

type http2Watcher struct {
	calls   *linkCalls
	preface string // what is still to come of it
	lastID  uint32 // of the client's newest stream
	streams [2]http2Stream
}

func newHTTP2Watcher(calls *linkCalls) *http2Watcher {
	return &http2Watcher{calls: calls, preface: http2Preface, streams: [2]http2Stream{{hpack: newHPACKDecoder()}, {hpack: newHPACKDecoder()}}}
}

func (w *http2Watcher) watch(from linkSide, p []byte) (n int, err error) {
	s := &w.streams[from]
	switch {
	case from == fromClient && w.preface != "":
		if n = min(len(p), len(w.preface)); string(p[:n]) != w.preface[:n] {
			return n, errNotHTTP
		}
		w.preface = w.preface[n:]
		return n, nil
	case len(s.header) < http2HeaderBytes:
		n = min(len(p), http2HeaderBytes-len(s.header))
		if s.header = append(s.header, p[:n]...); len(s.header) < http2HeaderBytes {
			return n, nil
		}
		s.size, s.seen, s.padding = int(binary.BigEndian.Uint32(s.header)>>8), 0, 0
		s.kind, s.flags, s.id = s.header[3], s.header[4], binary.BigEndian.Uint32(s.header[5:])&^(1<<31)
	default:
		n = min(len(p), s.size-s.seen)
		if content := s.content(p[:n]); s.kind == frameData {
			w.calls.body(s.id, from, content)
		} else if s.holdsHeaders() {
			if s.block = append(s.block, content...); len(s.block) > maxHeadBytes {
				return n, errNotHTTP
			}
		}
	}
	if s.seen == s.size {
		s.header = s.header[:0]
		err = w.endFrame(from)
	}
	return n, err
}

func (s *http2Stream) holdsHeaders() bool {
	return s.kind == frameHeaders || s.kind == framePushPromise || s.kind == frameContinuation
}

// content takes the next piece of a payload, and strips whatever surrounds
// its data or header block.
func (s *http2Stream) content(p []byte) []byte {
	lead := 0
	if s.flags&framePadded != 0 && s.kind != frameContinuation {
		if lead++; s.seen == 0 {
			s.padding = int(p[0])
		}
	}
	if s.kind == frameHeaders && s.flags&frameHasPriority != 0 {
		lead += 5
	} else if s.kind == framePushPromise {
		lead += 4
	}
	start, end := max(lead-s.seen, 0), min(s.size-s.padding-s.seen, len(p))
	if s.seen += len(p); start >= end {
		return nil
	}
	return p[start:end]
}

func (w *http2Watcher) endFrame(from linkSide) error {
	s := &w.streams[from]
	ends := s.kind == frameData && s.flags&frameEndsStream != 0
	if s.kind == frameHeaders || s.kind == framePushPromise {
		s.blockKind, s.blockFlags = s.kind, s.flags
	}
	if s.kind == frameReset {
		w.calls.finish(s.id, errStreamReset[from])
	} else if s.holdsHeaders() && s.flags&frameEndsHeaders != 0 {
		fields, err := s.hpack.decode(s.block)
		if s.block = s.block[:0]; err != nil || s.blockKind == framePushPromise {
			return err
		}
		ends = s.blockFlags&frameEndsStream != 0
		if from == fromClient && s.id > w.lastID {
			w.lastID = s.id
			w.calls.begin(s.id, fields.get(":method"), fields.get(":path"), fields)
		} else if status := parseStatusCode(fields.get(":status")); from == fromServer && status >= http.StatusOK {
			w.calls.answer(s.id, status, fields)
		}
	}
	if ends && from == fromServer {
		w.calls.finish(s.id, nil)
	}
	return nil
}

func (w *http2Watcher) eof(linkSide) {}
