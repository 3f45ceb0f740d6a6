package main

// A link joins one connection from the command to one connection to a server.
// Bytes pass as they are and as they come, and a watcher reads them on the
// way. Nothing is rebuilt, so header order, interim answers, trailers, flow
// control, half-closes and aborts are the two ends' own.

import (
	"bufio"
	"context"
	"crypto/tls"
	"errors"
	"io"
	"maps"
	"net"
	"slices"
	"sync"
	"time"
)

type linkSide uint8

const (
	fromClient linkSide = iota
	fromServer
)

var (
	errRunEnded   = errors.New("the run ended before the answer came")
	errSideClosed = [2]error{
		fromClient: errors.New("the command closed the connection before the answer came"),
		fromServer: errors.New("the server closed the connection without an answer"),
	}
)

// A wire is a TCP connection, or TLS over another wire, that can look ahead.
type wire struct {
	net.Conn
	in     *bufio.Reader
	tcp    *net.TCPConn
	under  *wire
	sawEOF bool
	unbind func() bool
}

// newWire returns a wire that closes when ctx ends.
func newWire(ctx context.Context, conn *net.TCPConn) *wire {
	unbind := context.AfterFunc(ctx, func() { conn.Close() })
	return &wire{Conn: conn, in: bufio.NewReaderSize(conn, 32<<10), tcp: conn, unbind: unbind}
}

// secured returns the wire for conn, which runs over w.
func (w *wire) secured(conn *tls.Conn) *wire {
	const recordBytes = 16 << 10
	return &wire{Conn: conn, in: bufio.NewReaderSize(conn, recordBytes), tcp: w.tcp, under: w, unbind: w.unbind}
}

func (w *wire) Read(p []byte) (int, error) {
	n, err := w.in.Read(p)
	w.sawEOF = err == io.EOF
	return n, err
}

// peek waits for bytes and returns all that have come, leaving them unread.
func (w *wire) peek() ([]byte, error) {
	if _, err := w.in.Peek(1); err != nil {
		return nil, err
	}
	return w.in.Peek(w.in.Buffered())
}

func (w *wire) readHead(from linkSide) (*http1Head, error) {
	var heads http1HeadReader
	for {
		p, err := w.peek()
		if err != nil {
			return nil, err
		}
		n, head, err := heads.add(p, from)
		if w.in.Discard(n); head != nil || err != nil {
			return head, err
		}
	}
}

// truncated reports whether the peer ended TLS without its closing alert, which
// is all that tells a cut answer of unknown length from a whole one.
func (w *wire) truncated() bool { return w.under != nil && w.under.sawEOF }

func (w *wire) closeWrite(truncated bool) {
	if w.under == nil {
		w.tcp.CloseWrite()
		return
	}
	if !truncated {
		w.Conn.(*tls.Conn).CloseWrite()
	}
	w.under.closeWrite(false)
}

func (w *wire) Close() error {
	w.unbind()
	return w.tcp.Close()
}

func (w *wire) reset() {
	w.tcp.SetLinger(0)
	w.Close()
}

// A linkWatcher follows one protocol, and tells linkCalls what it finds.
type linkWatcher interface {
	// watch takes at least one byte of p. After an error it can follow that direction no further.
	watch(from linkSide, p []byte) (int, error)
	eof(from linkSide)
}

type link struct {
	ctx      context.Context
	wires    [2]*wire
	started  time.Time
	answered chan struct{} // closed when nothing more will come from the server

	mu         sync.Mutex
	watcher    linkWatcher // chosen by the first bytes, unless it is known before
	calls      linkCalls
	bytes      [2]int64
	endedSides []linkSide // in the order that they did
	detached   bool       // the client's wire has moved on to another server
}

func (s *sidecar) newLink(to endpoint, client, server *wire) *link {
	return &link{
		ctx: s.ctx, wires: [2]*wire{client, server}, started: time.Now(), answered: make(chan struct{}),
		calls: linkCalls{recorder: s.recorder, to: to, open: map[uint32]*proxyCall{}},
	}
}

// see shows p to the watcher. It comes before p is passed on, so a request is
// known before its answer, and a call is recorded before the command can exit.
func (l *link) see(from linkSide, p []byte) {
	for len(p) > 0 {
		p = p[l.seeSome(from, p):]
	}
}

// seeSome is see for a part of p, which never reaches into the next message.
func (l *link) seeSome(from linkSide, p []byte) int {
	l.mu.Lock()
	defer l.mu.Unlock()
	n := len(p)
	if !l.calls.unread[from] {
		if l.watcher == nil && opensHTTP2(from, p) {
			l.watcher = newHTTP2Watcher(&l.calls)
		} else if l.watcher == nil {
			l.watcher = &http1Watcher{calls: &l.calls}
		}
		var err error
		if n, err = l.watcher.watch(from, p); err != nil {
			l.calls.unread[from] = true
		}
		if l.calls.unread[fromServer] {
			l.calls.finishAll(errors.New("the answer is not HTTP"))
		}
	}
	l.bytes[from] += int64(n)
	return n
}

// relay passes bytes both ways until the link ends.
func (l *link) relay() {
	go l.pump(fromServer)
	l.pump(fromClient)
	l.close()
}

func (l *link) pump(from linkSide) {
	if from == fromServer {
		defer close(l.answered)
	}
	for {
		p, err := l.wires[from].peek()
		if err != nil {
			l.ended(from, err)
			return
		}
		if l.see(from, p); !l.pass(from, p) {
			return
		}
		l.wires[from].in.Discard(len(p))
	}
}

// pass writes p to the other side. If that side has gone, its last words (a
// 413, say) may still be unread, so they get a moment to arrive.
func (l *link) pass(from linkSide, p []byte) bool {
	_, err := l.wires[1-from].Write(p)
	if err != nil {
		l.wires[from].SetWriteDeadline(time.Now().Add(2 * time.Second))
	}
	return err == nil
}

// ended tells the other side that reading failed with err, in the way that it failed.
func (l *link) ended(from linkSide, err error) {
	source, other := l.wires[from], l.wires[1-from]
	l.mu.Lock()
	l.endedSides = append(l.endedSides, from)
	if l.watcher != nil && err == io.EOF {
		l.watcher.eof(from)
	}
	if from == fromServer || err != io.EOF {
		l.finishCalls()
	}
	idle := len(l.calls.open) == 0 && l.calls.unread == [2]bool{}
	detached := l.detached
	l.mu.Unlock()
	switch {
	case detached:
	case err != io.EOF && err != io.ErrUnexpectedEOF && !errors.Is(err, net.ErrClosed):
		other.reset()
	case from == fromClient && idle:
		other.closeWrite(source.truncated())
		other.Close() // the end of a run need not wait for the server's goodbye
	default:
		other.closeWrite(source.truncated())
	}
}

func (l *link) firstToEnd() linkSide {
	if len(l.endedSides) == 0 {
		return fromClient // neither could be written to
	}
	return l.endedSides[0]
}

func (l *link) finishCalls() {
	if l.ctx.Err() != nil {
		l.calls.finishAll(errRunEnded)
	} else {
		l.calls.finishAll(errSideClosed[l.firstToEnd()])
	}
}

// close waits for the server's side to end, and records what is left.
func (l *link) close() {
	<-l.answered
	l.wires[fromServer].Close()
	l.record()
}

func (l *link) record() {
	l.finishCalls()
	if l.calls.unread != [2]bool{} || l.calls.discard {
		l.calls.recorder.tunnel(l.calls.to, l.started, l.bytes, nil)
	}
}

// linkCalls are the calls in flight on a link, by the number that the watcher gives them.
type linkCalls struct {
	recorder *callRecorder
	to       endpoint
	open     map[uint32]*proxyCall
	unread   [2]bool // that direction passes unread from here on
	discard  bool    // calls are followed to find where each ends, but the link is recorded as a tunnel
}

func (c *linkCalls) begin(id uint32, method, target string, fields headerFields) {
	c.open[id] = c.recorder.begin(c.to, method, target, fields)
}

func (c *linkCalls) answer(id uint32, status int, fields headerFields) {
	if call := c.open[id]; call != nil {
		call.status = status
		call.oauth.answer(call.path, fields)
	}
}

func (c *linkCalls) body(id uint32, from linkSide, p []byte) {
	if call := c.open[id]; call != nil {
		call.bytes[from] += int64(len(p))
		call.oauth.body(from, p)
	}
}

// finish records a call. A problem says why it has no answer, or not all of one.
func (c *linkCalls) finish(id uint32, problem error) {
	if call := c.open[id]; call != nil {
		if delete(c.open, id); !c.discard {
			c.recorder.finish(call, problem)
		}
	}
}

func (c *linkCalls) finishAll(problem error) {
	for _, id := range slices.Sorted(maps.Keys(c.open)) {
		c.finish(id, problem)
	}
}
