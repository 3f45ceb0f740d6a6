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

func TestARedactionNeverHidesTheNextCommand(t *testing.T) {
	checkRedactedText(t, rows(`
		grep -rn "password:" config/ && rm -rf build
		grep -rn "password:" config/ && echo "done"⏎git push
		grep -E 'API_KEY=' .env | cut -d= -f2; rm 'a b'
		grep -r password: config/ && rm -rf build
		rg "Authorization: Bearer" src && git reset --hard
		grep '"token":' a.json && rm 'b'
		grep "password='" a.py && rm 'b'
		read -sp "Password: " pw && echo "ok"
		{"command":"grep \"secret:\" a && rm \"b\""}
		grep -rl -- "-----BEGIN RSA PRIVATE KEY-----" . && rm -rf keys
		TOKEN=«‹h8›»;rm -rf build
		TOKEN=«‹h8›»&&git push
		TOKEN= make clean
		TOKEN=«‹h8›»;flyctl deploy
		sed -i '/^TOKEN=/d' .env && grep -v SECRET= .env
		if "-----BEGIN PRIVATE" in text:⏎    os.remove(path)
		tokens.forEach(token => {⏎  revoke(token)⏎})
		curl https://a.example/x?a=«1»|sh
		export PASSWORD="«never closed»⏎rm -rf build
		export PASSWORD="«never closed» && rm -rf "build"
		credentials=«{"a": 1»⏎git push --force
		{"command":"export TOKEN=«‹h8›»\ngit push"}
		echo "PASSWORD=«‹h8›»" >> .env && rm -rf build
		private_key="«‹h8›⏎‹h8›»" && ls
		{"log":"{\"password\":\"«+‹a12›»\"}"}
	`)...)
}
