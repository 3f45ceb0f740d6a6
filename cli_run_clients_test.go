//go:build unix

package main

// Real programs, each run with and without the sidecar.

import (
	"compress/gzip"
	"fmt"
	"io"
	"net/http"
	"net/http/cgi"
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"
)

// needCapable returns the first of some programs that passes a probe.
func needCapable(t testing.TB, what string, programs []string, probe ...string) string {
	t.Helper()
	for _, program := range programs {
		if exec.Command(program, probe...).Run() == nil {
			path, _ := exec.LookPath(program)
			return path
		}
	}
	return needProgram(t, what)
}

func needPython(t testing.TB) string {
	return needCapable(t, "Python with requests", []string{"/usr/bin/python3", "python3"}, "-c", "import requests")
}

// needNode finds a Node that heeds NODE_USE_ENV_PROXY. AUTHSOME_TEST_NODE may name one that is not on the PATH.
func needNode(t testing.TB) string {
	return needCapable(t, "Node 24.5 or later (or name it in AUTHSOME_TEST_NODE)", []string{os.Getenv("AUTHSOME_TEST_NODE"), "node"}, "--use-env-proxy", "-e", "")
}

// mirrorRequest answers with all that it can tell of the request.
func mirrorRequest(w http.ResponseWriter, r *http.Request) {
	w.Header()["Date"] = nil
	var out io.Writer = w
	if strings.Contains(r.Header.Get("Accept-Encoding"), "gzip") {
		w.Header().Set("Content-Encoding", "gzip")
		compressed := gzip.NewWriter(w)
		defer compressed.Close()
		out = compressed
	}
	body, _ := io.ReadAll(r.Body)
	if r.URL.Path == "/missing" {
		w.WriteHeader(http.StatusNotFound)
	}
	fmt.Fprintln(out, r.Proto, r.Method, r.RequestURI, r.Host, r.Header, r.TransferEncoding, bodyDigest(body))
}

// compare runs a command alone and then behind the sidecar, demands the same
// of both, and returns the calls that were recorded.
func (rig *runRig) compare(t *testing.T, args ...string) []string {
	t.Helper()
	alone := exec.Command(args[0], args[1:]...)
	alone.Env = rig.command().Env
	var stderr strings.Builder
	alone.Stderr = &stderr
	stdout, err := alone.Output()
	if err != nil || len(stdout) == 0 {
		t.Fatalf("alone: %v\n%s", err, &stderr)
	}
	o := rig.run(append([]string{"run", "--"}, args...)...)
	before, _, _ := strings.Cut(o.stderr, "authsome: ")
	equal(t, "behind the sidecar", outcome{o.stdout, before, o.code}, outcome{string(stdout), stderr.String(), 0})
	var calls []string
	for _, e := range rig.logged(o.stderr) {
		if strings.HasPrefix(e.Event, "proxy.") {
			calls = append(calls, strings.TrimSpace(fmt.Sprintln(e.Host, e.Method, e.Path, e.StatusCode, e.Connection+e.Error)))
		}
	}
	return calls
}

func TestRunChangesNothingForRealClients(t *testing.T) {
	curl := func(t testing.TB) string { needProgram(t, "curl"); return "sh" }
	for name, client := range map[string]struct {
		program      func(testing.TB) string
		flag, script string
	}{
		"curl": {curl, "-c", `
			curl -sSi --suppress-connect-headers --compressed -u "me:$DEMO_API_KEY" "$0/a%2Fb?q=1"
			head -c 2000000 /dev/zero | curl -sSi --suppress-connect-headers -X POST -T - "$0/missing"`},
		"urllib": {needPython, "-c", `
import os, sys, urllib.request as u
print(u.urlopen(u.Request(sys.argv[1] + "/a%2Fb?q=1", headers={"X-Api-Key": os.environ["DEMO_API_KEY"]})).read())
try: u.urlopen(sys.argv[1] + "/missing", b"x" * 2000000)
except u.HTTPError as e: print(e.code, e.headers, e.read())`},
		"requests": {needPython, "-c", `
import os, sys, requests
s = requests.Session()
for r in s.get(sys.argv[1] + "/a%2Fb", params={"key": os.environ["DEMO_API_KEY"]}), s.post(sys.argv[1] + "/missing", b"x" * 2000000):
    print(r.status_code, r.headers, r.text)`},
		"Node's fetch": {needNode, "-e", `
			const show = async r => console.log(r.status, [...r.headers], await r.text());
			fetch(process.argv[1] + "/a%2Fb?q=1", {headers: {authorization: "Bearer " + process.env.DEMO_API_KEY}}).then(show)
				.then(() => fetch(process.argv[1] + "/missing", {method: "POST", body: "x".repeat(2000000)})).then(show)`},
		"Node's https": {needNode, "-e", `
			const url = process.argv[1], {request} = require(url.split(":")[0]);
			const call = (path, options, body) => new Promise(done => request(url + path, options, r => {
				console.log(r.statusCode, r.rawHeaders); r.on("data", d => console.log("" + d)).on("end", done) }).end(body));
			call("/a%2Fb?q=1", {auth: "me:" + process.env.DEMO_API_KEY}).then(() => call("/missing", {method: "POST"}, "x".repeat(2000000)))`},
	} {
		t.Run(name, func(t *testing.T) {
			program, rig := client.program(t), newRunRig(t)
			for _, protocol := range sidecarProtocols {
				calls := rig.compare(t, program, client.flag, client.script, rig.upstream(protocol, mirrorRequest).URL)
				equal(t, protocol, strings.Join(calls, "; "), "127.0.0.1 GET /a%2Fb 200 DEMO_API_KEY; 127.0.0.1 POST /missing 404")
			}
		})
	}
}

func TestRunChangesNothingForGit(t *testing.T) {
	git, rig, root := needProgram(t, "git"), newRunRig(t), t.TempDir()
	backend := &cgi.Handler{Path: git, Args: []string{"http-backend"}, Env: []string{"GIT_PROJECT_ROOT=" + root, "GIT_HTTP_EXPORT_ALL=1", "REMOTE_USER=me"}}
	server := rig.upstream("h2", func(w http.ResponseWriter, r *http.Request) {
		if _, password, _ := r.BasicAuth(); password != runRigKey {
			w.Header().Set("WWW-Authenticate", "Basic")
			w.WriteHeader(http.StatusUnauthorized)
			return
		}
		backend.ServeHTTP(w, r)
	})
	calls := rig.compare(t, "sh", "-ec", `
		cd "$0"; rm -rf repo.git work copy
		git init -q --bare -b main repo.git; git init -q -b main work; cd work
		seq 400000 >numbers; git add numbers; git -c user.name=test -c user.email=test@example.com commit -qm numbers
		url="https://me:$DEMO_API_KEY@$1/repo.git"
		git -c http.postBuffer=70000 push -q "$url" main; git clone -q "$url" ../copy; cksum <../copy/numbers`,
		root, server.Listener.Addr().String())
	for _, want := range []string{"GET /repo.git/info/refs 401", "POST /repo.git/git-receive-pack 200 DEMO_API_KEY", "POST /repo.git/git-upload-pack 200 DEMO_API_KEY"} {
		if !slices.Contains(calls, "127.0.0.1 "+want) {
			t.Errorf("%s is not among %q", want, calls)
		}
	}
}

func TestRunAdvisesATunnelToAClientWithItsOwnRoots(t *testing.T) {
	for name, client := range map[string]func(t testing.TB, url, roots string) []string{
		"curl": func(t testing.TB, url, roots string) []string {
			return []string{needProgram(t, "curl"), "-s", "--cacert", roots, url}
		},
		"requests": func(t testing.TB, url, roots string) []string {
			return []string{needPython(t), "-c", "import sys, requests; print(requests.get(sys.argv[1], verify=sys.argv[2]).text)", url, roots}
		},
		"Node": func(t testing.TB, url, roots string) []string {
			return []string{needNode(t), "-e", `https.get(process.argv[1], {ca: fs.readFileSync(process.argv[2])}, r => r.pipe(process.stdout))`, url, roots}
		},
	} {
		t.Run(name, func(t *testing.T) {
			rig := newRunRig(t)
			args := client(t, rig.upstream("h2", answerOK).URL, rig.roots)
			o := rig.run(append([]string{"run"}, args...)...)
			events := rig.logged(o.stderr)
			wantSidecarEvents(t, events, "run.started", "proxy.request failure CONNECT", "run.finished failure")
			contains(t, events[1].Error, "refused this run's certificate", "--tunnel 127.0.0.1")
			contains(t, o.stderr, events[1].Error)

			o = rig.run(append([]string{"run", "--tunnel", "127.0.0.1"}, args...)...)
			equal(t, "stdout", strings.TrimSpace(o.stdout), "ok")
			contains(t, fmt.Sprint(rig.logged(o.stderr)), "run.started proxy.tunnel success")
		})
	}
}

func TestRunLeavesNoProxyHostsWorkingAndUnseen(t *testing.T) {
	rig := newRunRig(t)
	rig.env = append(rig.env, "NO_PROXY=127.0.0.1")
	equal(t, "calls", len(rig.compare(t, needProgram(t, "curl"), "-sS", rig.upstream("h2", answerOK).URL)), 0)
}
