package main

// The page's route and the command that opens it.

import (
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"regexp"
	"runtime"
	"strings"
	"testing"
)

func TestDashboardPageIsLockedDown(t *testing.T) {
	d := startTestDaemon(t)
	page := exchange(must(http.NewRequest("GET", d.url+"/audit", nil)))
	equal(t, "status", page.status, 200)
	equal(t, "type", page.header.Get("Content-Type"), "text/html; charset=utf-8")
	policy := page.header.Get("Content-Security-Policy")
	contains(t, policy, "default-src 'none'", "script-src 'sha256-", "style-src 'sha256-", "connect-src 'self';", "frame-ancestors 'none'", "trusted-types 'none'")
	equal(t, "unsafe sources", strings.Contains(policy, "unsafe"), false)
	equal(t, "policy with CRLF", dashboardPolicy(strings.ReplaceAll(strings.ReplaceAll(dashboardPage, "\r", ""), "\n", "\r\n")), policy)
	for _, url := range regexp.MustCompile(`\w+://[^'"]*`).FindAllString(page.body, -1) {
		equal(t, "a URL in the page", url, "http://www.w3.org/2000/svg")
	}

	root := httptest.NewRecorder()
	d.api.mux.ServeHTTP(root, httptest.NewRequest("GET", "http://localhost/", nil))
	equal(t, "status of /", root.Code, 302)
	equal(t, "where / leads", root.Header().Get("Location"), "/audit")
	d.expect(405, "POST", "/", "")
	d.expect(404, "GET", "/elsewhere", "")
	equal(t, "refusals", len(d.entries("event=auth.denied")), 0)
}

// homeWithOpener returns a home whose browser opener is a shell script.
func homeWithOpener(t *testing.T, script string) *testHome {
	if runtime.GOOS == "windows" {
		t.Skip("the opener's stand-in is a shell script")
	}
	bin := t.TempDir()
	for _, name := range []string{"xdg-open", "open"} {
		noError(t, os.WriteFile(filepath.Join(bin, name), []byte("#!/bin/sh\n"+script+"\n"), 0o700))
	}
	return newTestHome(t).with("PATH="+bin, "DISPLAY=:99")
}

func TestDashboardCommand(t *testing.T) {
	h := homeWithOpener(t, `echo noise; echo "$@" > "$HOME/opened"`)
	opened := filepath.Join(string(h.home), "opened")
	o := h.run("dashboard", "--no-open")
	code, ok := strings.CutPrefix(o.stdout, h.daemon().URL+"/audit#code=")
	equal(t, "a link alone", ok && o.stderr == "" && o.code == 0, true)
	equal(t, "its code", spendSignInCode(h.caller(ownerName), strings.TrimSuffix(code, "\n")).status, 200)
	contains(t, jsonOf(t, h.ok("dashboard", "--no-open", "--json")).get("url").text, "/audit#code=")
	equal(t, "opened anyway", exists(opened), false)

	link := strings.TrimSuffix(h.ok("dashboard"), "\n")
	eventually(t, "the opener has run", func() bool {
		arguments, _ := os.ReadFile(opened)
		return string(arguments) == h.path(signInFile)+"\n"
	})
	equal(t, "the file's mode", must(os.Stat(h.path(signInFile))).Mode(), 0o600)
	contains(t, string(must(os.ReadFile(h.path(signInFile)))), `"0;url=`+link+`"`)
	contains(t, h.fails(2, "dashboard", "--as", "nobody"), "not known here")
}

func TestDashboardCommandWithoutBrowser(t *testing.T) {
	h := homeWithOpener(t, "exit 3")
	homes := map[string]*testHome{"exit status 3": h, "not found": h.with("PATH=")}
	if runtime.GOOS != "darwin" {
		homes["no display"] = h.with("DISPLAY=")
	}
	for why, h := range homes {
		o := h.run("dashboard")
		equal(t, "exit code", o.code, 0)
		contains(t, o.stdout, "/audit#code=")
		contains(t, o.stderr, why, "Open the link yourself")
	}
}
