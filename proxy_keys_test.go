package main

import (
	"encoding/base64"
	"net/url"
	"strings"
	"testing"
)

const awkwardSecret = "Pä ss+/%41?w&=rd"

func TestSecretsCarried(t *testing.T) {
	secrets := newEnvSecrets(environment{
		"DB_PASSWORD=" + awkwardSecret, "GITHUB_TOKEN=plainvalue\n", "gh_token=plainvalue", "SHORT_TOKEN=1234567", "EDITOR=notasecret",
	})
	basic := func(text string) string { return "basic " + base64.StdEncoding.EncodeToString([]byte(text)) }
	for _, test := range []struct{ target, header, want string }{
		{"/", "Bearer plainvalue", "gh_token GITHUB_TOKEN"},
		{"/", "Bearer PLAINVALUE", ""},
		{"/", basic("x:plainvalue"), "gh_token GITHUB_TOKEN"},
		{"/", basic(awkwardSecret + ":"), "DB_PASSWORD"},
		{"/", basic("client:" + url.QueryEscape(awkwardSecret)), "DB_PASSWORD"},
		{"/", "session=" + url.QueryEscape(awkwardSecret), "DB_PASSWORD"},
		{"/" + url.PathEscape(awkwardSecret), "", "DB_PASSWORD"},
		{"/%zz?k=" + url.QueryEscape(awkwardSecret), "plainvalue", "DB_PASSWORD gh_token GITHUB_TOKEN"},
		{"/1234567/notasecret", "plainvalu", ""},
	} {
		if got := strings.Join(secrets.carried(test.target, headerFields{{"X-Any", test.header}}), " "); got != test.want {
			t.Errorf("%q with %q carries %q, want %q", test.target, test.header, got, test.want)
		}
	}
}

func TestSecretsAreMasked(t *testing.T) {
	secrets := newEnvSecrets(environment{"DB_PASSWORD=" + awkwardSecret, "A_TOKEN=FirstHalf-Shared", "B_TOKEN=Shared-LastHalf"})
	for text, want := range map[string]string{
		"/a/" + awkwardSecret + "/b":                  "/a/[redacted]/b",
		"/%2F" + url.PathEscape(awkwardSecret) + "%2": "/%2F[redacted]%2",
		"/" + url.QueryEscape(awkwardSecret):          "/[redacted]",
		"/%46irstHalf%2dShare%64":                     "/[redacted]",
		"firsthalf-shared.example.com":                "[redacted].example.com",
		"/FirstHalf-Shared-LastHalf/Shared-LastHalf":  "/[redacted]/[redacted]",
		"/FirstHalf": "/FirstHalf",
	} {
		if got := secrets.mask(text); got != want {
			t.Errorf("%q becomes %q, want %q", text, got, want)
		}
	}
}
