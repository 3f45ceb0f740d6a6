package main

import (
	"compress/gzip"
	"io"
	"net/http"
	"strings"
	"testing"
)

func TestOAuthExchanges(t *testing.T) {
	const (
		form, json = "application/x-www-form-urlencoded", "application/json; charset=utf-8"
		device     = "urn:ietf:params:oauth:grant-type:device_code"
		poll       = "grant_type=urn%3Aietf%3Aparams%3Aoauth%3Agrant-type%3Adevice_code&device_code=UNSEEN"
		granted    = `{"access_token":"UNSEEN","error":null}`
	)
	long := strings.Repeat("x", 2*oauthPrefixBytes)
	for name, test := range map[string]struct {
		path, kind, request string
		status              int
		encoding, answer    string
		want, wantError     string
	}{
		"a code":             {"/token", form, "code=UNSEEN&grant_type=authorization_code", 200, "", granted, "provider.login success authorization_code", ""},
		"a refresh":          {"/x", json, ` {"a":{"b":"}"}, "grant_type" : "refresh_token" }`, 200, "", granted, "provider.refreshed success refresh_token", ""},
		"a refused refresh":  {"/token", form, "grant_type=refresh_token", 400, "gzip", `{"error":"invalid_grant","error_description":"UNSEEN"}`, "provider.refresh_failed failure refresh_token", "invalid_grant"},
		"an error in a 200":  {"/token", form, "grant_type=password", 200, "", "error=bad_code&error_description=UNSEEN", "provider.login_failed failure password", "bad_code"},
		"an error in prose":  {"/token", form, "grant_type=password", 200, "", `{"error":"UNSEEN is wrong"}`, "provider.login_failed failure password", ""},
		"an error object":    {"/token", form, "grant_type=password", 200, "", `{"error":{"message":"UNSEEN"}}`, "provider.login_failed failure password", ""},
		"an outage":          {"/token", form, "grant_type=password", 503, "", "<html>", "provider.login_failed failure password", ""},
		"long bodies":        {"/token", json, `{"grant_type":"password","x":"` + long + `"}`, 200, "", `{"error":"no","x":"` + long + `"}`, "provider.login_failed failure password", "no"},
		"a device, pending":  {"/token", form, poll, 400, "", `{"error":"authorization_pending"}`, "", ""},
		"a device, too fast": {"/token", form, poll, 200, "", "error=slow_down", "", ""},
		"a device, unread":   {"/token", form, poll, 400, "br", "?", "", ""},
		"a device, denied":   {"/token", form, poll, 400, "", `{"error":"access_denied"}`, "provider.login_failed failure " + device, "access_denied"},
		"a device, granted":  {"/token", form, poll, 200, "", granted, "provider.login success " + device, ""},
		"a revocation":       {"/oauth/revoke", form, "token=UNSEEN", 200, "", "", "provider.revoked success", ""},
		"a hinted one":       {"/logout", json, `{"token":"UNSEEN","token_type_hint":"access_token"}`, 200, "", "", "provider.revoked success", ""},
		"a refused one":      {"/revoke", form, "token=UNSEEN", 401, "", "", "", ""},
		"introspection":      {"/check", form, "token=UNSEEN&token_type_hint=access_token", 200, "", `{"active":true}`, "", ""},
		"a token for an API": {"/chat.post", form, "token=UNSEEN", 200, "", "", "", ""},
		"talk of OAuth":      {"/chat", json, `{"text":"a&grant_type=password&b","x":{"grant_type":"password"}}`, 200, "", "", "", ""},
		"a file":             {"/upload", "text/plain", "grant_type=password", 200, "", "", "", ""},
		"past the prefix":    {"/token", form, "x=" + long + "&grant_type=password", 200, "", "", "", ""},
	} {
		t.Run(name, func(t *testing.T) {
			rig := newSidecarRig(t, nil)
			server := rig.upstream("h2", func(w http.ResponseWriter, r *http.Request) {
				io.Copy(io.Discard, r.Body)
				w.Header().Set("Content-Encoding", test.encoding)
				w.WriteHeader(test.status)
				if test.encoding != "gzip" {
					io.WriteString(w, test.answer)
					return
				}
				compressed := gzip.NewWriter(w)
				io.WriteString(compressed, test.answer)
				compressed.Close()
			})
			_, err := rig.call("POST", server.URL+test.path, test.request, "Content-Type", test.kind)
			noError(t, err)
			events := rig.events()
			if events[0].Event != "proxy.request" || strings.Contains(rig.sink.text.String(), "UNSEEN") {
				t.Errorf("recorded %s", &rig.sink.text)
			}
			if test.want == "" {
				wantSidecarEvents(t, events[1:])
				return
			}
			wantSidecarEvents(t, events[1:], test.want)
			if events[1].Error != test.wantError || events[1].Host != "127.0.0.1" {
				t.Errorf("recorded %#v", events[1])
			}
		})
	}
}
