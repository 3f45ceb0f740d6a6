package main

// Secrets by their place in a URL, path or connection string. net/url is of no
// use here: the URL may stand in a sentence, lack a scheme, or be malformed,
// which is just when an error message quotes it.

import "strings"

func (s *secretScan) findInURLs() {
	for start := 0; start < len(s.text); {
		end := start
		for end < len(s.text) && !endsURL(s.text, end) {
			end++
		}
		if word := s.text[start:end]; classesIn(word)&classURL != 0 {
			s.markUserInfo(start, end)
			s.markQuery(start, trimClosers(s.text, start, end))
		}
		start = end + 1
	}
}

func endsURL(text string, i int) bool {
	c := text[i]
	return c <= ' ' || c == '"' || c == '`' || c == '\'' && classAt(text, i+1)&classAlnum == 0
}

// markUserInfo marks the user and password of each URL in text[start:end].
func (s *secretScan) markUserInfo(start, end int) {
	word := s.text[start:end]
	before, rest, found := strings.Cut(word, "://")
	if !found {
		s.markBareUserInfo(start, end)
		return
	}
	for start += len(before); found; start += len(before) {
		start += len("://")
		before, rest, found = strings.Cut(rest, "://")
		authority := before
		if i := strings.IndexAny(before, "/?#"); i >= 0 {
			authority = before[:i]
		}
		at := strings.LastIndexByte(authority, '@')
		// What is no host and port is a password with an unescaped / ? or #.
		host := authority[at+1:]
		if _, port, ok := strings.Cut(host, ":"); ok && host[0] != '[' && (port == "" && len(host) > 2 || spanOf(port, 0, classDigit) < len(port)) ||
			at >= 0 && !strings.Contains(host, ".") && strings.Contains(authority[:at], ":") {
			at = strings.LastIndexByte(before, '@')
		}
		s.mark(start, start+at)
	}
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
	if colon < 0 || colon+1 == at || word[colon+1] == '\\' || word[colon+1] == '/' || word[colon+1] == '@' ||
		strings.HasPrefix(host, "sha256:") || host == "" || isVersion(host) {
		return
	}
	from := spanBefore(word, colon, className)
	user := word[from:colon]
	isDriver := strings.HasPrefix(host, "tcp(") || strings.HasPrefix(host, "unix(") || host[0] == '/'
	isAddress := notUsers.has(user) && (user != "user" || !strings.ContainsAny(host, ":/") && isPlainWords(word[colon+1:at]))
	if user != "" && (isDriver || !isAddress && classAt(host, 0)&classAlnum != 0) {
		s.mark(start+from, start+at)
	}
}

// isVersion reports whether what follows an at sign is like v1.2 or 4.17.21.
func isVersion(text string) bool {
	number := strings.TrimPrefix(text, "v")
	end := spanOf(number, 0, classDigit|classDot)
	return end > 0 && strings.Count(number[:end], ".") < 3 && classAt(number, end)&classLetter == 0
}

// markQuery marks each query value and the fragment in text[start:end].
func (s *secretScan) markQuery(start, end int) {
	text := s.text[:end]
	i := strings.IndexAny(text[start:], "?#")
	if i < 0 {
		return
	}
	i += start
	address := strings.TrimLeft(text[start:i], "([<'")
	host, _, hasPath := strings.Cut(address, "/")
	// A question, or owner/repo#12, is no URL.
	isURL := hasPath && (host == "" || strings.HasSuffix(host, ":") || strings.HasSuffix(host, "=") ||
		strings.ContainsAny(host, ".:"))
	if name := spanOf(text, i+1, className); !isURL && (text[i] == '#' || name == i+1 || classAt(text, name)&classEquals == 0) {
		return
	}
	for i < end && text[i] != '#' {
		from := i + 1
		i = end
		if size := strings.IndexAny(text[from:], "&#"); size >= 0 {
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
