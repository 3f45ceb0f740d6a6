package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"
)

func TestRecordNamesKeysAndKeepsNoValue(t *testing.T) {
	const first, second = "plain-lower-words", "half?and-the-rest"
	for _, protocol := range sidecarProtocols {
		rig := newSidecarRig(t, environment{"Z_TOKEN=" + first, "A_SECRET=" + second})
		url := rig.upstream(protocol, answerOK).URL
		rig.call("GET", url+"/bot"+first+"/"+second+"&query", "")
		rig.call(rig.password, url+"/"+rig.password, "")
		rig.call("POST", url+"/?query", first)
		events := rig.events()
		wantSidecarEvents(t, events,
			"proxy.request success GET /bot[redacted]/[redacted] A_SECRET 200 0/2",
			"proxy.request success [redacted] /[redacted] 200 0/2",
			"proxy.request success POST / 200 17/2")
		if e := events[0]; !slices.Equal(e.OtherConnections, []string{"Z_TOKEN"}) || e.Host != "127.0.0.1" || e.Provider != e.Host || e.RunID != "run_test" {
			t.Errorf("%s: recorded %#v", protocol, e)
		}
		for _, text := range []string{first, "half", "the-rest", "query", rig.password} {
			if strings.Contains(rig.sink.text.String(), text) {
				t.Errorf("%s: %q was recorded", protocol, text)
			}
		}
	}
}

func TestRecordCutsALongPathWithoutSplittingAKey(t *testing.T) {
	const known = "known-plain-words"
	shaped := "ghp" + "_" + strings.Repeat("aB3", 12)
	recorder := newCallRecorder("run_test", newEnvSecrets(environment{"MY_TOKEN=" + known}), nil)
	for _, key := range []string{known, shaped} {
		for before := maxRecordedPath - 50; before < maxRecordedPath; before++ {
			path := recorder.begin(endpoint{}, "GET", strings.Repeat("/", before)+key+strings.Repeat("/é", 100_000), nil).path
			if len(path) > maxRecordedPath || !strings.HasSuffix(path, "…") || strings.Contains(path, key[:6]) {
				t.Fatalf("the path has %d bytes, and ends in %q", len(path), path[before-1:])
			}
		}
	}
}

func TestProviderOfHost(t *testing.T) {
	for host, want := range map[string]string{
		"github.com": "github", "api.github.com.": "github", "api.openai.com": "openai", "oauth2.googleapis.com": "google",
		"notgithub.com": "notgithub.com", "github.com.example.org": "github.com.example.org", "::1": "::1",
	} {
		if got := providerOfHost(host); got != want {
			t.Errorf("%s is %q, want %q", host, got, want)
		}
	}
}

func numberedEvent(n int) []byte { return fmt.Appendf(nil, `{"count":%d}`, n) }

func finishShipping(s *eventShipper, last []byte) (int, error) {
	ctx, cancel := context.WithTimeout(context.Background(), 10*time.Second)
	defer cancel()
	return s.finish(ctx, last)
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
