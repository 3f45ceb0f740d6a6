package main

// Secrets that are known by their shape.

import (
	"encoding/base64"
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

// shapeWindow bounds how far a shape is read before it is accepted or
// dismissed, which keeps the scan linear.
const shapeWindow = 96

func windowAt(text string, i int) string { return text[i:min(i+shapeWindow, len(text))] }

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
	if len(head) < shape.min || end-start < 6 && shape.body&classDash != 0 && isHyphenatedName(head) {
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
	for end < len(text) && (classAt(text, end)&(classToken|classEquals) != 0 || text[end] == '$' || text[end] == ',') {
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
	if isPlainWords(head[:size]) || !dotted && size < shapeWindow ||
		classAt(text, start-1)&classAlnum != 0 && !strings.HasPrefix(head, "eyJhbGci") && !strings.HasPrefix(head, "eyJ0eXAi") {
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
		if i = strings.Index(windowAt(text, end), dashes); i >= 0 {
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
			if at = spanOf(head, at, classWord); !strings.HasPrefix(head[at:], "/") {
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
	if head = head[:spanOf(head, 0, classWord)]; !looksGenerated(head) || len(head) < 20 {
		return secretSpan{}
	}
	return secretSpan{end, spanOf(text, end, classWord)}
}

// Telling what a machine generated from what a person wrote.

// minRandomRun is the length from which an unlabelled run can be a secret.
const minRandomRun = 32

// findRandom looks between the shapes that were found, so that the path around
// a known token is not taken for more of it.
func (s *secretScan) findRandom() {
	from := 0
	for _, shape := range s.spans {
		s.markRandomRuns(from, shape.start)
		from = shape.end
	}
	s.markRandomRuns(from, len(s.text))
}

// markRandomRuns marks random-looking runs. A run goes on over the + / - _ . that
// keys contain, but a word between two of them ends it, as in a path.
func (s *secretScan) markRandomRuns(from, to int) {
	const joiners = classDash | classBase64
	text := s.text[:to]
	for i := from; i < len(text); i++ {
		start, end := i, i
		for classAt(text, i)&classToken != 0 {
			stop := spanOf(text, i, classAlnum)
			if isWordInRun(text[i:stop]) {
				i = stop - 1
				break
			}
			if stop > i {
				if end == start {
					start = i
				}
				end = stop
			}
			i = spanOf(text, stop, classToken&^classAlnum)
		}
		// A key may also open or close with one of its joiners.
		size := end - start
		if classAt(text, start-1)&joiners != 0 && classAt(text, start-2)&classAlnum == 0 {
			size++
		}
		if classAt(text, end)&joiners != 0 && classAt(text, end+1)&classAlnum == 0 {
			size++
		}
		if size >= minRandomRun && !isLabelledID(text, start) {
			s.markRandom(start, end)
		}
	}
}

// isWordInRun reports whether part is a word, of a sort that a key seldom spells by chance.
func isWordInRun(part string) bool {
	if len(part) < 3 || isDigit(part[0]) {
		return false
	}
	if spanOf(part, 0, classLower) == len(part) {
		return len(part) >= 7 || randomness(part) < -1
	}
	return len(part) >= 5 && len(part) < minRandomRun && randomness(part) < -8
}

// markRandom marks the run, or else any one part of it that is random by itself.
func (s *secretScan) markRandom(start, end int) {
	if looksRandom(s.text[start:end]) {
		s.mark(start, end+spanOf(s.text[end:min(end+2, len(s.text))], 0, classEquals))
		return
	}
	for i := start; i < end; i++ {
		stop := spanOf(s.text, i, classAlnum)
		if stop-i >= minRandomRun && looksRandom(s.text[i:stop]) {
			s.mark(i, stop)
		}
		i = stop
	}
}

// isLabelledID reports whether the run at start is said to be an id, a digest or a public key.
func isLabelledID(text string, start int) bool {
	for _, prefix := range publicPrefixes {
		if strings.HasPrefix(text[start:], prefix) || strings.HasSuffix(text[:start], prefix) {
			return true
		}
	}
	before := text[max(0, start-48):start]
	if strings.HasPrefix(before[spanBefore(before, len(before), classLower|classColon):], "did:") {
		return true
	}
	before = before[:spanBefore(before, len(before), classWord|classBase64)]
	before = before[:spanBefore(before, len(before), classSpace|classQuote|classColon|classEquals|classEscape)]
	return isIDName(before[spanBefore(before, len(before), classWord):])
}

// publicPrefixes open integrity digests, Go module sums, SSH and DID public keys,
// and the ids that model providers give to requests.
var publicPrefixes = [...]string{
	"sha1-", "sha256-", "sha384-", "sha512-", "h1:", "AAAAC3NzaC1", "AAAAB3NzaC1", "z6Mk", "req_", "chatcmpl-",
}

// looksRandom reports whether a run of mixed case is more like a key than like a name.
func looksRandom(run string) bool {
	// Digests, UUIDs and dates are in one case, whatever stands beside them.
	mixed, needed := 0, randomBits
	for i := 0; i < len(run); i++ {
		stop := spanOf(run, i, classAlnum)
		if part := run[i:stop]; classesIn(part)&classLetter == classLetter && !isHexNumber(part) {
			mixed += len(part)
		}
		if i = stop; i < len(run) {
			needed += randomBits
		}
	}
	if len(run) == 40 && spanOf(run, 0, classAlnum|classBase64) == 40 {
		needed = randomBits // the shape of an AWS secret key
	}
	return mixed > len(run)/2 && randomness(run) >= needed
}

// randomBits is the evidence from which a run counts as random. Each joiner
// asks for as much again, since paths have many and keys have few.
const randomBits = 4

// randomness is the evidence, in bits, that the letters and digits of text were
// drawn at random and are not a programmer's name for something: the log of the
// ratio of the two likelihoods. Entropy cannot tell them apart at this length.
func randomness(text string) (bits int) {
	var before, last int // 0 lower case, 1 upper case, 2 digit
	size := 0
	for i := range len(text) {
		class := byteClasses[text[i]] & classAlnum
		if class == 0 {
			size = 0
			continue
		}
		next := int(class >> 1)
		if size >= 2 {
			bits += int(caseChangeBits[before][last][next])
		}
		if class != classDigit {
			row := len(letterPairBits) - 1
			if size > 0 && last != 2 && next <= last {
				row = int(text[i-1]&31) - 1
			}
			bits += int(letterPairBits[row][text[i]&31-1]) - '3'
		}
		before, last, size = last, next, size+1
	}
	return bits
}

// Both tables are log2(chance in a random key / frequency in names), rounded.
// The names are the 61,000 distinct identifiers of eight or more characters, not
// all capitals, in Go 1.26's source, less its tests and the compiler's opcodes.

// caseChangeBits is indexed by three characters in a row: lower case, upper case or digit.
var caseChangeBits = [3][3][3]int8{
	{{-1, 1, 3}, {-1, 3, 5}, {2, 2, -2}},
	{{-1, 3, 6}, {1, -1, 1}, {4, 1, -2}},
	{{-1, 5, -1}, {-1, 1, 3}, {1, 1, -2}},
}

// letterPairBits has a row for a letter and a column for the next in its word.
// Each digit is 3 more than its value.
var letterPairBits = [27]string{
	"83227539495132939221456459", // a
	"24562669139047256336177928", // b
	"16461652491346157342448959", // c
	"26520667169335355336355548", // d
	"25224448698332645122644259", // e
	"28552268098256159233297849", // f
	"46360653199452158224488977", // g
	"07650877298546269352386959", // h
	"45233439798230248422949593", // i
	"26640678485755178715188888", // j
	"26550636297554559625376969", // k
	"26630568196277167643367938", // l
	"03640888297536219734398779", // m
	"27211317394464368621447969", // n
	"34227359594321339133244789", // o
	"17441764495248238122367859", // p
	"85458778688517843347097666", // q
	"17440539194534168322447839", // r
	"37361763292446336620375739", // s
	"17450673199557248133496628", // t
	"43442348299221526222988596", // u
	"15340467298646415543765596", // v
	"15552774198422267135787898", // w
	"35242665398558407630535449", // x
	"65485779498512509611786974", // y
	"36460886299666389667976453", // z
	"23233344275333426213434597", // the start of a word
}

// looksGenerated reports whether text, which a name hints at, is one long
// string that is not words, a number, a UUID or a file's path.
func looksGenerated(text string) bool {
	if len(text) < 16 || spanOf(text, spanOf(text, 0, classToken), classEquals) < len(text) ||
		isUUID(text) || strings.Contains(text, "/") && strings.Contains(text, ".") {
		return false
	}
	for i := 0; i < len(text); i++ {
		stop := spanOf(text, i, classAlnum)
		if part := text[i:stop]; len(part) >= 12 && !isNumeric(part) && !isPlainWords(part) {
			return true
		}
		i = stop
	}
	return looksRandom(text)
}

// isPlainWords reports whether text is words and short numbers, in any style of joining them.
func isPlainWords(text string) bool {
	for i := 0; i < len(text); i++ {
		stop := spanOf(text, i, classAlnum)
		part := text[i:stop]
		letters := spanOf(part, 0, classLetter)
		switch {
		case spanOf(part, 0, classDigit) == len(part) && len(part) <= 8:
		case letters < len(part) && (len(part) > 4 || spanOf(part, letters, classDigit) < len(part)):
			return false
		case !isPronounceable(part[:letters]):
			return false
		}
		if i = stop; i < len(text) && text[i] < 0x80 && classAt(text, i)&(className|classSpace|classColon) == 0 && text[i] != '/' && text[i] != ',' {
			return false
		}
	}
	return text != ""
}

func isPronounceable(word string) bool {
	return len(word) <= 4 || randomness(word) <= 3-len(word)/3
}

// isHexNumber knows 0x… in mixed case, which is how account addresses carry a checksum.
func isHexNumber(text string) bool {
	return strings.HasPrefix(text, "0x") && spanOf(text, 2, classHex) == len(text)
}

func isUUID(text string) bool {
	return len(text) == 36 && text[8] == '-' && text[23] == '-' && spanOf(text, 0, classHex|classDash) == len(text)
}

// isBasicCredential reports whether text, after the word Basic, is base64 and not prose.
func isBasicCredential(text string) bool {
	decoded, err := base64.RawStdEncoding.DecodeString(strings.TrimRight(text, "="))
	isText := err == nil && !strings.ContainsFunc(string(decoded), func(r rune) bool { return r < ' ' || r > '~' })
	return isText && strings.Contains(string(decoded), ":") || looksGenerated(text) ||
		err == nil && len(text) >= 8 && len(text)%4 == 0 && !isPlainWords(text)
}
