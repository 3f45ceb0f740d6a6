package main

// The dashboard's page. It holds no data, and so needs no credentials.

import (
	"crypto/sha256"
	_ "embed"
	"encoding/base64"
	"net/http"
	"strings"
)

const dashboardPath = "/audit"

//go:embed dashboard.html
var dashboardPage string

// dashboardPolicy lets the page run its own style and script and ask its own
// daemon, and nothing else. With no trusted type, no string can become markup.
func dashboardPolicy(page string) string {
	return "default-src 'none'; script-src " + inlineHash(page, "script") + "; style-src " + inlineHash(page, "style") +
		"; connect-src 'self'; img-src data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'" +
		"; require-trusted-types-for 'script'; trusted-types 'none'"
}

// inlineHash returns the CSP source for the page's one element of that name.
func inlineHash(page, element string) string {
	_, text, _ := strings.Cut(page, "<"+element+">")
	text, _, _ = strings.Cut(text, "</"+element+">")
	// Git on Windows may check the page out with CRLF, which a browser hashes as LF.
	sum := sha256.Sum256([]byte(strings.ReplaceAll(text, "\r\n", "\n")))
	return "'sha256-" + base64.StdEncoding.EncodeToString(sum[:]) + "'"
}

func (a *api) dashboard(w http.ResponseWriter, _ *request) error {
	w.Header().Set("Content-Security-Policy", dashboardPolicy(dashboardPage))
	w.Header().Set("X-Frame-Options", "DENY")
	w.Header().Set("Referrer-Policy", "no-referrer")
	w.Header().Set("Cross-Origin-Opener-Policy", "same-origin")
	writeBody(w, http.StatusOK, "text/html; charset=utf-8", []byte(dashboardPage))
	return nil
}

func (a *api) redirectToDashboard(w http.ResponseWriter, r *request) error {
	http.Redirect(w, r.Request, dashboardPath, http.StatusFound)
	return nil
}
