package main

import (
	"container/list"
	"net"
	"net/http"
	"sync"
)

const maxConnections = 1024

// A connectionLimit bounds the memory that open connections take. Past the
// limit it closes the one that has waited longest for a request, so silent
// connections cannot keep working clients out. That is the newcomer itself
// only if every other is being served.
type connectionLimit struct {
	limit int

	mu      sync.Mutex
	open    map[net.Conn]*list.Element // its place in waiting, or nil while it is served
	waiting list.List
}

func newConnectionLimit(limit int) *connectionLimit {
	return &connectionLimit{limit: limit, open: map[net.Conn]*list.Element{}}
}

// track is an http.Server's ConnState.
func (l *connectionLimit) track(conn net.Conn, state http.ConnState) {
	l.mu.Lock()
	defer l.mu.Unlock()
	place, known := l.open[conn]
	if place != nil {
		l.waiting.Remove(place)
	}
	switch {
	case state == http.StateNew || state == http.StateIdle && known:
		l.open[conn] = l.waiting.PushBack(conn)
	case state == http.StateActive && known:
		l.open[conn] = nil
	default:
		delete(l.open, conn)
	}
	if len(l.open) > l.limit {
		oldest := l.waiting.Remove(l.waiting.Front()).(net.Conn)
		delete(l.open, oldest)
		go oldest.Close() // closing TLS writes, and so may block
	}
}

// closeWaiting closes the connections that have no request under way. At a
// stop, net/http would wait five seconds for those that never sent one.
func (l *connectionLimit) closeWaiting() {
	l.mu.Lock()
	defer l.mu.Unlock()
	for place := l.waiting.Front(); place != nil; place = place.Next() {
		go place.Value.(net.Conn).Close()
	}
}
