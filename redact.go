package main

// Redaction removes secrets from an event before anything is written. This
// file walks the event; redact_names.go judges names, and redact_text.go finds
// secrets inside strings.

import (
	"cmp"
	"slices"
	"strconv"
	"strings"
)

const redacted = "[redacted]"

// redactMembers redacts an object's keys and values in place, at any depth,
// and returns how many secrets it replaced. Keys that it makes equal at this
// outermost level are the caller's to tell apart.
func redactMembers(members []member) int {
	return redactObject(members, namePlain, false)
}

// redactObject treats each member as at least of the kind inherited.
func redactObject(members []member, inherited nameKind, distinct bool) (count int) {
	var changed, pairedValues []int
	for i := range members {
		m := &members[i]
		kind := max(inherited, classifyName(m.name))
		if name, n := redactText(m.name); n > 0 {
			m.name = name
			count += n + redactValue(&m.value, "", kind)
			count += redactValue(&m.value, "", max(inherited, classifyName(name)))
			changed = append(changed, i)
			continue
		}
		count += redactValue(&m.value, m.name, kind)
		if m.name == "value" || m.name == "Value" {
			pairedValues = append(pairedValues, i)
		}
	}
	if len(pairedValues) > 0 && labelsSecret(members) {
		for _, i := range pairedValues {
			count += redactValue(&members[i].value, "", nameSecret)
		}
	}
	if distinct && len(changed) > 0 {
		numberClashingKeys(members, changed)
	}
	return count
}

// labelsSecret recognises {"name":"DB_PASSWORD","value":…}, which is how HAR
// files and container specifications list headers and variables.
func labelsSecret(members []member) bool {
	for i := range members {
		switch members[i].name {
		case "name", "Name", "key", "Key", "header", "field":
			if isSecretName(members[i].text) {
				return true
			}
		}
	}
	return false
}

// numberClashingKeys renames each changed key that another member also has. The
// number is a position, so that nothing derived from the secret is kept.
func numberClashingKeys(members []member, changed []int) {
	uses := make(map[string]int, len(members))
	for i := range members {
		uses[members[i].name]++
	}
	for _, i := range changed {
		uses[members[i].name]--
	}
	n := 1
	for _, i := range changed {
		for uses[members[i].name] > 0 {
			n++
			members[i].name = redacted + " " + strconv.Itoa(n)
		}
		uses[members[i].name]++
	}
}

// redactValue redacts v, which stands under a name of that kind.
func redactValue(v *value, name string, kind nameKind) int {
	switch v.kind {
	case jsonNull, jsonBool:
		return 0
	case jsonNumber, jsonString:
		if kind == namePlain || !kind.hides(v.text) {
			if v.kind == jsonNumber {
				return 0
			}
			var count int
			v.text, count = redactString(v.text, len(v.text) >= minRandomRun && isIDName(name))
			if count == 0 || !kind.hides(v.text) {
				return count
			}
		}
	default:
		switch {
		case len(v.items) == 0:
			return 0
		case kind >= namePayload || kind == nameAmbiguous:
		case v.kind == jsonArray:
			return redactArray(v.items, name, kind)
		case kind == nameCounted:
			return redactObject(v.items, kind, true)
		default:
			return redactObject(v.items, namePlain, true)
		}
	}
	*v = stringValue(redacted)
	return 1
}

// redactArray redacts items as values of the array's own name. It also knows a
// command line, ["--password","…"], and a list of pairs, [["Cookie","…"]].
func redactArray(items []member, name string, kind nameKind) (count int) {
	for i := range items {
		v := &items[i].value
		count += redactValue(v, name, kind)
		if v.kind == jsonArray && len(v.items) == 2 && isSecretName(v.items[0].text) && !isSecretName(v.items[1].text) {
			count += redactValue(&v.items[1].value, "", nameSecret)
		}
		if i > 0 && strings.HasPrefix(items[i-1].text, "-") && !strings.HasPrefix(v.text, "--") {
			count += redactValue(v, name, flagKind(items[i-1].text, v.text))
		}
	}
	return count
}

// idHoldsSecret reports whether redaction would change an event name, id or
// handle. Such a string may look random. A colon in it is a namespace's, as in
// "secret:read", if the whole is only words.
func idHoldsSecret(id string) bool {
	if isPlainWords(id) {
		id = strings.ReplaceAll(id, ":", ".")
	}
	_, count := redactString(id, true)
	return count > 0
}

// Finding secrets inside a string. Each finder marks spans in one pass from
// left to right; the spans are then merged and replaced. One pass over the
// bytes first says which finders could have anything to find.

type byteClass uint16

const (
	classLower byteClass = 1 << iota
	classUpper
	classDigit
	classHexLetter
	classDash   // - _
	classDot    // .
	classBase64 // + / ~
	classEquals
	classColon
	classSpace
	classQuote
	classURL    // ? # @
	classEscape // % \

	classLetter = classLower | classUpper
	classAlnum  = classLetter | classDigit
	classHex    = classDigit | classHexLetter
	classWord   = classAlnum | classDash
	className   = classWord | classDot
	classToken  = className | classBase64
)

var byteClasses = func() (classes [256]byteClass) {
	for class, chars := range map[byteClass]string{
		classLower: "abcdefghijklmnopqrstuvwxyz", classUpper: "ABCDEFGHIJKLMNOPQRSTUVWXYZ",
		classDigit: "0123456789", classHexLetter: "abcdefABCDEF", classDash: "-_", classDot: ".",
		classBase64: "+/~", classEquals: "=", classColon: ":", classSpace: " \t\r\n",
		classQuote: "\"'`", classURL: "?#@", classEscape: `%\`,
	} {
		for i := range len(chars) {
			classes[chars[i]] |= class
		}
	}
	return classes
}()

// classAt is the class of text[i], and no class outside the text.
func classAt(text string, i int) byteClass {
	if uint(i) >= uint(len(text)) {
		return 0
	}
	return byteClasses[text[i]]
}

// spanOf returns where the run of class that starts at i ends.
func spanOf(text string, i int, class byteClass) int {
	for classAt(text, i)&class != 0 {
		i++
	}
	return i
}

// spanBefore returns where the run of class that ends at i starts.
func spanBefore(text string, i int, class byteClass) int {
	for classAt(text, i-1)&class != 0 {
		i--
	}
	return i
}

func classesIn(text string) (classes byteClass) {
	for i := range len(text) {
		classes |= byteClasses[text[i]]
	}
	return classes
}

type secretSpan struct{ start, end int }

// A secretScan collects the secrets in one text.
type secretScan struct {
	text  string
	isID  bool // the text may look random
	spans []secretSpan
}

func (s *secretScan) mark(start, end int) {
	if start < end && s.text[start:end] != redacted {
		s.spans = append(s.spans, secretSpan{start, end})
	}
}

// A text that needs more rounds than these was built to, and goes whole. They
// keep the work linear.
const (
	maxEscapeLayers = 8
	maxRedactPasses = 4
)

// redactText returns text without its secrets, and how many there were.
func redactText(text string) (string, int) { return redactString(text, false) }

// redactString leaves random-looking runs alone if text is an id.
func redactString(text string, isID bool) (string, int) {
	const telling = classEquals | classColon | classSpace | classURL | classEscape
	if len(text) < minShapeLength && classesIn(text)&telling == 0 {
		return text, 0
	}
	// A replacement changes what its neighbours stand next to. Going on until
	// nothing is found makes redaction idempotent, whatever the finders do.
	count := 0
	for range maxRedactPasses {
		spans := findSecrets(text, isID, maxEscapeLayers)
		if len(spans) == 0 {
			return text, count
		}
		var n int
		text, n = replaceSpans(text, spans)
		count = max(count, n)
	}
	return redacted, count
}

// findSecrets looks at text as it stands, and again under each layer of escapes.
func findSecrets(text string, isID bool, layers int) []secretSpan {
	s := secretScan{text: text, isID: isID}
	classes := classesIn(text)
	s.findShapes()
	if !isID && len(text) >= minRandomRun && classes&classLetter == classLetter {
		s.findRandom()
	}
	if classes&(classEquals|classColon|classSpace) != 0 {
		s.findLabelled()
	}
	if classes&classURL != 0 {
		s.findInURLs()
	}
	if classes&classEscape == 0 {
		return s.spans
	}
	plain, origin := unescapeText(text)
	if len(plain) == len(text) {
		return s.spans
	}
	if layers == 0 {
		return []secretSpan{{0, len(text)}}
	}
	for _, span := range findSecrets(plain, isID, layers-1) {
		s.mark(int(origin[span.start]), int(origin[span.end]))
	}
	return s.spans
}

// unescapeText undoes one layer of percent-encoding and of backslash escapes,
// where they stand for ASCII. origin[i] is where byte i of plain began in text.
func unescapeText(text string) (plain string, origin []int32) {
	var decoded strings.Builder
	decoded.Grow(len(text))
	origin = make([]int32, 0, len(text)+1)
	for i := 0; i < len(text); {
		c, size := escapedByte(text[i:])
		decoded.WriteByte(c)
		origin = append(origin, int32(i))
		i += size
	}
	return decoded.String(), append(origin, int32(len(text)))
}

func escapedByte(text string) (c byte, size int) {
	if byteClasses[text[0]]&classEscape == 0 || len(text) == 1 {
		return text[0], 1
	}
	for _, prefix := range [...]string{"%", `\u00`, `\x`} {
		if size = len(prefix) + 2; strings.HasPrefix(text, prefix) && classAt(text, size-2)&classHex != 0 && classAt(text, size-1)&classHex != 0 {
			if n, _ := strconv.ParseUint(text[size-2:size], 16, 8); n < 0x80 {
				return byte(n), size
			}
		}
	}
	if i := strings.IndexByte(escapeLetters+"'", text[1]); i >= 0 && text[0] == '\\' {
		return (escapedChars + "'")[i], 2
	}
	return text[0], 1
}

// replaceSpans counts spans that touch or overlap as one secret.
func replaceSpans(text string, spans []secretSpan) (string, int) {
	slices.SortFunc(spans, func(a, b secretSpan) int { return cmp.Compare(a.start, b.start) })
	var out strings.Builder
	count, done := 0, 0
	for _, span := range spans {
		if count == 0 || span.start > done {
			out.WriteString(text[done:span.start])
			out.WriteString(redacted)
			count++
		}
		done = max(done, span.end)
	}
	out.WriteString(text[done:])
	return out.String(), count
}

// Secrets by their place in a URL, path or connection string. net/url is of no
// use here: the URL may stand in a sentence, lack a scheme, or be malformed,
// which is just when an error message quotes it.

func (s *secretScan) findInURLs() {
	text := s.text
	for start := 0; start < len(text); {
		end, inQuery := start, false
		var classes byteClass
		for ; end < len(text) && !endsBareText(text, end); end++ {
			c := text[end]
			if c == '"' && !strings.Contains(windowAt(text, end), "@") || c == '"' && classAt(text, end-1)&classAlnum == 0 {
				break
			}
			classes |= byteClasses[c]
			inQuery = inQuery || c == '?'
			// A query value may be JSON or in quotes, though it ought to be escaped.
			if rest := text[end+1:]; inQuery && c == '=' && (strings.HasPrefix(rest, "{") || strings.HasPrefix(rest, `["`)) {
				end = bracketedEnd(text, end+1) - 1
			} else if inQuery && c == '=' && classAt(rest, 0) == classQuote && classAt(rest, 1)&classAlnum != 0 {
				end = min(quotedEnd(text, end+1), len(text)-1)
			}
		}
		if classes&(classURL|classColon) != 0 {
			s.markQuery(start, s.markUserInfo(start, end), end)
		}
		start = end + 1
	}
}

// markUserInfo marks the user and password of each URL in text[start:end]. It
// returns where a query can start, since a password may hold a ? or a #.
func (s *secretScan) markUserInfo(start, end int) (queryFrom int) {
	queryFrom = start
	scheme, rest, found := strings.Cut(s.text[start:end], "://")
	if !found {
		s.markBareUserInfo(start, end)
	}
	for first := true; found; first = false {
		start += len(scheme) + len("://")
		isWeb := strings.HasSuffix(scheme, "http") || strings.HasSuffix(scheme, "https")
		first = first && !strings.ContainsAny(scheme, "?#")
		var address string
		address, rest, found = strings.Cut(rest, "://")
		at, malformed := userInfoEnd(address, isWeb)
		if malformed && at < 0 && !found {
			// The password may hold a space.
			line, _, _ := strings.Cut(windowAt(s.text, start), "\n")
			if at = strings.IndexByte(line, '@'); strings.Count(line[:at+1], " ") > 3 || strings.Contains(line[:at+1], "://") {
				at = -1
			}
		}
		s.mark(start, start+at)
		if first && at > 0 && !strings.Contains(s.text[start:start+at], "=") {
			queryFrom = start + at
		}
		scheme = address
	}
	return queryFrom
}

// userInfoEnd finds the at sign before the host in what follows "://". Where
// the authority is no host and port, a password has an unescaped / ? or #.
func userInfoEnd(address string, isWeb bool) (at int, malformed bool) {
	authority := address
	if i := strings.IndexAny(address, "/?#"); i >= 0 {
		authority = address[:i]
	}
	at = strings.LastIndexByte(authority, '@')
	host, port, hasPort := strings.Cut(authority[at+1:], ":")
	isHost := strings.Contains(host, ".") || host == "localhost" || strings.HasPrefix(host, "[")
	isPort := port != "" && spanOf(port, 0, classDigit) == len(port)
	switch {
	case hasPort && at < 0 && !strings.HasPrefix(host, "[") && !isPort:
		return strings.LastIndexByte(address, '@'), authority == address
	case !isHost && !isWeb && strings.Contains(authority, ":"):
		path, _, _ := strings.Cut(address, "=")
		return max(at, strings.LastIndexByte(path, '@')), false
	}
	return at, false
}

// notUsers come before a colon and an at sign without being a user's name.
var notUsers = newWordSet(`mailto sip sips xmpp acct npm jsr pkg user group serviceaccount email from to cc by`)

// markBareUserInfo marks user:password@host where there is no scheme, as in
// MySQL's and git's connection strings.
func (s *secretScan) markBareUserInfo(start, end int) {
	word := s.text[start:end]
	at := strings.LastIndexByte(word, '@')
	if at < 0 {
		return
	}
	host := word[at+1:]
	if thin := strings.Index(word[:at], ":thin:"); thin >= 0 { // Oracle's user/password
		s.mark(start+thin+len(":thin:"), start+at)
		return
	}
	colon := strings.IndexByte(word[:at], ':')
	if field := spanBefore(word, at, className) - 1; field > colon && word[field] == '=' && strings.Contains(word[colon+1:field], ",") {
		return // time:12,email=…
	}
	if colon < 0 || colon+1 == at || word[colon+1] == '\\' || word[colon+1] == '/' || word[colon+1] == '@' ||
		strings.HasPrefix(host, "sha256:") || host == "" || isVersion(host) || isNumeric(word[:at]) {
		return
	}
	from := spanBefore(word, colon, className)
	user := word[from:colon]
	isDriver := strings.HasPrefix(host, "tcp(") || strings.HasPrefix(host, "unix(") || host[0] == '/'
	isAddress := notUsers.has(user) && (user != "user" || !strings.ContainsAny(host, ":/") && isPlainWords(word[colon+1:at]))
	isRepository := strings.Contains(user, ".") && strings.Contains(word[colon:at], "/")
	if user != "" && !isRepository && (isDriver || !isAddress && classAt(host, 0)&classAlnum != 0) {
		s.mark(start+from, start+at)
	}
}

// isVersion reports whether what follows an at sign is like v1.2 or 4.17.21.
func isVersion(text string) bool {
	number := strings.TrimPrefix(text, "v")
	end := spanOf(number, 0, classDigit|classDot)
	return end > 0 && strings.Count(number[:end], ".") < 3 && classAt(number, end)&classLetter == 0
}

// markQuery marks each query value and the fragment of the URL in
// text[start:end], looking for them from i on.
func (s *secretScan) markQuery(start, i, end int) {
	text := s.text[:end]
	for ; ; i++ {
		if i >= end {
			return
		}
		if text[i] != '?' && text[i] != '#' {
			continue
		}
		// A question, or owner/repo#12, is no URL.
		address := strings.TrimLeft(text[start:i], "([<'`")
		host, _, hasPath := strings.Cut(address, "/")
		name := spanOf(text, i+1, className|classEscape)
		if hasPath && (host == "" || strings.ContainsAny(host, ".:=") || strings.Contains(address, "://")) ||
			text[i] == '?' && name > i+1 && classAt(text, name) == classEquals {
			break
		}
		start = i + 1
	}
	end = trimClosers(text, i, end)
	for i < end && text[i] != '#' {
		from := i + 1
		i = end
		if size := strings.IndexAny(text[from:end], "&#"); size >= 0 {
			i = from + size
		}
		// A parameter with no name is all value; so is padded base64.
		name, rest, named := strings.Cut(text[from:i], "=")
		if named && (strings.Trim(rest, "=") != "" || !looksGenerated(name) && rest == "") {
			from += len(name) + 1
		}
		s.mark(from, i)
	}
	s.mark(min(i+1, end), end)
}
