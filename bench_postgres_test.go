//go:build unix

package main

import (
	"fmt"
	"net"
	"os"
	"os/exec"
	"os/user"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"syscall"
	"testing"
)

// A postgres is a server on loopback, in a temporary folder, with default settings.
type postgres struct {
	t              testing.TB
	programs, data string
	port           string
	account        *syscall.Credential // it refuses to run as root
}

func startPostgres(t testing.TB) *postgres {
	initdb := "initdb"
	if installed, _ := filepath.Glob("/usr/lib/postgresql/*/bin/initdb"); len(installed) > 0 {
		initdb = installed[len(installed)-1]
	}
	p := &postgres{t: t, programs: filepath.Dir(needProgram(t, initdb)), data: must(os.MkdirTemp("", "authsome-postgres-"))}
	t.Cleanup(func() { os.RemoveAll(p.data) })
	if os.Geteuid() == 0 {
		account := must(user.Lookup("postgres"))
		uid, gid := must(strconv.Atoi(account.Uid)), must(strconv.Atoi(account.Gid))
		noError(t, os.Chown(p.data, uid, gid))
		p.account = &syscall.Credential{Uid: uint32(uid), Gid: uint32(gid)}
	}
	free := must(net.Listen("tcp", "127.0.0.1:0"))
	_, p.port, _ = net.SplitHostPort(free.Addr().String())
	free.Close()
	p.run("", "initdb", "--auth=trust", "--username=bench", "--no-locale", "--encoding=UTF8")
	p.run("", "pg_ctl", "start", "--wait", "--log=server.log", "-o", "-c listen_addresses=127.0.0.1 -c unix_socket_directories=")
	t.Cleanup(func() { p.run("", "pg_ctl", "stop", "--wait", "--mode=immediate") })
	return p
}

func (p *postgres) run(stdin, program string, args ...string) string {
	cmd := exec.Command(filepath.Join(p.programs, program), args...)
	cmd.Dir, cmd.Stdin, cmd.SysProcAttr = p.data, strings.NewReader(stdin), &syscall.SysProcAttr{Credential: p.account}
	cmd.Env = []string{"PGDATA=" + p.data, "PGHOST=127.0.0.1", "PGPORT=" + p.port, "PGUSER=bench", "PGDATABASE=postgres"}
	output, err := cmd.CombinedOutput()
	if err != nil {
		p.t.Errorf("%s: %v\n%s", program, err, output)
	}
	return string(output)
}

func (p *postgres) query(sql string) string {
	return strings.TrimSpace(p.run(sql, "psql", "--quiet", "--tuples-only", "--set=ON_ERROR_STOP=1"))
}

const postgresSchema = `
DROP TABLE IF EXISTS audit_events;
CREATE SEQUENCE IF NOT EXISTS ids;
CREATE TABLE audit_events (event_id text PRIMARY KEY, timestamp timestamptz NOT NULL, event text NOT NULL, source text NOT NULL,
	principal_id text, identity text, provider text, connection text, entry text NOT NULL);
CREATE INDEX ON audit_events (timestamp);
CREATE INDEX ON audit_events (principal_id, timestamp);
CREATE INDEX ON audit_events (identity, timestamp);
CREATE INDEX ON audit_events (provider, timestamp);
CREATE INDEX ON audit_events (event, timestamp);
CHECKPOINT;`

// postgresInsert makes its rows inside the server, so PostgreSQL is spared
// receiving and parsing them. Its ids ascend, as ours do.
const postgresInsert = `\set agent random(0, 7)
INSERT INTO audit_events
SELECT id, now(), 'proxy.request', 'external', principal, identity, provider, provider || '_TOKEN',
	'{"seq":' || n || ',"event_id":"' || id || '","timestamp":"2026-06-15T08:00:00.123456Z","received_at":"2026-06-15T08:00:00.123456Z",'
	|| '"event":"proxy.request","source":"external","identity":"' || identity || '","principal_id":"' || principal || '","provider":"' || provider
	|| '","connection":"' || provider || '_TOKEN","status":"success","run_id":"run_019b2e6f3c1a7d4e8f0a1b2c3d4e5f60","host":"api.' || provider
	|| '.example","method":"GET","path":"/v1/items/123456","status_code":200,"duration_ms":84,"request_bytes":0,"response_bytes":5120}'
FROM (SELECT n, 'audit_' || lpad(to_hex(n), 32, '0') AS id, 'agent-' || :agent::int AS identity, 'principal_3f9c0a1b2d4' || :agent::int / 2 AS principal,
		('{%s}'::text[])[1 + n %% 12] AS provider
	FROM (SELECT nextval('ids') AS n FROM generate_series(1, %d)) AS numbers) AS rows`

// rate sends the load to an empty table, and returns the rows stored a second.
func (p *postgres) rate(l load) float64 {
	p.query(postgresSchema)
	output := p.run(fmt.Sprintf(postgresInsert, strings.Join(benchProviders, ","), l.perRequest), "pgbench", "--no-vacuum", "--file=-",
		"--protocol=prepared", "--jobs=2", fmt.Sprint("--client=", l.clients), fmt.Sprint("--transactions=", l.total/l.perRequest/l.clients))
	return must(strconv.ParseFloat(regexp.MustCompile(`tps = ([\d.]+)`).FindStringSubmatch(output)[1], 64)) * float64(l.perRequest)
}

func BenchmarkAgainstPostgreSQL(b *testing.B) {
	p := startPostgres(b)
	singles := singlesLoad(48_000)
	singles.byToken = true
	for _, l := range []load{singles, batchLoad(200_000)} {
		benchFigures(b, fmt.Sprintf("%d_a_request_%d_clients", l.perRequest, l.clients), func() figures {
			var peak, disk float64
			ours, theirs := inTurns(3, func() float64 {
				h := newTestHome(b)
				rate := l.rate(b, addBenchAgents(h.caller(ownerName)))
				peak = max(peak, memoryOf(h.daemon().PID, "VmHWM"))
				h.ok("daemon", "stop")
				disk = float64(must(os.Stat(h.database())).Size()) / float64(l.total)
				return rate
			}, func() float64 { return p.rate(l) })
			theirDisk := must(strconv.ParseFloat(p.query(`SELECT pg_total_relation_size('audit_events') / count(*) FROM audit_events`), 64))
			return figures{"events/s": ours, "postgres-rows/s": theirs, "x-postgres": ours / theirs,
				"B/entry": disk, "postgres-B/row": theirDisk, "x-postgres-disk": disk / theirDisk, "daemon-peak-MB": peak}
		})
	}
}
