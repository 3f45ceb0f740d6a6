package main

import (
	"bufio"
	"bytes"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"strconv"
	"strings"
	"testing"
	"time"
)

// serveAltered serves the daemon's API on another port, with changed limits.
func serveAltered(t *testing.T, d *testDaemon, alter func(*http.Server)) (dial func(sent string) net.Conn) {
	server := httptest.NewUnstartedServer(nil)
	server.Config = d.api.server()
	alter(server.Config)
	server.Start()
	t.Cleanup(server.Close)
	return func(sent string) net.Conn {
		conn := must(net.Dial("tcp", server.Listener.Addr().String()))
		t.Cleanup(func() { conn.Close() })
		conn.SetDeadline(time.Now().Add(20 * time.Second))
		io.WriteString(conn, sent)
		return conn
	}
}

const healthRequest = "GET /api/health HTTP/1.1\r\nHost: localhost\r\n\r\n"

func TestSlowAndIdleClientsAreCutOff(t *testing.T) {
	d := startTestDaemon(t)
	dial := serveAltered(t, d, func(s *http.Server) { s.ReadHeaderTimeout /= 200; s.ReadTimeout /= 200; s.IdleTimeout /= 200 })
	slowBody := "POST /audit/events HTTP/1.1\r\nHost: localhost\r\nAuthorization: " + d.bearer().authorization + "\r\nContent-Length: 999999\r\n\r\n{"
	for sent, want := range map[string]string{"": "", "GET / HTTP/1.1\r\n": "", healthRequest: "200 OK", slowBody: "too slowly"} {
		answer, err := io.ReadAll(dial(sent))
		noError(t, err)
		contains(t, string(answer), want)
	}
	equal(t, "budget in use", d.api.bodies.inUse(), 0)
}

func TestSilentConnectionsMakeWayForNewOnes(t *testing.T) {
	dial := serveAltered(t, startTestDaemon(t), func(s *http.Server) { s.ConnState = newConnectionLimit(2).track })
	oldest := dial("")
	dial("")
	contains(t, must(bufio.NewReader(dial(healthRequest)).ReadString('\n')), "200 OK")
	_, err := oldest.Read(make([]byte, 1))
	equal(t, "the oldest connection", err, io.EOF)
}

func (b *bodyBudget) inUse() int64 {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.total
}

// stall sends the headers of a post of the largest size, and the start of its body.
func stall(dial func(string) net.Conn, c *testCaller, sent int) net.Conn {
	conn := dial(fmt.Sprintf("POST /audit/events HTTP/1.1\r\nHost: localhost\r\nAuthorization: %s\r\nExpect: 100-continue\r\nContent-Length: %d\r\n\r\n",
		c.authorization, maxRequestBytes))
	must(io.ReadFull(conn, make([]byte, len("HTTP/1.1 100 Continue\r\n\r\n"))))
	must(conn.Write(bytes.Repeat([]byte(" "), sent)))
	return conn
}

var largeBody = strings.Repeat(`{"event":"large","x":"`+strings.Repeat("word ", 12_000)+`"}`, 100)

func TestBodiesAreChargedForWhatHasArrived(t *testing.T) {
	d := startTestDaemon(t)
	dial, token := serveAltered(t, d, func(*http.Server) {}), d.bearer()
	for range 20 {
		stall(dial, token, 1)
	}
	equal(t, "charged", d.api.bodies.inUse(), 0)
	d.post(largeBody)
}

func TestStalledBodiesMakeWay(t *testing.T) {
	for _, whose := range []string{"another principal's", "its own principal's"} {
		d := startTestDaemon(t)
		dial, staller := serveAltered(t, d, func(*http.Server) {}), d.bearer()
		if whose == "another principal's" {
			staller = d.add("user", roleUser).bearer()
		}
		stall(dial, staller, maxRequestBytes-budgetStep)
		stall(dial, staller, maxRequestBytes-budgetStep)
		eventually(t, "the budget is used up", func() bool { return d.api.bodies.inUse() > budgetSize-5*budgetStep })
		if d.do("POST", "/audit/events", largeBody).status != 200 && whose == "its own principal's" {
			d.post(largeBody) // by now they have been silent for long enough
		}
		equal(t, "stored past "+whose, len(d.entries("event=large&limit=1")), 1)
	}
}

func TestOnePrincipalsFeedsDoNotTakeEveryConnection(t *testing.T) {
	d := startTestDaemon(t)
	user := d.add("user", roleUser).bearer()
	ownersPost := d.begin("POST", "/audit/events", `{"event":"under.way"}`)
	for range maxConnections + 100 {
		user.begin("GET", "/api/audit/events?wait=30&after=4&event=none", " ")()
	}
	equal(t, "the post that was under way", (<-ownersPost()).status, 200)
	for range 5 {
		equal(t, "a new post", (<-d.begin("POST", "/audit/events", `{"event":"e"}`)()).status, 200)
	}
	equal(t, "entries", len(d.entries("event=e")), 5)
}

func TestAPrincipalWaitsOnlyBehindItself(t *testing.T) {
	d := startTestDaemon(t)
	user := d.add("user", roleUser)
	asUser := &request{Request: httptest.NewRequest("GET", "/", nil), caller: caller{identity: d.store.state.Load().accounts.identities["user"]}}
	for l, route := range map[lane]string{pageLane: "GET /api/audit/events", scanLane: "GET /api/audit/summary",
		exportLane: "GET /api/audit/export", changeLane: "POST /api/tokens"} {
		var leave []func()
		for range laneWidths[l] {
			leave = append(leave, must(d.api.turns.take(asUser, l)))
		}
		method, path, _ := strings.Cut(route, " ")
		waiting := user.begin(method, path, "{}")()
		d.expect(200, method, path, "")
		equal(t, route+": answers while its lane is full", len(waiting), 0)
		for _, leave := range leave {
			leave()
		}
		equal(t, route+": status in its turn", (<-waiting).status, 200)
	}
}

func TestOnePrincipalCannotUseUpTheMemoryForProofs(t *testing.T) {
	guard, now := newReplayGuard(), time.Now()
	use := func(principal string, id int) error {
		return guard.use(principal, signedRequest{handle: principal, id: strconv.Itoa(id), expires: now}, now)
	}
	for id := range maxJWTIDsKept {
		noError(t, use("flood", id))
	}
	equal(t, "one more", kindOf(use("flood", -1)), unavailable)
	noError(t, use("other", 1))
}
