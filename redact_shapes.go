package main

// Secrets that are known by their shape: a table of published token formats,
// and the finder that tries them wherever the first two bytes of one stand.

import (
	"strings"
	"sync"
)

// A secretShape is one of some prefixes, then at least min bytes of a class.
type secretShape struct {
	prefixes string // separated by spaces
	body     byteClass
	min      int
	// find stands in for body and min where they cannot describe the shape. It
	// is given the prefix's bounds, and returns the secret's, or an empty span.
	find func(text string, start, end int) secretSpan
}

// minShapeLength is the length of the shortest text that any shape matches.
const minShapeLength = 15

// secretShapes is the one table of published token formats. To add a service,
// add a row; the tests try every row. A prefix counts in the middle of a word
// only if it has four bytes or more and ends in punctuation.
var secretShapes = []secretShape{
	// This product
	{prefixes: "authsome_", body: classHex, min: 48},
	{prefixes: "PRIVATE+KEY+", find: findSigningKey},

	// Standards
	{prefixes: "eyJ eyAi ewog", find: findJWT},
	{prefixes: "-----BEGIN", find: findPrivateKey},
	{prefixes: "AGE-SECRET-KEY-", body: classAlnum, min: 20},
	{prefixes: "$2a$ $2b$ $2y$ $argon2 $scrypt$ $pbkdf2", find: findPasswordHash},

	// Source hosts and CI: GitHub, GitLab, Atlassian, CircleCI, Buildkite, Sourcegraph
	{prefixes: "ghp_ gho_ ghu_ ghs_ ghr_", body: classAlnum, min: 16},
	{prefixes: "github_pat_", body: classWord, min: 22},
	{prefixes: "glpat- gldt- glrt- glptt- glcbt- gloas- glsoat- glft- glimt- glagent-", body: className, min: 16},
	{prefixes: "ATATT3 ATCTT3 ATBB", body: classWord | classEquals, min: 28},
	{prefixes: "CCIPAT_ bkua_ sgp_", body: classWord, min: 32},

	// Model providers: OpenAI, Anthropic and others that use sk-, Hugging Face, Groq, xAI, Replicate,
	// Perplexity, NVIDIA, Fireworks, Pinecone, LangSmith, Tavily, Cerebras, Bedrock
	{prefixes: "sk-", body: classWord, min: 16},
	{prefixes: "sk-ant- sk-proj- sk-svcacct- sk-admin- sk-or-", body: classWord, min: 12},
	{prefixes: "hf_ gsk_ r8_ pplx- fw_ csk-", body: classAlnum, min: 24},
	{prefixes: "xai- nvapi- pcsk_ lsv2_ tvly-", body: classWord, min: 30},
	{prefixes: "ABSK bedrock-api-key-", body: classAlnum | classBase64 | classEquals, min: 60},

	// Clouds: AWS, Google, Alibaba, DigitalOcean, Vault, Doppler, Databricks, Fly, Netlify, Supabase,
	// PlanetScale, Tailscale, Pulumi, Heroku, Grafana, Sentry, New Relic
	{prefixes: "AKIA ASIA ABIA ACCA", find: findAWSKeyID},
	{prefixes: "AIza", body: classWord, min: 30},
	{prefixes: "ya29. GOCSPX- 1//0", body: className, min: 20},
	{prefixes: "LTAI", body: classAlnum, min: 16},
	{prefixes: "dop_v1_ doo_v1_ dor_v1_ dapi pul- sbp_", body: classHex, min: 32},
	{prefixes: "hvs. hvb. hvr. dp.pt. dp.st. dp.sa. dp.ct.", body: className, min: 24},
	{prefixes: "fo1_ fm2_ nfp_ glc_ sntrys_ sntryu_", body: classToken | classEquals, min: 32},
	{prefixes: "sb_secret_ pscale_tkn_ pscale_pw_ tskey- HRKU- glsa_ NRAK-", body: classWord, min: 20},

	// Chat, mail and workspaces: Slack, Telegram, SendGrid, Brevo, Figma, Postman, HubSpot, Twilio,
	// Mailgun, Airtable, Notion, Linear
	{prefixes: "xoxb- xoxp- xoxa- xoxr- xoxs- xoxc- xoxd- xoxe- xoxe. xapp-", body: className, min: 10},
	{prefixes: ":AA", find: findBotToken},
	{prefixes: "SG.", body: className, min: 40},
	{prefixes: "xkeysib- figd_ PMAK- pat-na1- pat-eu1-", body: classWord, min: 30},
	{prefixes: "SK", body: classHex, min: 32},
	{prefixes: "key-", find: findMailgunKey},
	{prefixes: "pat", find: findAirtableToken},
	{prefixes: "ntn_ secret_ lin_api_ lin_oauth_", body: classAlnum, min: 32},

	// Payments and shops: Stripe, Square, Shopify
	{prefixes: "sk_live_ sk_test_ rk_live_ rk_test_", body: classAlnum, min: 10},
	{prefixes: "whsec_", body: classAlnum | classBase64 | classEquals, min: 16},
	{prefixes: "sk_", body: classAlnum, min: 32},
	{prefixes: "sq0atp- sq0csp-", body: classWord, min: 22},
	{prefixes: "shpat_ shpss_ shpca_ shppa_", body: classAlnum, min: 32},

	// Package registries: npm, PyPI, RubyGems, Docker Hub, NuGet, Artifactory
	{prefixes: "npm_ rubygems_ oy2 AKCp", body: classAlnum, min: 30},
	{prefixes: "pypi-", body: classWord, min: 40},
	{prefixes: "dckr_pat_ dckr_oat_", body: classWord, min: 20},

	// Path segments. The sidecar records a path apart from its host, so most rows name none.
	{prefixes: "/services/T /workflows/T /triggers/T /triggers/E", find: slackWebhook},
	{prefixes: "hooks.slack.com/services/", find: pathSecret(2, 1)},
	{prefixes: "/webhooks/", find: discordWebhook},
	{prefixes: "/IncomingWebhook/ /with/key/ /bot/v2/hook/ infura.io/v3/ alchemy.com/v2/ hc-ping.com/", find: pathSecret(0, 8)},
	{prefixes: "/hooks/catch/", find: pathSecret(1, 4)},
	{prefixes: "/hooks/ /webhook/ /token/ /tokens/ /key/ /apikey/ /api-key/ /api_key/ /secret/ /password/ /reset/ " +
		"/reset-password/ /password-reset/ /access_token/", find: generatedSegment},
	{prefixes: "/bot", find: findBotPath},
}

type shapePrefix struct {
	text  string
	shape *secretShape
}

// A shapeIndex finds the prefixes that open with two given bytes.
type shapeIndex struct {
	slots  [128][128]uint8
	groups [][]shapePrefix // slot 0 is empty
}

var indexedShapes = sync.OnceValue(func() *shapeIndex {
	index := &shapeIndex{groups: make([][]shapePrefix, 1)}
	for i := range secretShapes {
		for prefix := range strings.FieldsSeq(secretShapes[i].prefixes) {
			slot := &index.slots[prefix[0]][prefix[1]]
			if *slot == 0 {
				*slot = uint8(len(index.groups))
				index.groups = append(index.groups, nil)
			}
			index.groups[*slot] = append(index.groups[*slot], shapePrefix{prefix, &secretShapes[i]})
		}
	}
	return index
})

func (s *secretScan) findShapes() {
	text, index := s.text, indexedShapes()
	for i := 0; i+1 < len(text); i++ {
		slot := index.slots[text[i]&127][text[i+1]&127]
		if slot == 0 {
			continue
		}
		for _, prefix := range index.groups[slot] {
			if !strings.HasPrefix(text[i:], prefix.text) {
				continue
			}
			if span := prefix.shape.match(text, i, i+len(prefix.text)); span.start < span.end {
				s.mark(span.start, span.end)
				i = span.end - 1
				break
			}
		}
	}
}

func (shape *secretShape) match(text string, start, end int) secretSpan {
	if shape.find != nil {
		return shape.find(text, start, end)
	}
	isDistinctive := end-start >= 4 && classAt(text, end-1)&classAlnum == 0
	if !isDistinctive && classAt(text, start-1)&classAlnum != 0 {
		return secretSpan{}
	}
	head := windowAt(text, end)
	head = head[:spanOf(head, 0, shape.body)]
	// sk-learn-k8s-operator only begins like a token.
	mayBeName := end-start < 6 && shape.body&classDash != 0
	if len(head) < shape.min || mayBeName && isHyphenatedName(head) {
		return secretSpan{}
	}
	return secretSpan{start, spanBefore(text, spanOf(text, end, shape.body), classDot)}
}

func isHyphenatedName(text string) bool {
	for part := range strings.FieldsFuncSeq(text, func(r rune) bool { return r == '-' || r == '_' || r == '.' }) {
		if len(part) > 4 && (classesIn(part)&classDigit != 0 || !isPronounceable(part)) {
			return false
		}
	}
	return true
}

// findMailgunKey leaves cache-key-DIGEST alone.
func findMailgunKey(text string, start, end int) secretSpan {
	if classAt(text, start-1)&classWord != 0 || spanOf(windowAt(text, end), 0, classHex) != 32 {
		return secretSpan{}
	}
	return secretSpan{start, end + 32}
}

// findAirtableToken takes pat, an id of 14, a dot and 64 hex digits.
func findAirtableToken(text string, start, end int) secretSpan {
	head := windowAt(text, end)
	if spanOf(head, 0, classAlnum) != 14 || classAt(head, 14) != classDot || spanOf(head, 15, classHex) != 79 {
		return secretSpan{}
	}
	return secretSpan{start, end + 79}
}

func findSigningKey(text string, start, end int) secretSpan {
	if classAt(text, end)&classAlnum == 0 {
		return secretSpan{}
	}
	return secretSpan{start, unquotedEnd(text, end)}
}

func findPasswordHash(text string, start, end int) secretSpan {
	for classAt(text, end)&(classToken|classEquals) != 0 || isOneOf(text, end, "$,") {
		end++
	}
	if end-start < 40 {
		return secretSpan{}
	}
	return secretSpan{start, end}
}

// findJWT takes any base64url JSON object that a dot follows or that is long,
// so that a token which was cut short goes too.
func findJWT(text string, start, end int) secretSpan {
	head := windowAt(text, start)
	size := spanOf(head, 0, classWord)
	dotted := size >= 10 && classAt(head, size)&classDot != 0 && classAt(head, size+1)&className != 0
	isLong := dotted || size == scanWindow
	inWord := classAt(text, start-1)&classAlnum != 0 && !hasAnyPrefix(head, "eyJhbGci", "eyJ0eXAi")
	if !isLong || inWord || isPlainWords(head[:size]) {
		return secretSpan{}
	}
	return secretSpan{start, spanBefore(text, spanOf(text, end, className|classEquals), classDot)}
}

// findPrivateKey takes a PEM block, or all the rest if it was cut short.
func findPrivateKey(text string, start, end int) secretSpan {
	const dashes = "-----"
	label, _, _ := strings.Cut(windowAt(text, end), dashes)
	if !strings.Contains(label, "PRIVATE") {
		return secretSpan{}
	}
	if i := strings.Index(text[end:], dashes+"END"); i >= 0 {
		end += i + len(dashes)
		if i := strings.Index(windowAt(text, end), dashes); i >= 0 {
			return secretSpan{start, end + i + len(dashes)}
		}
	}
	return secretSpan{start, len(text)}
}

func findAWSKeyID(text string, start, end int) secretSpan {
	head := windowAt(text, end)
	if spanOf(head, 0, classUpper|classDigit) != 16 || classAt(text, start-1)&classUpper != 0 {
		return secretSpan{}
	}
	return secretSpan{start, end + 16}
}

// findBotToken takes Telegram's 123456789:AA….
func findBotToken(text string, start, end int) secretSpan {
	from := spanBefore(text, start, classDigit)
	if start-from < 5 || spanOf(windowAt(text, end), 0, classWord) < 28 {
		return secretSpan{}
	}
	return secretSpan{from, spanOf(text, end, classWord)}
}

// findBotPath takes the token in /bot123456789:…/sendMessage.
func findBotPath(text string, _, end int) secretSpan {
	colon := spanOf(text, end, classDigit)
	if colon == end || classAt(text, colon)&classColon == 0 || spanOf(windowAt(text, colon+1), 0, classWord) < 8 {
		return secretSpan{}
	}
	return secretSpan{end, spanOf(text, colon+1, classWord)}
}

// pathSecret takes the path segment, of at least size bytes, that comes after skip others.
func pathSecret(skip, size int) func(string, int, int) secretSpan {
	return func(text string, _, end int) secretSpan {
		head, at := windowAt(text, end), 0
		for range skip {
			at = spanOf(head, at, classWord)
			if !strings.HasPrefix(head[at:], "/") {
				return secretSpan{}
			}
			at++
		}
		if spanOf(head, at, classWord)-at < size {
			return secretSpan{}
		}
		return secretSpan{end + at, spanOf(text, end+at, classWord)}
	}
}

// slackWebhook takes the last part of /services/TEAM/BOT/SECRET. A workflow's has one more part.
func slackWebhook(text string, start, end int) secretSpan {
	head := windowAt(text, end)
	if team := spanOf(head, 0, classUpper|classDigit); team < 2 || !strings.HasPrefix(head[team:], "/") {
		return secretSpan{}
	}
	if strings.HasPrefix(text[start:], "/workflows/") {
		return pathSecret(3, 8)(text, start, end)
	}
	return pathSecret(2, 8)(text, start, end)
}

// discordWebhook takes the last part of /webhooks/ID/SECRET.
func discordWebhook(text string, start, end int) secretSpan {
	span := pathSecret(1, 16)(text, start, end)
	if classAt(text, end)&classDigit == 0 || isPlainWords(windowAt(text[:span.end], span.start)) {
		return generatedSegment(text, start, end)
	}
	return span
}

// generatedSegment takes the next path segment if it is no name, number or UUID.
func generatedSegment(text string, _, end int) secretSpan {
	head := windowAt(text, end)
	head = head[:spanOf(head, 0, classWord)]
	if !looksGenerated(head) || len(head) < 20 {
		return secretSpan{}
	}
	return secretSpan{end, spanOf(text, end, classWord)}
}
