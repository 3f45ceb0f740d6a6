package main

// Follows HTTP/2 (RFC 9113) as it passes, in pieces of any size. Settings and
// flow control are between the client and the server, and are skipped.
// Headers are compressed with HPACK (RFC 7541), which is decoded here too: the
// standard library has a decoder, but does not export it.

import (
	"encoding/binary"
	"errors"
	"net/http"
	"slices"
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
		n = min(len(p), len(w.preface))
		if string(p[:n]) != w.preface[:n] {
			return n, errNotHTTP
		}
		w.preface = w.preface[n:]
		return n, nil
	case len(s.header) < http2HeaderBytes:
		n = min(len(p), http2HeaderBytes-len(s.header))
		s.header = append(s.header, p[:n]...)
		if len(s.header) < http2HeaderBytes {
			return n, nil
		}
		s.size, s.seen, s.padding = int(binary.BigEndian.Uint32(s.header)>>8), 0, 0
		s.kind, s.flags, s.id = s.header[3], s.header[4], binary.BigEndian.Uint32(s.header[5:])&^(1<<31)
	default:
		n = min(len(p), s.size-s.seen)
		content := s.content(p[:n])
		if s.kind == frameData {
			w.calls.body(s.id, from, content)
		} else if s.holdsHeaders() {
			s.block = append(s.block, content...)
			if len(s.block) > maxHeadBytes {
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
		lead++
		if s.seen == 0 {
			s.padding = int(p[0])
		}
	}
	if s.kind == frameHeaders && s.flags&frameHasPriority != 0 {
		lead += 5
	} else if s.kind == framePushPromise {
		lead += 4
	}
	start, end := max(lead-s.seen, 0), min(s.size-s.padding-s.seen, len(p))
	s.seen += len(p)
	if start >= end {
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
		s.block = s.block[:0]
		if err != nil || s.blockKind == framePushPromise {
			return err
		}
		ends = s.blockFlags&frameEndsStream != 0
		if from == fromClient && s.id > w.lastID {
			w.lastID = s.id
			w.calls.begin(s.id, fields.get(":method"), fields.get(":path"), fields)
		} else if status := parseStatusCode(fields.get(":status")); from == fromServer && status >= http.StatusOK {
			w.calls.answer(s.id, status, fields)
		} else if status == 0 {
			w.calls.trailers(s.id, from, fields)
		}
	}
	if ends {
		w.calls.end(s.id, from)
	}
	return nil
}

func (w *http2Watcher) eof(linkSide) {}

var errHPACK = errors.New("not a valid HPACK block")

// maxHPACKTable bounds the dynamic table. Peers ask for 4 or 64 KiB.
const maxHPACKTable = 1 << 20

// An hpackDecoder must see every header block of one direction, in order.
type hpackDecoder struct {
	table       []headerField // the dynamic table, oldest first
	size, limit int
	rest        []byte // what is left of the block being decoded
}

func newHPACKDecoder() hpackDecoder { return hpackDecoder{limit: 4096} }

// decode reads a block of fields. A field's first bits say how it is written:
//
//	1...  as an index into the tables
//	01..  as a literal, which joins the dynamic table
//	001.  no field, but a new limit for that table
//	000.  as a literal that is not kept
func (d *hpackDecoder) decode(block []byte) (headerFields, error) {
	fields := make(headerFields, 0, 16)
	size := 0
	for d.rest = block; len(d.rest) > 0; {
		var field headerField
		var ok bool
		switch first := d.rest[0]; {
		case first&0x80 != 0:
			field, ok = d.entry(d.integer(7))
		case first&0x40 != 0:
			field, ok = d.literal(6)
			d.table = append(d.table, field)
			d.size += hpackSize(field)
			d.evict()
		case first&0x20 != 0:
			d.limit = d.integer(5)
			if d.limit < 0 || d.limit > maxHPACKTable {
				return nil, errHPACK
			}
			d.evict()
			continue
		default:
			field, ok = d.literal(4)
		}
		size += hpackSize(field)
		if !ok || size > maxHeadBytes {
			return nil, errHPACK
		}
		fields = append(fields, field)
	}
	return fields, nil
}

func hpackSize(field headerField) int { return len(field.name) + len(field.value) + 32 }

func (d *hpackDecoder) evict() {
	n := 0
	for ; d.size > d.limit; n++ {
		d.size -= hpackSize(d.table[n])
	}
	d.table = slices.Delete(d.table, 0, n)
}

// entry counts from 1 through the static table, then the dynamic one from its newest.
func (d *hpackDecoder) entry(index int) (headerField, bool) {
	switch {
	case index < 1 || index > len(hpackStatic)+len(d.table):
		return headerField{}, false
	case index <= len(hpackStatic):
		return hpackStatic[index-1], true
	}
	return d.table[len(d.table)-(index-len(hpackStatic))], true
}

func (d *hpackDecoder) literal(prefixBits int) (field headerField, ok bool) {
	if index := d.integer(prefixBits); index == 0 {
		field.name, ok = d.string()
	} else {
		field, ok = d.entry(index)
	}
	if ok {
		field.value, ok = d.string()
	}
	return field, ok
}

// integer reads a number that starts in the next byte's low bits, or gives -1.
func (d *hpackDecoder) integer(prefixBits int) int {
	full := 1<<prefixBits - 1
	n := int(d.rest[0]) & full
	d.rest = d.rest[1:]
	if n < full {
		return n
	}
	for shift := 0; shift < 28 && len(d.rest) > 0; shift += 7 {
		next := d.rest[0]
		d.rest = d.rest[1:]
		n += int(next&0x7f) << shift
		if next&0x80 == 0 {
			return n
		}
	}
	return -1
}

func (d *hpackDecoder) string() (string, bool) {
	if len(d.rest) == 0 {
		return "", false
	}
	coded := d.rest[0]&0x80 != 0
	n := d.integer(7)
	if n < 0 || n > len(d.rest) {
		return "", false
	}
	text := d.rest[:n]
	d.rest = d.rest[n:]
	if coded {
		return decodeHuffman(text)
	}
	return string(text), true
}

// decodeHuffman relies on the code being canonical: the codes of one length
// are consecutive, and follow on from those of the length before. So rank, a
// code's distance from the first of its length, indexes huffmanSymbols.
func decodeHuffman(coded []byte) (string, bool) {
	text := make([]byte, 0, 256)
	rank, length := 0, 0
	for _, b := range coded {
		for bit := 7; bit >= 0; bit-- {
			rank = rank<<1 | int(b>>bit&1)
			length++
			if length == len(huffmanSymbols) {
				return "", false
			}
			if symbols := huffmanSymbols[length]; rank < len(symbols) {
				text = append(text, symbols[rank])
				rank, length = 0, 0
			} else {
				rank -= len(symbols)
			}
		}
	}
	return string(text), length < 8 // what is left over is padding
}

// huffmanSymbols holds the bytes whose code has each length (RFC 7541, appendix B).
var huffmanSymbols = [...]string{
	5:  "012aceiost",
	6:  " %-./3456789=A_bdfghlmnpru",
	7:  ":BCDEFGHIJKLMNOPQRSTUVWYjkqvwxyz",
	8:  "&*,;XZ",
	10: "!\"()?",
	11: "'+|",
	12: "#>",
	13: "\x00$@[]~",
	14: "^}",
	15: "<`{",
	19: "\\\xc3\xd0",
	20: "\x80\x82\x83\xa2\xb8\xc2\xe0\xe2",
	21: "\x99\xa1\xa7\xac\xb0\xb1\xb3\xd1\xd8\xd9\xe3\xe5\xe6",
	22: "\x81\x84\x85\x86\x88\x92\x9a\x9c\xa0\xa3\xa4\xa9\xaa\xad\xb2\xb5\xb9\xba\xbb\xbd\xbe\xc4\xc6\xe4\xe8\xe9",
	23: "\x01\x87\x89\x8a\x8b\x8c\x8d\x8f\x93\x95\x96\x97\x98\x9b\x9d\x9e\xa5\xa6\xa8\xae\xaf\xb4\xb6\xb7\xbc\xbf\xc5\xe7\xef",
	24: "\x09\x8e\x90\x91\x94\x9f\xab\xce\xd7\xe1\xec\xed",
	25: "\xc7\xcf\xea\xeb",
	26: "\xc0\xc1\xc8\xc9\xca\xcd\xd2\xd5\xda\xdb\xee\xf0\xf2\xf3\xff",
	27: "\xcb\xcc\xd3\xd4\xd6\xdd\xde\xdf\xf1\xf4\xf5\xf6\xf7\xf8\xfa\xfb\xfc\xfd\xfe",
	28: "\x02\x03\x04\x05\x06\x07\x08\x0b\x0c\x0e\x0f\x10\x11\x12\x13\x14\x15\x17\x18\x19\x1a\x1b\x1c\x1d\x1e\x1f\x7f\xdc\xf9",
	30: "\x0a\x0d\x16",
}

// hpackStatic is the static table (RFC 7541, appendix A).
var hpackStatic = [61]headerField{
	{":authority", ""}, {":method", "GET"}, {":method", "POST"}, {":path", "/"}, {":path", "/index.html"},
	{":scheme", "http"}, {":scheme", "https"}, {":status", "200"}, {":status", "204"}, {":status", "206"},
	{":status", "304"}, {":status", "400"}, {":status", "404"}, {":status", "500"}, {"accept-charset", ""},
	{"accept-encoding", "gzip, deflate"}, {"accept-language", ""}, {"accept-ranges", ""}, {"accept", ""},
	{"access-control-allow-origin", ""}, {"age", ""}, {"allow", ""}, {"authorization", ""}, {"cache-control", ""},
	{"content-disposition", ""}, {"content-encoding", ""}, {"content-language", ""}, {"content-length", ""},
	{"content-location", ""}, {"content-range", ""}, {"content-type", ""}, {"cookie", ""}, {"date", ""},
	{"etag", ""}, {"expect", ""}, {"expires", ""}, {"from", ""}, {"host", ""}, {"if-match", ""},
	{"if-modified-since", ""}, {"if-none-match", ""}, {"if-range", ""}, {"if-unmodified-since", ""},
	{"last-modified", ""}, {"link", ""}, {"location", ""}, {"max-forwards", ""}, {"proxy-authenticate", ""},
	{"proxy-authorization", ""}, {"range", ""}, {"referer", ""}, {"refresh", ""}, {"retry-after", ""},
	{"server", ""}, {"set-cookie", ""}, {"strict-transport-security", ""}, {"transfer-encoding", ""},
	{"user-agent", ""}, {"vary", ""}, {"via", ""}, {"www-authenticate", ""},
}
