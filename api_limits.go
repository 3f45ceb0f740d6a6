package main

// Sharing the daemon between its callers. Memory for bodies, connections and
// turns at the database are all limited, and each is handed out so that one
// principal cannot keep another waiting for long.

import (
	"context"
	"io"
	"net"
	"net/http"
	"sync"
	"time"
)

const (
	budgetSize = 2 * maxRequestBytes
	budgetStep = 64 << 10               // how much of a body is read before it is charged
	budgetWait = time.Second            // for room, before the answer is 503
	budgetTurn = 250 * time.Millisecond // of waiting, before others are cut off
)

var errBusy = unavailable.errorf("the daemon is busy with other large requests: send it again shortly")

// A bodyBudget bounds the bytes of request bodies that are in memory at once.
// A body costs a few times its size until its entries are committed. Its first
// smallBody bytes are free, so large posts never hold up single events.
//
// A body is charged for what has arrived, and is read further only while all
// of its rest would fit. So the body that was read last can always be finished,
// and half-read bodies never just wait for each other.
type bodyBudget struct {
	mu      sync.Mutex
	bodies  map[*chargedBody]struct{}
	held    map[string]int64 // by principal
	total   int64
	changed chan struct{} // closed when a waiting body should look again
}

// A chargedBody's fields are guarded by its budget's mu.
type chargedBody struct {
	principal string
	bytes     int64
	arrived   time.Time // when the last of them did
	waiting   bool      // for room
	whole     bool
	cutOff    bool
	interrupt func() // ends a read that waits for the sender
}

func newBodyBudget() *bodyBudget {
	return &bodyBudget{bodies: map[*chargedBody]struct{}{}, held: map[string]int64{}, changed: make(chan struct{})}
}

// read returns the body, and a function to call once it is no longer needed.
func (b *bodyBudget) read(w http.ResponseWriter, r *http.Request, principal string, limit int64) (text []byte, release func(), err error) {
	release = func() {}
	if r.ContentLength > limit {
		return nil, release, bodyTooLarge(limit)
	}
	size := r.ContentLength
	if size < 0 { // sent in chunks
		size = limit + 1
	}
	text, ended, err := readMore(r.Body, nil, smallBody+1, size)
	if !ended && err == nil {
		control := http.NewResponseController(w)
		body := &chargedBody{principal: principal, interrupt: func() { control.SetReadDeadline(time.Now()) }}
		release = func() { b.release(body) }
		for !ended && err == nil {
			goesOn := b.awaitRoom(body, size-int64(len(text)))
			if goesOn {
				text, ended, err = readMore(r.Body, text, budgetStep, size)
				goesOn = b.charge(body, int64(len(text)), ended)
			}
			if !goesOn {
				release() // after which nobody interrupts it, so the rest can be read and discarded
				control.SetReadDeadline(time.Now().Add(readTimeout))
				return nil, func() {}, errBusy
			}
		}
	}
	switch {
	case err != nil:
		return nil, release, invalid.errorf("the body broke off or came too slowly: send it again")
	case int64(len(text)) > limit:
		return nil, release, bodyTooLarge(limit)
	}
	return text, release, nil
}

// readMore appends up to step bytes to text, and no more than size in all. It
// makes room for a few times what has arrived, whatever size was declared.
func readMore(from io.Reader, text []byte, step, size int64) (_ []byte, ended bool, err error) {
	goal := min(int64(len(text))+step, size)
	if goal > int64(cap(text)) {
		text = append(make([]byte, 0, max(goal, min(4*int64(len(text)), size))), text...)
	}
	for int64(len(text)) < goal && err == nil {
		var n int
		n, err = from.Read(text[len(text):goal])
		text = text[:len(text)+n]
	}
	if err == io.EOF {
		return text, true, nil
	}
	return text, int64(len(text)) == size, err
}

func bodyTooLarge(limit int64) error {
	if limit == smallBody {
		return tooLarge.errorf("the body is too large for this route")
	}
	return tooLarge.errorf("the body is over %d MiB: send the events in several parts", limit>>20)
}

// awaitRoom reports whether the rest of a body fits, now or soon.
func (b *bodyBudget) awaitRoom(body *chargedBody, rest int64) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.bodies[body] = struct{}{}
	body.waiting = true
	defer func() { body.waiting = false }()
	for start := time.Now(); !body.cutOff; {
		fits := b.total+rest <= budgetSize
		if fits && !b.mustGiveWay(body) {
			body.arrived = time.Now()
			return true
		}
		if time.Since(start) >= budgetWait {
			return false
		}
		if !fits && time.Since(start) >= budgetTurn {
			b.cutOffOneFor(body)
		}
		changed := b.changed
		b.mu.Unlock()
		select {
		case <-changed:
		case <-time.After(budgetTurn / 4):
		}
		b.mu.Lock()
	}
	return false
}

// mustGiveWay keeps a body from starting while a principal who holds less waits.
func (b *bodyBudget) mustGiveWay(body *chargedBody) bool {
	if body.bytes > 0 {
		return false
	}
	for other := range b.bodies {
		if other.waiting && b.held[other.principal] < b.held[body.principal] {
			return true
		}
	}
	return false
}

// cutOffOneFor ends the largest half-read body that is in the way unfairly:
// its principal holds more than the waiting one's, or its sender has stalled.
func (b *bodyBudget) cutOffOneFor(waiting *chargedBody) {
	var largest *chargedBody
	for other := range b.bodies {
		if other.cutOff {
			return // its room is about to come free
		}
		holdsMore := b.held[other.principal] > b.held[waiting.principal]
		stalled := !other.waiting && time.Since(other.arrived) > budgetWait
		unfair := !other.whole && (holdsMore || stalled)
		if unfair && (largest == nil || other.bytes > largest.bytes) {
			largest = other
		}
	}
	if largest != nil && largest.bytes > 0 {
		largest.cutOff = true
		largest.interrupt()
	}
}

// charge notes how much of a body has arrived, and reports whether it may go on.
func (b *bodyBudget) charge(body *chargedBody, bytes int64, whole bool) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.total += bytes - body.bytes
	b.held[body.principal] += bytes - body.bytes
	body.bytes, body.whole = bytes, whole
	return !body.cutOff
}

func (b *bodyBudget) release(body *chargedBody) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.total -= body.bytes
	b.held[body.principal] -= body.bytes
	delete(b.bodies, body)
	close(b.changed)
	b.changed = make(chan struct{})
}

// A lane is a kind of work. Each principal may do only so much of a kind at
// once, and the rest of their requests wait behind their own and nobody else's.
type lane int

const (
	pageLane   lane = iota // reads that are quick; each may hold a page in memory
	scanLane               // reads that may go through the whole log
	exportLane             // these last as long as their reader takes
	changeLane             // changes to accounts; each is a commit of its own
)

var laneWidths = [...]int{pageLane: 4, scanLane: 1, exportLane: 8, changeLane: 1}

// turns hands out places in lanes. A channel serves those who wait in order.
type turns struct {
	scans chan struct{} // of all principals, so that scans never take every reader

	mu    sync.Mutex
	lanes map[principalLane]chan struct{}
}

type principalLane struct {
	principal string
	lane      lane
}

func newTurns() *turns {
	return &turns{scans: make(chan struct{}, maxReaders/2), lanes: map[principalLane]chan struct{}{}}
}

// take waits for a place in the caller's lane. Call leave when the work is done.
func (t *turns) take(r *request, l lane) (leave func(), err error) {
	key := principalLane{r.caller.identity.PrincipalID, l}
	t.mu.Lock()
	if t.lanes[key] == nil {
		t.lanes[key] = make(chan struct{}, laneWidths[l])
	}
	places := t.lanes[key]
	t.mu.Unlock()
	return occupy(r.Context(), places)
}

// scan runs work in its turn among all principals' scans. The caller has a
// place in scanLane, so each principal has at most one scan waiting here.
func (t *turns) scan(ctx context.Context, work func() error) error {
	leave, err := occupy(ctx, t.scans)
	if err != nil {
		return err
	}
	defer leave()
	return work()
}

func occupy(ctx context.Context, places chan struct{}) (leave func(), err error) {
	select {
	case places <- struct{}{}:
		return func() { <-places }, nil
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

const maxConnections = 1024

// A connectionLimit bounds the memory that open connections take. Past the
// limit, whoever has the most connections loses one: a silent one if they have
// any, and the oldest. Those who have shown no credentials count as one party.
type connectionLimit struct {
	limit int

	mu   sync.Mutex
	open map[net.Conn]*openConnection
}

type openConnection struct {
	principal string // of its last request that had credentials
	serving   bool
	since     time.Time
}

// connectionKey finds a request's net.Conn in its context.
type connectionKey struct{}

func newConnectionLimit(limit int) *connectionLimit {
	return &connectionLimit{limit: limit, open: map[net.Conn]*openConnection{}}
}

// track is an http.Server's ConnState.
func (l *connectionLimit) track(conn net.Conn, state http.ConnState) {
	l.mu.Lock()
	defer l.mu.Unlock()
	switch open := l.open[conn]; {
	case state == http.StateNew:
		if len(l.open) >= l.limit {
			l.closeOne()
		}
		l.open[conn] = &openConnection{since: time.Now()}
	case state == http.StateClosed || open == nil:
		delete(l.open, conn)
	default:
		open.serving, open.since = state == http.StateActive, time.Now()
	}
}

// attribute counts a request's connection as its caller's.
func (l *connectionLimit) attribute(r *request) {
	conn, _ := r.Context().Value(connectionKey{}).(net.Conn)
	l.mu.Lock()
	defer l.mu.Unlock()
	if open := l.open[conn]; open != nil {
		open.principal = r.caller.identity.PrincipalID
	}
}

func (l *connectionLimit) closeOne() {
	counts := map[string]int{}
	for _, open := range l.open {
		counts[open.principal]++
	}
	goesBefore := func(a, b *openConnection) bool {
		if counts[a.principal] != counts[b.principal] {
			return counts[a.principal] > counts[b.principal]
		}
		if a.serving != b.serving {
			return b.serving
		}
		return a.since.Before(b.since)
	}
	var chosen net.Conn
	for conn, open := range l.open {
		if chosen == nil || goesBefore(open, l.open[chosen]) {
			chosen = conn
		}
	}
	delete(l.open, chosen)
	go chosen.Close() // closing TLS writes, and so may block
}

// closeSilent closes the connections that have no request under way. At a
// stop, net/http would wait five seconds for those that never sent one.
func (l *connectionLimit) closeSilent() {
	l.mu.Lock()
	defer l.mu.Unlock()
	for conn, open := range l.open {
		if !open.serving {
			go conn.Close()
		}
	}
}
