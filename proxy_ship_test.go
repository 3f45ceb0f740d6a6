package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"strings"
	"testing"
	"testing/synctest"
	"time"
)

func numberedEvent(n int) []byte { return fmt.Appendf(nil, `{"count":%d}`, n) }

func finishShipping(s *eventShipper, last ...[]byte) (int, error) {
	defer s.stop()
	ctx, cancel := context.WithTimeout(context.Background(), 10*time.Second)
	defer cancel()
	return s.flush(ctx, last...)
}

func TestShipperOutlastsAnAbsentDaemon(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var sink eventSink
		back := time.Now().Add(time.Minute)
		s := startShipper("run_test", func(ctx context.Context, body []byte) error {
			if time.Now().Before(back) {
				return errors.New("away")
			}
			if n := bytes.Count(body, []byte("{")); n > 1000 {
				t.Errorf("a batch of %d", n)
			}
			return sink.post(ctx, body)
		})
		for n := range maxQueuedEvents + 7 {
			s.add(numberedEvent(n))
		}
		time.Sleep(time.Minute + 2*maxShipBackoff)
		synctest.Wait()
		if len(sink.events) != maxQueuedEvents+1 {
			t.Fatalf("%d events were shipped before the end", len(sink.events))
		}
		for n, e := range sink.events[:maxQueuedEvents] {
			if e.Count != n {
				t.Fatalf("event %d is %d", n, e.Count)
			}
		}
		if e := sink.events[maxQueuedEvents]; e.Event != "proxy.events_dropped" || e.Count != 7 || e.RunID != "run_test" {
			t.Errorf("the last event is %#v", e)
		}
		if lost, _ := finishShipping(s, numberedEvent(0)); lost != 7 {
			t.Errorf("%d were lost, want 7", lost)
		}
	})
}

func TestShipperGivesUpAtTheEnd(t *testing.T) {
	for name, post := range map[string]func(context.Context, []byte) error{
		"away": func(context.Context, []byte) error { return errors.New("away") },
		"hung": func(ctx context.Context, _ []byte) error { <-ctx.Done(); return ctx.Err() },
	} {
		synctest.Test(t, func(t *testing.T) {
			s, started := startShipper("run_test", post), time.Now()
			s.add(numberedEvent(1))
			if lost, _ := finishShipping(s, numberedEvent(2)); lost != 2 || time.Since(started) != 10*time.Second {
				t.Errorf("%s: lost %d after %v", name, lost, time.Since(started))
			}
		})
	}
}

func TestShipperLosesOnlyARefusedEvent(t *testing.T) {
	var sink eventSink
	s := startShipper("run_test", func(ctx context.Context, body []byte) error {
		if bytes.Contains(body, numberedEvent(13)) {
			return errBatchInvalid
		}
		if len(body) > 8<<20 {
			t.Errorf("a batch of %d bytes", len(body))
		}
		return sink.post(ctx, body)
	})
	for n := range 100 {
		s.add(numberedEvent(n))
	}
	for range 600 {
		s.add([]byte(`{"path":"` + strings.Repeat("x", 16<<10) + `"}`))
	}
	if lost, err := finishShipping(s, numberedEvent(0)); lost != 1 || len(sink.events) != 700 || err != errBatchInvalid {
		t.Errorf("lost %d (%v), shipped %d", lost, err, len(sink.events))
	}
}
