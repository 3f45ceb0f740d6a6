package main

// Secrets that the text itself labels: NAME=value, NAME: value, "NAME":"value",
// --flag value, <name>value</name> and Bearer value. The hard part is to
// tell "token: 3f9c…" from "token: not found".

import "strings"

func (s *secretScan) findLabelled() {
	for i := 0; i < len(s.text); {
		end := spanOf(s.text, i, className)
		if end == i {
			i++
			continue
		}
		i = max(end, s.markLabelled(i, end))
	}
}

// markLabelled marks the value that text[start:end] labels as a secret, if it
// does. Like each mark… method below, it returns how far it has dealt with the
// text, or 0.
func (s *secretScan) markLabelled(start, end int) int {
	text, name := s.text, s.text[start:end]
	at, separator := afterSeparator(text, end)
	switch {
	case at == len(text) || separator == 0:
	case name[0] == '-' && separator != ':' && separator != '>':
		return s.markArgument(name, at, separator)
	case separator == ' ':
		return s.markAfterWord(start, end, at)
	case separator == ',':
		return s.markPair(start, end, at)
	case separator != '>':
		return s.markAssigned(start, end, at, separator)
	case strings.HasSuffix(text[:start], "<") && classifyName(name) == nameSecret:
		if size := strings.IndexByte(text[at:], '<'); size > 0 && strings.HasPrefix(text[at+size:], "</") {
			s.mark(at, at+size)
			return at + size
		}
	}
	return 0
}

// markArgument marks the value at at of a command-line flag.
func (s *secretScan) markArgument(flag string, at int, separator byte) int {
	argument, _, _ := strings.Cut(strings.TrimLeft(windowAt(s.text, at), `"'`), " ")
	isNoValue := strings.HasPrefix(argument, "--") || strings.Trim(argument, "<>|&") == "" || statusWords.has(argument)
	if isNoValue && separator != '=' && classAt(s.text, at) != classQuote {
		return 0
	}
	return s.markValue(at, flagKind(flag, argument))
}

// markPair marks the second of ('Authorization', '…'), unless it is a name too.
func (s *secretScan) markPair(start, end, at int) int {
	if !isOneOf(s.text, start-2, "([") || classifyName(s.text[start:end]) != nameSecret {
		return 0
	}
	second := windowAt(s.text, at)
	stop := quotedEnd(second, 0)
	if stop+1 < len(second) && second[stop+1] == ',' || isPlainWords(second[1:stop]) {
		return 0
	}
	return s.markValue(at, nameSecret)
}

// markAssigned marks the value at at in NAME=value and NAME: value.
func (s *secretScan) markAssigned(start, end, at int, separator byte) int {
	text, name := s.text, s.text[start:end]
	kind := labelKind(text, start, end, separator)
	if kind == namePlain {
		return 0
	}
	if separator == ':' {
		switch before := text[:start]; {
		case strings.HasSuffix(before, "://"), name == "key" && strings.HasSuffix(before, "did:"),
			s.isID && at == end+1 && kind < nameSecret:
			return 0 // a URL's user or host, a DID's method, an id's namespace
		case classAt(text, start-1)&classBase64 != 0 && classAt(text, start-2)&classToken != 0 && text[at-1] == ' ',
			strings.EqualFold(wordBefore(text, start), "unexpected"), strings.EqualFold(wordBefore(text, start), "missing"):
			kind = nameVague // Post "https://host/token": EOF
		case !isOneOf(text, at, "\"'`{[") && isProse(text, start, end, at, kind):
			return 0
		}
	}
	if kind >= nameAmbiguous && kind != namePayload {
		if stop := s.markSpaced(name, at, kind); stop > 0 {
			return stop
		}
	}
	return s.markValue(at, kind)
}

// labelKind judges the name text[start:end] together with the words before it.
func labelKind(text string, start, end int, separator byte) nameKind {
	name := text[start:end]
	switch name {
	case "value":
		if labelledByPair(windowBefore(text, start)) {
			return nameSecret
		}
	case "provided", "supplied", "given": // Incorrect API key provided: …
		before := wordBefore(text, start)
		if separator == ':' && (strings.EqualFold(before, "key") || classifyName(before) == nameSecret) {
			return nameVague
		}
	}
	if endsKeyPhrase(text, start, end) {
		return nameSecret
	}
	return classifyName(name)
}

// endsKeyPhrase reports whether text[start:end] is the second word of "API key" or the like.
func endsKeyPhrase(text string, start, end int) bool {
	return strings.EqualFold(text[start:end], "key") && secretKeyKinds.has(wordBefore(text, start))
}

// afterSeparator reads what follows a name that ends at i. It returns where a
// value would start, and '=', ':', '>', ',' between quotes, ' ' for blanks alone, or 0.
func afterSeparator(text string, i int) (int, byte) {
	end := i
	if classAt(text, i)&classQuote != 0 {
		i++
	}
	if strings.HasPrefix(text[i:], "]") {
		i++
	}
	closed := i
	i = skipBlanks(text, i)
	switch rest := text[i:]; {
	case strings.HasPrefix(rest, "::"), strings.HasPrefix(rest, "://"), i > closed && strings.HasPrefix(rest, "=="):
		return end, 0
	case strings.HasPrefix(rest, "=>"), strings.HasPrefix(rest, ":="):
		return skipBlanks(text, i+2), '='
	case strings.HasPrefix(rest, "="):
		// In "TOKEN= make" and "token= user=bob" the value is empty.
		if next := skipBlanks(text, i+1); i > closed || classAt(text, spanOf(text, next, className))&classEquals == 0 {
			return next, '='
		}
		return i + 1, '='
	case strings.HasPrefix(rest, ":") && closed > end:
		return spanOf(text, i+1, classSpace), ':'
	case strings.HasPrefix(rest, ":"):
		return skipBlanks(text, i+1), ':'
	case strings.HasPrefix(rest, ",") && closed > end:
		if next := spanOf(text, i+1, classSpace); classAt(text, next)&classQuote != 0 {
			return next, ','
		}
	case i == end && strings.HasPrefix(rest, ">"):
		return i + 1, '>'
	case i > end && closed == end:
		return i, ' '
	case i == end && strings.HasPrefix(rest, "+"): // a space, in a form
		return i + 1, ' '
	}
	return end, 0
}

func skipBlanks(text string, i int) int {
	for i < len(text) && (text[i] == ' ' || text[i] == '\t') {
		i++
	}
	return i
}

// wordBefore returns the word that one space separates from text[i:], if any.
func wordBefore(text string, i int) string {
	if i == 0 || text[i-1] != ' ' {
		return ""
	}
	return text[spanBefore(text, i-1, classLetter) : i-1]
}

// labelledByPair reports whether text ends like `"name":"DB_PASSWORD","`.
func labelledByPair(text string) bool {
	const punctuation = "\"', \t\r\n"
	text = strings.TrimRight(text, punctuation)
	start := spanBefore(text, len(text), className)
	label := strings.TrimRight(text[:start], punctuation+":=")
	return (strings.HasSuffix(label, "name") || strings.HasSuffix(label, "key")) && isSecretName(text[start:])
}

// isProse reports whether the colon after the name text[start:end] is that of
// an error message or a namespace, given the unquoted value that starts at at.
func isProse(text string, start, end, at int, kind nameKind) bool {
	name := text[start:end]
	stop := spanOf(text, at, className)
	word, rest := strings.TrimRight(text[at:stop], "."), text[stop:]
	wordEnds := rest == "" || strings.IndexByte(" \r\n\t:,;)\"'", rest[0]) >= 0
	goesOn := strings.HasPrefix(rest, ": ") || strings.HasPrefix(rest, " ")
	switch {
	case kind == namePayload:
		return text[end] == ':' // read body: EOF
	case name == "PASS", wordEnds && (statusWords.has(word) || word == "EOF"):
		return true
	case isNumeric(word):
		isLineNumber := kind < nameSecret && strings.Contains(name, ".")          // token.go:12
		isStatusCode := len(word) == 3 && goesOn && wordBefore(text, start) != "" // fetch token: 401 Unauthorized
		return isLineNumber || isStatusCode
	case !isPlainWords(word) || authSchemes.has(word) || strings.Contains(strings.ToLower(name), "pass"):
		return false
	case at == end+1:
		// secrets:read, auth:login, arn:…:secret:prod/db
		isAction := actionWords.has(word) || strings.HasSuffix(word, "ed") || kind < nameSecret
		return wordEnds && isAction || classAt(text, start-1) == classColon
	case wordEnds && isErrorCode(word):
		return true
	}
	// "cannot refresh token: server closed": an ordinary word, with words on both sides.
	isOneWord := len(word) <= 12 && spanOf(word, 1, classLower) == len(word)
	nameIsWord := spanOf(name, 1, classLower) == len(name) && name != "secret"
	ledIn := wordBefore(text, start) != "" || kind < nameSecret
	inSentence := ledIn && (goesOn || kind == nameCounted)
	return isOneWord && nameIsWord && inSentence
}

// isErrorCode knows invalid_grant and access_denied.
func isErrorCode(word string) bool {
	first, last, joined := strings.Cut(word, "_")
	isStatus := func(part string) bool { return len(part) > 5 && statusWords.has(part) }
	return joined && (isStatus(first) || isStatus(last))
}

// markAfterWord marks the credential in "Bearer X", "Basic X" and "token X".
func (s *secretScan) markAfterWord(start, end, at int) int {
	text, word := s.text, s.text[start:end]
	bearer, basic := strings.EqualFold(word, "bearer"), strings.EqualFold(word, "basic")
	if !basic && classifyName(word) != nameSecret && !endsKeyPhrase(text, start, end) {
		return 0
	}
	if strings.HasPrefix(text[at:], "is ") {
		at += len("is ")
	}
	if classAt(text, at) == classQuote {
		if strings.EqualFold(word, "password") && classAt(text, at+1)&classAlnum != 0 {
			return s.markValue(at, nameSecret) // as in SQL
		}
		at++
	}
	head := windowAt(text, at)
	head = head[:unquotedEnd(head, 0)]
	var isCredential bool
	switch {
	case classAt(head, 0)&classToken == 0:
	case isAuthParameter(head, text[at+len(head):]):
	case bearer && !strings.HasSuffix(strings.TrimRight(text[max(0, start-8):start], "=: "), "type"):
		isKnownWord := statusWords.has(head) || bearerWords.has(head) || authMethods.has(head)
		isSentence := word == "bearer" && spanOf(head, 0, classLower) == len(head) && isPlainWords(head)
		isCredential = len(head) > 3 && !isKnownWord && !isSentence
	case basic:
		isCredential = isBasicCredential(head)
	case strings.EqualFold(word, "password"):
		isCredential = len(head) >= 6 && classesIn(head)&classDigit != 0 && !isPlainWords(head)
	default:
		isCredential = looksGenerated(head)
	}
	if !isCredential {
		return 0
	}
	stop := unquotedEnd(text, at)
	s.mark(at, stop)
	return stop
}

// isAuthParameter knows the realm="…" of a challenge, given its bare start and what follows that.
func isAuthParameter(head, rest string) bool {
	name, parameter, found := strings.Cut(head, "=")
	isQuoted := strings.HasPrefix(rest, `"`) && classAt(rest, 1)&classAlnum != 0
	hasValue := isQuoted || strings.Trim(parameter, "=") != ""
	return found && len(name) < 20 && hasValue
}

// markSpaced marks an unquoted value that goes on past white space, if the one at at does.
func (s *secretScan) markSpaced(name string, at int, kind nameKind) int {
	text, lower := s.text, strings.ToLower(name)
	word := text[at:spanOf(text, at, classWord)]
	next := skipBlanks(text, at+len(word))
	spaced := word != "" && next > at+len(word) && next < len(text)
	isScheme := spaced && authSchemes.has(word)
	mayBeScheme := isScheme || spaced && isPlainWords(word)
	switch {
	case mayBeScheme && strings.HasSuffix(lower, "authorization"):
		if !isScheme {
			s.mark(at, next) // either a scheme or the secret itself
		}
		if classAt(text, next)&classAlnum != 0 {
			return s.markList(next, ',')
		}
		return s.markValue(next, nameSecret)
	case isScheme && (kind == nameSecret || !isPlainWords(text[next:spanOf(text, next, classToken)])):
		return s.markValue(next, nameSecret)
	case kind != nameSecret:
	case word == "":
		return s.markBlock(at)
	case strings.HasSuffix(lower, "cookie") || strings.HasSuffix(lower, "cookies"):
		return s.markList(at, ';')
	case text[at-1] != '=' && (strings.HasSuffix(lower, "phrase") || strings.HasSuffix(lower, "mnemonic")):
		end := unquotedEnd(text, at)
		for strings.HasPrefix(text[end:], " ") && classAt(text, end+1)&classAlnum != 0 {
			end = unquotedEnd(text, end+1)
		}
		s.mark(at, end)
		return end
	}
	return 0
}

// markBlock marks a YAML value that stands indented on the lines after at.
func (s *secretScan) markBlock(at int) int {
	text, end := s.text, at
	for end < min(at+2, len(text)) && strings.IndexByte("|>-+\r", text[end]) >= 0 {
		end++
	}
	if !strings.HasPrefix(text[end:], "\n ") {
		return 0
	}
	indent := text[end:skipBlanks(text, end+1)]
	start := end + len(indent)
	// Without | or >, what follows may be a sibling, or names that speak for themselves.
	if next := spanOf(text, start, className); text[at] != '|' && text[at] != '>' && classAt(text, next) == classColon {
		return 0
	}
	for strings.HasPrefix(text[end:], indent) {
		line, _, _ := strings.Cut(text[end+1:], "\n")
		end += 1 + len(line)
	}
	s.mark(start, end)
	return end
}

// markList marks "a=1; b=2" or `a="1", b="2"` as one secret.
func (s *secretScan) markList(start int, separator byte) int {
	text := s.text
	for at := start; ; {
		end := spanOf(text, at, className)
		if classAt(text, end)&classEquals != 0 && strings.HasPrefix(text[end+1:], `"`) && classAt(text, end+2)&classToken != 0 {
			end = min(quotedEnd(text, end+1)+1, len(text))
		} else {
			end = unquotedEnd(text, at)
		}
		if end < len(text) && text[end] == separator {
			at = skipBlanks(text, end+1)
			if stop := spanOf(text, at, className); stop > at && classAt(text, stop)&classEquals != 0 {
				continue
			}
		}
		s.mark(start, end)
		return end
	}
}

// markValue marks the value at start if a name of that kind hides it.
func (s *secretScan) markValue(start int, kind nameKind) int {
	text := s.text
	if kind == namePlain || start == len(text) {
		return 0
	}
	// A weaker name is judged by its value's first bytes, which keeps the scan
	// linear when the value stays.
	if kind < namePayload {
		head := windowAt(text, start)
		from, to := valueBounds(head, 0)
		hidden := kind.hides(head[from:to])
		if head[0] == '{' || head[0] == '[' {
			hidden = kind == nameAmbiguous || kind == nameCounted && strings.HasPrefix(head, `["`)
		}
		if !hidden {
			return 0
		}
	}
	from, to := valueBounds(text, start)
	for kind == namePayload && from == start && strings.HasPrefix(text[to:], "&") {
		to = unquotedEnd(text, to+1) // the other fields of a form
	}
	switch text[from:to] {
	case "true", "false", "null", "True", "False", "None", "nil", "<nil>", "{}", "[]":
		if from == start {
			return to
		}
	}
	if !isVariableReference(text[from:to]) {
		s.mark(from, to)
	}
	return to
}

// isVariableReference reports whether text is $NAME or ${NAME}, which names a secret.
func isVariableReference(text string) bool {
	name, found := strings.CutPrefix(text, "$")
	name = strings.Trim(name, "{} ")
	return found && isSecretName(name) && isPlainWords(name)
}
