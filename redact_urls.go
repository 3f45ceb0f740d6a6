package main

// Secrets by their place in a URL, path or connection string. net/url is of no
// use here: the URL may stand in a sentence, lack a scheme, or be malformed,
// which is just when an error message quotes it.

import "strings"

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
	if host == "" || strings.HasPrefix(host, "sha256:") || isVersion(host) {
		return // an image or a package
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
