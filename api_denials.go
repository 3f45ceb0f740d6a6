package main

import (
	"sync"
	"time"
)

const (
	denialWindow = time.Minute
	denialWait   = 250 * time.Millisecond
)

// A denial holds only what the daemon itself knows, so there are few kinds.
type denial struct {
	who    actor
	reason string
	route  string // the pattern, never the path as sent
}

// A denialLog records refusals as auth.denied. The first of a kind is written
// at once. Further ones are counted, and written as one entry when the window
// ends, so a flood costs an entry a window for each kind.
type denialLog struct {
	store  *store
	window time.Duration

	mu      sync.Mutex
	open    map[denial]*denialCount
	closed  bool
	writing sync.WaitGroup
}

type denialCount struct {
	unwritten int64
	timer     *time.Timer
}

func newDenialLog(s *store, window time.Duration) *denialLog {
	return &denialLog{store: s, window: window, open: map[denial]*denialCount{}}
}

// note waits briefly for the first entry, so that it can be read right after
// the refusal, but no refusal hangs on a writer that is stuck.
func (l *denialLog) note(d denial) {
	l.mu.Lock()
	if count := l.open[d]; count != nil || l.closed {
		if count != nil {
			count.unwritten++
		}
		l.mu.Unlock()
		return
	}
	l.open[d] = &denialCount{timer: time.AfterFunc(l.window, func() { l.endWindow(d) })}
	written := l.write(d, 1)
	l.mu.Unlock()
	select {
	case <-written:
	case <-time.After(denialWait):
	}
}

func (l *denialLog) endWindow(d denial) {
	l.mu.Lock()
	defer l.mu.Unlock()
	count := l.open[d]
	if count == nil || count.unwritten == 0 {
		delete(l.open, d)
		return
	}
	l.write(d, count.unwritten)
	count.unwritten = 0
	count.timer.Reset(l.window)
}

// write starts writing, with mu held. A count that cannot be written goes
// back, for the next window.
func (l *denialLog) write(d denial, n int64) <-chan struct{} {
	written := make(chan struct{})
	l.writing.Go(func() {
		defer close(written)
		details := []member{stringMember("reason", d.reason), intMember("count", n)}
		if d.route != "" {
			details = append(details, stringMember("route", d.route))
		}
		if _, err := l.store.record("auth.denied", d.who, "failure", details...); err != nil {
			l.mu.Lock()
			defer l.mu.Unlock()
			if count := l.open[d]; count != nil {
				count.unwritten += n
			}
		}
	})
	return written
}

func (l *denialLog) close() {
	l.mu.Lock()
	l.closed = true
	for d, count := range l.open {
		count.timer.Stop()
		if count.unwritten > 0 {
			l.write(d, count.unwritten)
		}
	}
	clear(l.open)
	l.mu.Unlock()
	l.writing.Wait()
}
