//go:build unix

package main

import (
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"
)

func TestTenCommandsStartOneDaemon(t *testing.T) {
	h := newTestHome(t)
	for round := range 2 { // in an empty home, and after kill -9
		outcomes := make([]outcome, 10)
		var commands sync.WaitGroup
		for i := range outcomes {
			commands.Go(func() { outcomes[i] = h.run("emit", "e") })
		}
		commands.Wait()
		for _, o := range outcomes {
			equal(t, o.stderr, o.code, 0)
		}
		equal(t, "daemons started", strings.Count(string(must(os.ReadFile(h.path(daemonLogFile)))), "\n"), round+1)
		contains(t, h.fails(1, "daemon", "serve"), "already running")
		h.kill()
	}
	equal(t, "entries", len(h.entries()), 22)
}

func TestStatusAndStop(t *testing.T) {
	h := newTestHome(t)
	const stopped = `{"v":1,"running":false,"url":null,"pid":null}` + "\n"
	equal(t, "before", h.fails(9, "daemon", "status", "--json"), stopped)
	d := h.daemon()
	equal(t, "running", h.ok("--json", "daemon", "status"), fmt.Sprintf(`{"v":1,"running":true,"url":%q,"pid":%d}`+"\n", d.URL, d.PID))
	equal(t, "stop", h.ok("daemon", "stop", "--json"), stopped)

	bystander := exec.Command("cat")
	stdin := must(bystander.StdinPipe())
	noError(t, bystander.Start())
	d.PID = bystander.Process.Pid // as if the dead daemon's pid had been reused
	noError(t, os.WriteFile(h.path(daemonLockFile), jsonBody(d), 0o600))
	equal(t, "stop", h.ok("daemon", "stop"), "not running\n")
	stdin.Close()
	noError(t, bystander.Wait())
}

func TestAStartedDaemonHoldsNothingOfItsStarter(t *testing.T) {
	h := newTestHome(t)
	read, write, err := os.Pipe()
	noError(t, err)
	starter := h.with("SOME_TOKEN=starters-secret").command("log")
	starter.Stdout, starter.Stderr, starter.ExtraFiles = write, write, []*os.File{write, nil, nil, nil, nil, nil, nil, nil, write}
	noError(t, starter.Run())
	write.Close()
	read.SetDeadline(time.Now().Add(20 * time.Second))
	_, err = io.ReadAll(read)
	noError(t, err)
	if environment, err := os.ReadFile(fmt.Sprintf("/proc/%d/environ", h.daemon().PID)); err == nil {
		withoutRaceOptions, _, _ := strings.Cut(string(environment), "GORACE=")
		equal(t, "environment", withoutRaceOptions, "AUTHSOME_HOME="+string(h.home)+"\x00AUTHSOME_PORT=0\x00")
	}
}

func TestATakenDefaultPortIsSwapped(t *testing.T) {
	if taken, err := net.Listen("tcp", net.JoinHostPort(defaultHost, defaultPort)); err == nil {
		defer taken.Close()
	}
	h := newTestHome(t).with("AUTHSOME_PORT=")
	contains(t, h.fails(9, "daemon", "start", "--port", defaultPort), "in use")
	equal(t, "on the default port", strings.HasSuffix(h.daemon().URL, ":"+defaultPort), false)
}

func TestSIGTERMFinishesRequestsInFlight(t *testing.T) {
	h := newTestHome(t)
	daemon, stdout, _ := h.background("daemon", "serve")
	eventually(t, "it is ready", func() bool { return strings.HasSuffix(stdout.String(), "\n") })
	owner := h.caller(ownerName)
	equal(t, "first line", stdout.String(), "listening on "+owner.url+"\n")

	finishPost := owner.begin("POST", "/audit/events", `{"event":"in.flight"}`)
	feed := waitingFeed(owner, "&event=none")
	noError(t, daemon.Process.Signal(syscall.SIGTERM))
	equal(t, "the waiting feed", (<-feed).status, 200)
	equal(t, "the post", (<-finishPost()).status, 200)
	noError(t, daemon.Wait())
	equal(t, "stored", len(h.entries("--event", "in.flight")), 1)
}

func TestTLS(t *testing.T) {
	source := httptest.NewTLSServer(http.NotFoundHandler()) // for its certificate, which is good for 127.0.0.1
	source.Close()
	certFile, keyFile := filepath.Join(t.TempDir(), "cert.pem"), filepath.Join(t.TempDir(), "key.pem")
	noError(t, os.WriteFile(certFile, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: source.Certificate().Raw}), 0o600))
	noError(t, os.WriteFile(keyFile, pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: must(x509.MarshalPKCS8PrivateKey(source.TLS.Certificates[0].PrivateKey))}), 0o600))

	h := newTestHome(t)
	contains(t, h.fails(2, "daemon", "start", "--host", "0.0.0.0"), "needs --tls-cert")
	contains(t, h.fails(2, "daemon", "serve", "--tls-cert", certFile), "go together")
	contains(t, h.ok("daemon", "start", "--tls-cert", certFile, "--tls-key", keyFile, "--allow-host", "audit.example"), "https://127.0.0.1:")
	h.ok("emit", "by.the.home")
	remote := h.with("AUTHSOME_BASE_URL=" + h.daemon().URL)
	contains(t, remote.fails(9, "log"), "certificate")
	if exists("/proc") { // macOS asks its keychain instead
		contains(t, remote.with("SSL_CERT_FILE="+certFile).ok("log"), "by.the.home")
	}
	request := must(http.NewRequest("GET", h.daemon().URL+"/api/health", nil))
	request.Host = "audit.example"
	response := must(source.Client().Do(request))
	response.Body.Close()
	equal(t, "status for the allowed host", response.StatusCode, 200)
}
