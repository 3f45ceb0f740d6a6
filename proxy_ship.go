package main

// Ships the sidecar's events to the daemon, from memory and in batches.

import (
	"bytes"
	"context"
	"errors"
	"sync"
	"time"
)

const (
	maxQueuedEvents = 100_000
	maxShippedBytes = maxRequestBytes - 2*maxEventBytes // leaves room for one more event, and commas

	// shipPause follows a post, so that a busy command costs the daemon few syncs.
	shipPause      = 50 * time.Millisecond
	maxShipBackoff = time.Second
	shipTimeout    = 30 * time.Second
)

// errBatchInvalid marks a refusal of what a batch holds, which no retry can mend.
var errBatchInvalid = errors.New("the daemon refused an event")

type eventShipper struct {
	runID  string
	post   func(ctx context.Context, body []byte) error
	cancel context.CancelFunc
	wake   chan struct{} // there is something new
	hurry  chan struct{} // closed when nothing more will be added
	done   chan struct{}

	lastErr error // run's own until done is closed

	mu      sync.Mutex
	queue   [][]byte // an event stays here until the daemon has acknowledged it
	dropped int      // since the last proxy.events_dropped was queued
	lost    int      // dropped or refused, in all
}

func startShipper(runID string, post func(ctx context.Context, body []byte) error) *eventShipper {
	ctx, cancel := context.WithCancel(context.Background())
	s := &eventShipper{
		runID: runID, post: post, cancel: cancel,
		wake: make(chan struct{}, 1), hurry: make(chan struct{}), done: make(chan struct{}),
	}
	go s.run(ctx)
	return s
}

// add never waits for the daemon.
func (s *eventShipper) add(event []byte) {
	s.mu.Lock()
	if len(s.queue) < maxQueuedEvents {
		s.queue = append(s.queue, event)
	} else {
		s.dropped++
		s.lost++
	}
	s.mu.Unlock()
	select {
	case s.wake <- struct{}{}:
	default:
	}
}

// finish ships what is queued, and then last, until ctx ends. It returns how
// many events of the run did not get through, and the daemon's last failure.
func (s *eventShipper) finish(ctx context.Context, last []byte) (lost int, err error) {
	s.mu.Lock()
	s.queueDropped()
	s.queue = append(s.queue, last)
	s.mu.Unlock()
	close(s.hurry)
	defer s.cancel()
	defer context.AfterFunc(ctx, s.cancel)()
	<-s.done
	return s.lost + len(s.queue), s.lastErr
}

func (s *eventShipper) queueDropped() {
	if s.dropped > 0 {
		s.queue = append(s.queue, runEvent(s.runID, "proxy.events_dropped", time.Now(), intMember("count", int64(s.dropped))))
		s.dropped = 0
	}
}

func (s *eventShipper) run(ctx context.Context) {
	defer close(s.done)
	for finishing := false; ctx.Err() == nil; {
		batch, full := s.nextBatch()
		s.deliver(ctx, batch)
		var ready <-chan time.Time
		var wake <-chan struct{}
		switch {
		case finishing && len(batch) == 0:
			return
		case finishing || full:
			continue
		case len(batch) == 0:
			wake = s.wake
		default:
			ready = time.After(shipPause)
		}
		select {
		case <-wake:
		case <-ready:
		case <-s.hurry:
			finishing = true
		}
	}
}

func (s *eventShipper) nextBatch() (batch [][]byte, full bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	n := 0
	for size := 0; n < min(len(s.queue), maxRequestEvents) && size < maxShippedBytes; n++ {
		size += len(s.queue[n])
	}
	return s.queue[:n], n < len(s.queue)
}

// deliver posts the front of the queue until it is stored or ctx ends. It
// halves a batch that is refused, so that one bad event takes no others with it.
func (s *eventShipper) deliver(ctx context.Context, batch [][]byte) {
	if len(batch) == 0 {
		return
	}
	body := append(append([]byte("["), bytes.Join(batch, []byte(","))...), ']')
	for backoff := shipPause; ctx.Err() == nil; backoff = min(2*backoff, maxShipBackoff) {
		attempt, cancel := context.WithTimeout(ctx, shipTimeout)
		err := s.post(attempt, body)
		cancel()
		if err != nil && ctx.Err() == nil {
			s.lastErr = err
		}
		switch invalid := errors.Is(err, errBatchInvalid); {
		case invalid && len(batch) > 1:
			s.deliver(ctx, batch[:len(batch)/2])
			s.deliver(ctx, batch[len(batch)/2:])
			return
		case invalid || err == nil:
			s.settle(len(batch), invalid)
			return
		}
		pause(ctx, backoff)
	}
}

// settle takes n events off the front of the queue.
func (s *eventShipper) settle(n int, refused bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	clear(s.queue[:n])
	if s.queue = s.queue[n:]; refused {
		s.lost += n
	}
	s.queueDropped()
}
