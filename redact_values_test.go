package main

import "testing"

func TestRedactFindsWhereAValueEnds(t *testing.T) {
	checkRedactedText(t,
		`password=«p@ss&w0rd!;x,y"z'#(1)» next`,
		`password=«[a]b» next`,
		`password=«[redacted]tail» next`,
		`a=1&password=«‹h8›»&b=2`,
		`error="bad password=«‹h8›»" level=warn`,
		`password="«a \" b»" next`,
		`password='«it''s»' next`,
		`password="""«a " b»""" next`,
		`password="«never closed»`,
		`credentials=«{"a":{"b":"never closed»`,
		`(token=«‹h8›»), [token=«‹h8›»], token=«‹h8›».`,
		`认证失败 token=«‹h8›»，请重试`,
		`password=«пароль» дальше`,
	)
}
