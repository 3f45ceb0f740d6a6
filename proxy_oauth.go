package main

// Recognises OAuth's token requests (RFC 6749, and RFC 8628 for devices) and
// revocations (RFC 7009). Only the grant type and the error code leave this file.

import (
	"bytes"
	"compress/gzip"
	"compress/zlib"
	"io"
	"net/http"
	"net/url"
	"regexp"
	"slices"
	"strings"
)

// oauthPrefixBytes is how much of a body is looked at: room for a signed assertion.
const oauthPrefixBytes = 32 << 10

// oauthWord is the shape of a grant type or an error code. Anything else may be free text.
var oauthWord = regexp.MustCompile(`^[A-Za-z0-9_.:/-]{1,128}$`)

// An oauthExchange follows a call that may be one. Its methods accept nil.
type oauthExchange struct {
	prefix     []byte // of the request's body, then of the answer's
	answering  bool
	grantType  string
	revocation bool
	encoding   string // of the answer
}

func newOAuthExchange(method string, fields headerFields) *oauthExchange {
	if method != http.MethodPost {
		return nil
	}
	kind := strings.ToLower(fields.get("Content-Type"))
	if kind != "" && !strings.Contains(kind, "json") && !strings.Contains(kind, "x-www-form-urlencoded") {
		return nil
	}
	return &oauthExchange{}
}

func (x *oauthExchange) recognised() bool { return x != nil && (x.grantType != "" || x.revocation) }

func (x *oauthExchange) body(from linkSide, p []byte) {
	if x == nil {
		return
	}
	if !x.answering || from == fromServer && x.recognised() {
		x.prefix = append(x.prefix, p[:min(len(p), oauthPrefixBytes-len(x.prefix))]...)
	}
}

// answer ends the request, and decides what it was.
func (x *oauthExchange) answer(path string, fields headerFields) {
	if x == nil {
		return
	}
	request := x.prefix
	*x = oauthExchange{answering: true, encoding: strings.ToLower(fields.get("Content-Encoding"))}
	if !bytes.Contains(request, []byte("grant_type")) && !bytes.Contains(request, []byte("token")) {
		return
	}
	params := oauthParams(string(request))
	if grantType := params.get("grant_type"); grantType.kind == jsonString && oauthWord.MatchString(grantType.text) {
		x.grantType = strings.Clone(grantType.text)
	} else if params.get("token").kind == jsonString {
		// Introspection (RFC 7662) takes the same parameters.
		path = strings.ToLower(path)
		hinted := params.get("token_type_hint").kind == jsonString && !strings.Contains(path, "introspect")
		x.revocation = hinted || strings.Contains(path, "revoke") || strings.Contains(path, "revocation")
	}
}

// outcome returns the event for an exchange that was answered, if it makes one.
func (x *oauthExchange) outcome(status int) (event, errorCode string, failed bool) {
	if !x.recognised() || status/100 == 3 { // a redirected request is made again
		return "", "", false
	}
	text, readable := x.answerText()
	params := oauthParams(text)
	problem := params.get("error")
	if problem.kind == jsonString && oauthWord.MatchString(problem.text) {
		errorCode = problem.text
	}
	failed = status >= 400 || statesError(problem)
	switch {
	case x.revocation && (failed || params.get("active").kind == jsonBool):
	case x.revocation:
		event = "provider.revoked"
	case errorCode == "authorization_pending" || errorCode == "slow_down":
	case !readable && strings.HasSuffix(x.grantType, "device_code"): // it may be one of those two
	case x.grantType == "refresh_token" && failed:
		event = "provider.refresh_failed"
	case x.grantType == "refresh_token":
		event = "provider.refreshed"
	case failed:
		event = "provider.login_failed"
	default:
		event = "provider.login"
	}
	return event, errorCode, failed
}

// statesError reports whether an answer's "error" says that there was one.
func statesError(v value) bool {
	switch v.kind {
	case jsonString:
		return v.text != ""
	case jsonBool:
		return v.text == "true"
	}
	return len(v.items) > 0
}

func (x *oauthExchange) answerText() (text string, readable bool) {
	var r io.Reader
	var err error
	switch x.encoding {
	case "", "identity":
		return string(x.prefix), true
	case "gzip", "x-gzip":
		r, err = gzip.NewReader(bytes.NewReader(x.prefix))
	case "deflate":
		r, err = zlib.NewReader(bytes.NewReader(x.prefix))
	}
	if r == nil || err != nil {
		return "", false
	}
	plain, _ := io.ReadAll(io.LimitReader(r, oauthPrefixBytes)) // a prefix ends early
	return string(plain), true
}

// oauthParams returns the parameters that matter here from a form or a JSON
// object, which may be cut short.
func oauthParams(text string) value {
	var params []member
	wanted := func(name string) bool {
		return slices.Contains([]string{"grant_type", "token", "token_type_hint", "error", "active"}, name)
	}
	if p := (jsonParser{text: text}); p.peek() == '{' {
		p.each(func(name string) error {
			if span := p.span(); wanted(name) {
				v, _ := parseJSON(span)
				params = append(params, member{name, v})
			}
			return nil
		})
		return objectValue(params...)
	}
	for pair := range strings.SplitSeq(strings.TrimSpace(text), "&") {
		if name, escaped, _ := strings.Cut(pair, "="); wanted(name) {
			unescaped, _ := url.QueryUnescape(escaped)
			params = append(params, stringMember(name, unescaped))
		}
	}
	return objectValue(params...)
}
