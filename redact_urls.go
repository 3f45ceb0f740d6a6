package main

// Secrets by their place in a URL, path or connection string. net/url is of no
// use here: the URL may stand in a sentence, lack a scheme, or be malformed,
// which is just when an error message quotes it. Passwords and queries come
// first, and then the segments of a path.

import (
	"slices"
	"strings"
	"time"
)

func (s *secretScan) findInURLs() {
	for start := 0; start < len(s.text); {
		end := urlEnd(s.text, start)
		if strings.ContainsAny(s.text[start:end], "?#@:") {
			s.markQuery(start, s.markUserInfo(start, end), end)
		}
		start = end + 1
	}
}

// urlEnd returns where the word at start ends, if it is read as a URL.
func urlEnd(text string, start int) int {
	end, inQuery := start, false
	for ; end < len(text) && !endsBareText(text, end); end++ {
		switch rest := text[end+1:]; {
		case text[end] == '"':
			inPassword := classAt(text, end-1)&classAlnum != 0 && strings.Contains(windowAt(text, end), "@")
			if !inPassword {
				return end
			}
		case text[end] == '?':
			inQuery = true
		case text[end] != '=' || !inQuery:
		// A query value may be JSON or in quotes, though it ought to be escaped.
		case hasAnyPrefix(rest, "{", `["`):
			end = bracketedEnd(text, end+1) - 1
		case classAt(rest, 0) == classQuote && classAt(rest, 1)&classAlnum != 0:
			end = min(quotedEnd(text, end+1), len(text)-1)
		}
	}
	return end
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
			at = spacedUserInfoEnd(windowAt(s.text, start))
		}
		s.mark(start, start+at)
		if first && at > 0 && !strings.Contains(s.text[start:start+at], "=") {
			queryFrom = start + at
		}
		scheme = address
	}
	return queryFrom
}

// spacedUserInfoEnd finds the at sign after a password that holds spaces, or returns -1.
func spacedUserInfoEnd(address string) int {
	line, _, _ := strings.Cut(address, "\n")
	userInfo, _, found := strings.Cut(line, "@")
	if !found || strings.Count(userInfo, " ") > 3 || strings.Contains(userInfo, "://") {
		return -1
	}
	return len(userInfo)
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
	badPort := hasPort && !isPort && !strings.HasPrefix(host, "[")
	switch {
	case badPort && at < 0:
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
	if colon < 0 || isOneOf(word, colon+1, `\/@`) || isNumeric(word[:at]) {
		return // no password, a path or a time
	}
	if host == "" || hasAnyPrefix(host, "sha256:", "thread.", "unq.") || isVersion(host) {
		return // an image, a chat in Teams or a package
	}
	from := spanBefore(word, colon, className)
	user, password := word[from:colon], word[colon+1:at]
	isRepository := strings.Contains(user, ".") && strings.Contains(password, "/")
	if user == "" || isRepository {
		return
	}
	isAddress := notUsers.has(user)
	if user == "user" { // also the commonest name in examples
		isAddress = !strings.ContainsAny(host, ":/") && isPlainWords(password)
	}
	if hasAnyPrefix(host, "tcp(", "unix(", "/") || !isAddress && classAt(host, 0)&classAlnum != 0 {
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
	i = queryStart(text, start, i)
	if i < 0 {
		return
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
		isEmpty := rest == "" && !looksGenerated(name)
		if named && (isEmpty || strings.Trim(rest, "=") != "") {
			from += len(name) + 1
		}
		s.mark(from, i)
	}
	s.mark(min(i+1, end), end)
}

// queryStart finds, from i on, the ? or # of the URL that is text[start:], or
// returns -1. A question, or owner/repo#12, is no URL.
func queryStart(text string, start, i int) int {
	for ; i < len(text); i++ {
		if text[i] != '?' && text[i] != '#' {
			continue
		}
		address := strings.TrimLeft(text[start:i], "([<'`")
		host, _, hasPath := strings.Cut(address, "/")
		isAddress := host == "" || strings.ContainsAny(host, ".:=") || strings.Contains(address, "://")
		nameEnd := spanOf(text, i+1, className|classEscape)
		hasParameter := text[i] == '?' && nameEnd > i+1 && classAt(text, nameEnd) == classEquals
		if hasPath && isAddress || hasParameter {
			return i
		}
		start = i + 1
	}
	return -1
}

// A path is judged segment by segment, each by the one before it. After a
// collection's name, as in /files/ID, stands an id, and that stays however random
// it looks. After a name that speaks of secrets, hooks, invitations or resets, and
// anywhere on a host that takes its key in the path, an opaque segment goes.

var (
	// linkWords name routes whose address is the permission. There a UUID is a secret too.
	linkWords = newWordSet(`hook hooks webhook webhooks buildhook deployhook incomingwebhook invite invites invitation
		invitations reset resets resetpassword passwordreset password forgot recover recovery confirm confirmation verify
		activate activation unlock magic magiclink unsubscribe heartbeat trigger ping deliver`)

	// keyWords name routes that take a key, besides the names of secrets.
	keyWords = newWordSet(`key keys tokens access rpc`)

	// collectionWords name collections without being plurals.
	collectionWords = newWordSet(`d e id file folder document doc spreadsheet presentation form drive item page
		base table record thread message media people person children data blob tree object commit user channel calendar
		event project design board playlist track album artist video image task issue order customer model batch`)

	// passWords name routes that are no collections. What follows one may be a pass, and is judged by its looks.
	passWords = newWordSet(`api s auth oauth login signin sso callback download share shared signed public private join ws ingest`)

	// keyHosts are labels of the hosts that take a key, or a hook's address, in the path.
	keyHosts = newWordSet(`hook hooks webhook webhooks rpc infura alchemy alchemyapi quiknode ankr chainstack p2pify
		getblock blastapi nodereal drpc tenderly blockpi rpcpool hc-ping cronitor nosnch exchangerate-api pirateweather
		darksky ftqq pushcut loggly thegraph mcp`)

	// linkRoutes are followed by a secret, though no word in them says so.
	linkRoutes = []string{"/integrations/deploy", "/receiver/v1/http", "/integration", "/api/push", "/v1/input"}
)

// A routeKind says what the next segments of a path may be.
type routeKind uint8

const (
	routePlain routeKind = iota
	routeCollection
	routeKey
	routeLink
)

// maxSecretSegments is how far after its route's name a secret may stand, as in /reset/USER/TOKEN.
const maxSecretSegments = 3

// redactPathOn gives a path the rules that it would get in a URL with that host.
func redactPathOn(path *value, host string) int {
	if path.kind != jsonString || !isKeyHost(host) {
		return 0
	}
	host, _ = redactText(strings.TrimSuffix(host, "/"))
	if !strings.HasPrefix(path.text, "/") {
		host += "/"
	}
	joined, count := redactText(host + path.text)
	if rest, found := strings.CutPrefix(joined, host); found {
		path.text = rest
		return count
	}
	return 0
}

func isKeyHost(host string) bool {
	for i := 0; i < len(host); i++ {
		end := spanOf(host, i, classWord)
		isLabel := classAt(host, end) == classDot
		if isLabel && (keyHosts.has(host[i:end]) || hasAnySuffix(host[i:end], "-rpc", "-hooks", "-webhooks")) {
			return true
		}
		i = end
	}
	return false
}

// hostNamedNear returns the first host that the text around i labels as one, as errors and HTTP's own headers do.
func hostNamedNear(text string, i int) string {
	near := strings.ToLower(text[max(0, i-2*scanWindow):min(len(text), i+2*scanWindow)])
	for _, rest := range strings.Split(near, "host")[1:] {
		label := spanOf(rest, 0, classQuote|classColon|classEquals|classSpace)
		if strings.ContainsAny(rest[:label], ":=") {
			return rest[label:spanOf(rest, label, className)]
		}
	}
	return ""
}

// findInPaths marks secret segments. It returns the routes: the segments that
// are words or ids, and so no part of any random-looking key.
func (s *secretScan) findInPaths() (routes []secretSpan) {
	text := s.text
	for from := 0; ; {
		slash := strings.IndexByte(text[from:], '/')
		if slash < 0 {
			return routes
		}
		start := max(from, spanBefore(text, from+slash, className|classColon))
		end := from + slash
		for end < len(text) && text[end] > ' ' && !isOneOf(text, end, "\"'`?#<>(),;|&\\") {
			end++
		}
		if hasOpaqueRun(text[start:end]) {
			routes = s.markPath(start, end, routes)
		}
		from = end
	}
}

// hasOpaqueRun dismisses most paths at once: they have nothing long enough to be a key.
func hasOpaqueRun(path string) bool {
	for i := 0; i < len(path); i++ {
		end := spanOf(path, i, classWord)
		if end-i >= 8 && (end-i >= 16 || classesIn(path[i:end])&(classUpper|classDigit) != 0) {
			return true
		}
		i = end
	}
	return false
}

func (s *secretScan) markPath(start, end int, routes []secretSpan) []secretSpan {
	text := s.text[:end]
	if scheme := strings.Index(windowAt(text, start), "://"); scheme >= 0 {
		start += scheme + len("://")
	}
	first, _, _ := strings.Cut(strings.TrimLeft(text[start:], "./"), "/")
	isWeb := strings.ContainsAny(first, ".:") && classAt(text, start)&classAlnum != 0 || strings.HasSuffix(text[:start], "://")
	onKeyHost := isWeb && isKeyHost(first) || isOneOf(text, start, "/") && isKeyHost(hostNamedNear(s.text, start))
	if !isWeb && !onKeyHost && !opensPath(first, isOneOf(text, start, "/.")) {
		return routes // it may be base64
	}
	route, reach, isAPI := routePlain, 0, false
	for at, stop := start, start; at < end; at = stop + 1 {
		segment, _, _ := strings.Cut(text[at:], "/")
		stop = at + len(segment)
		isHost := isWeb && at == start
		if onKeyHost {
			route, reach = routeLink, 1
		}
		secret := segment[:spanOf(segment, 0, classWord|classEquals|classBase64)]
		switch {
		case isHost || segment == "":
			continue
		case route >= routeKey && !onKeyHost && isCommitOfFile(text[start:], at-start):
		case route >= routeKey && isSecretSegment(secret, segment, route):
			s.mark(at, at+len(secret))
		case isRouteWord(segment):
			routes = append(routes, secretSpan{at, stop})
			isAPI = isAPI || isAPIVersion(segment)
			next := routeKindOf(text[:stop], segment, isWeb || isAPI)
			isSingular := isAPI && isNoun(segment) // an API may name a collection so
			if next == routePlain && route < routeKey && isSingular {
				next = routeCollection
			}
			if next != routePlain {
				route, reach = next, maxSecretSegments
				continue
			}
		case route == routeCollection || route == routePlain && isAirtableID(segment):
			routes = append(routes, secretSpan{at, stop})
		}
		reach--
		if reach <= 0 || route == routeCollection {
			route = routePlain
		}
	}
	return routes
}

// opensPath reports whether a text with slashes is a path, given its first segment and whether a slash or dot leads it.
func opensPath(first string, isLed bool) bool {
	if first == "api" || isAPIVersion(first) || isAirtableID(first) {
		return true
	}
	return isRouteWord(first) && (isLed || len(first) >= 4)
}

// isRouteWord reports whether a segment is a word or a version, of a sort that base64 seldom spells.
func isRouteWord(segment string) bool {
	if len(segment) > scanWindow {
		return false
	}
	if isAPIVersion(segment) {
		return true
	}
	classes := classesIn(segment)
	if classes&classUpper == 0 {
		isLetters := spanOf(segment, 0, classLower|classDash|classDot) == len(segment)
		return segment != "" && isLetters || isPlainWords(segment)
	}
	isCamelCase := classes&classDigit == 0 && randomness(segment) < 0
	return len(segment) >= 5 && (isPlainWords(segment) || isCamelCase)
}

// isAPIVersion knows v3, v1.0, v1beta2 and 2010-04-01.
func isAPIVersion(segment string) bool {
	isShort := len(segment) <= 10 && spanOf(segment, 0, classLower|classDigit|classDot) == len(segment)
	isDate := len(segment) == len(time.DateOnly) && segment[4] == '-' && isNumeric(segment)
	isNumbered := isOneOf(segment, 0, "v") && classAt(segment, 1) == classDigit
	return isDate || isShort && isNumbered
}

func isNoun(segment string) bool {
	return classesIn(segment)&classDigit == 0 && !passWords.has(segment)
}

// routeKindOf judges the name that path ends in. In a file's path, where
// folders have capitals, a name must start in lower case to be a collection's.
func routeKindOf(path, name string, isWeb bool) routeKind {
	words := appendWords(make(nameWords, 0, maxNameWords), name)
	last := words.at(0)
	switch {
	case slices.ContainsFunc(words, linkWords.has) || hasAnySuffix(path, linkRoutes...):
		return routeLink
	case keyWords[last] || classifyName(name) == nameSecret:
		return routeKey
	case !isWeb && classAt(name, 0)&classLower == 0:
		return routePlain
	case len(last) > 3 && strings.HasSuffix(last, "s") || collectionWords[last]:
		return routeCollection
	}
	return routePlain
}

// isSecretSegment judges the start of a segment, up to any dot or colon.
func isSecretSegment(start, segment string, route routeKind) bool {
	switch {
	case isHexNumber(start): // an address or a transaction on a chain
		return false
	case isUUID(start):
		return route == routeLink
	case len(start) < len(segment) && len(start) < 20: // a file's name
		return false
	case isNumeric(start):
		return false
	case route == routeLink && len(start) >= 10 && classesIn(start)&classDash == 0:
		isCode := looksLikePassword(start) && randomness(start) > -randomBits
		return isHexOnly(start) || isCode || looksOpaque(start)
	}
	return looksOpaque(start)
}

// isCommitOfFile reports whether the segment at at is the commit in
// HOST/owner/react-hooks/COMMIT/README.md, where the name before it is a
// repository's and no route. A path may come without its host.
func isCommitOfFile(path string, at int) bool {
	const commitLength = 40
	if at > 2*scanWindow || spanOf(path, at, classHex) != at+commitLength {
		return false
	}
	names := strings.Split(path[:at], "/")
	file := windowAt(path, at+commitLength)
	if len(names) != 4 || !strings.HasPrefix(file, "/") {
		return false
	}
	return names[0] == "raw.githubusercontent.com" || strings.Contains(names[2], "-") && strings.Contains(file, ".")
}

// isAirtableID knows the ids of bases, tables, views, fields and records, which follow one another with no names between.
func isAirtableID(segment string) bool {
	return len(segment) == 17 && hasAnyPrefix(segment, "app", "tbl", "viw", "fld", "rec", "pag", "wsp")
}
