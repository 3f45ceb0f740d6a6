package main

import (
	"slices"
	"strings"
	"testing"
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
