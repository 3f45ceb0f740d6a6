package main

import "testing"

func TestRedactUserInfo(t *testing.T) {
	checkRedactedText(t,
		`postgres://«ann:hunter2»@db.example:5432/app`,
		`redis://«:hunter2»@cache/0`,
		`https://«‹h32›»@errors.example/42`,
		`cannot clone 'https://«x-access-token:‹h8›»@git.example/a/b.git/': 403`,
		`postgres://«ann:p@ss»@db.example/app`,
		`postgres://«ann:p/s#s?x»@db.example/app`,
		`postgres://«ann:123/x»@db.example/app`,
		`postgres://«ann:p@s/s»@db.example/app`,
		`postgres://«ann:p"s's»@db.example/app`,
		`parse "postgres://«ann:two words»@db.example/app": invalid port`,
		`amqp://«a:b»@one.example,amqp://«c:d»@two.example`,
		`dsn=«ann:hunter2»@tcp(db:3306)/app`,
		`«ann:hunter2»@proxy.example:8080`,
		`jdbc:oracle:thin:«ann/hunter2»@db.example`,
		`https://registry.example/@scope/pkg http://localhost:4873/@scope/pkg http://[::1]:80/users/ann@a.example`,
		`ann@a.example mailto:ann@a.example git@git.example:a/b.git git@git.example:a/b@main time:12,email=ann@a.example`,
		`app:1.2@sha256:‹h64› npm:left-pad@1.3.0 actions/checkout@v4`,
	)
}

func TestRedactQueriesAndFragments(t *testing.T) {
	checkRedactedText(t,
		`Get "https://a.example/v1/items?page=«2»&q=«x»&empty=#«top»": EOF`,
		`/search?q=«shoes»&«‹h8›»`,
		`GET /download?«‹a22›==» HTTP/1.1`,
		`see https://a.example/x?a=«1», or (https://a.example/y#«z»).`,
		`[#12](https://a.example/x?a=«1»)`,
		`v1/items?a=«1» a.example?b=«2» a.example/c#«3» path=/d#«4»`,
		`/x?filter=«{"a": "b c"}»&q=«"d e"» done`,
		`/x?next=«https://b.example/y?z=1»&mail=«ann@a.example»`,
		`{"url":"/x?a=«1»","user":"ann@a.example"}`,
		`https://«ann:x»@localhost/y?mail=«ann@a.example»`,
		`访问 https://a.example/x?a=«1»，然后重试`,
		`what? why?! acme/tools#12 issue #7 C# and/or? https://a.example/x?`,
	)
}
