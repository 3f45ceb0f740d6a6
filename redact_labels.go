package main

// Secrets that the text itself labels: NAME=value, NAME: value, "NAME":"value",
// --flag value, <name>value</name> and Bearer value. The hard part is to say
// where the value ends, and to tell "token: 3f9c…" from "token: not found".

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
// does, and returns where to go on.
func (s *secretScan) markLabelled(start, end int) int {
	text, name := s.text, s.text[start:end]
	at, separator := afterSeparator(text, end)
	switch {
	case at == len(text):
		return end
	case separator == ' ' && name[0] == '-':
		if strings.HasPrefix(text[at:], "--") || strings.IndexByte("<>|&", text[at]) >= 0 {
			return end
		}
		argument := strings.TrimLeft(text[at:min(at+128, len(text))], `"'`)
		argument, _, _ = strings.Cut(argument, " ")
		if statusWords.has(argument) {
			return end
		}
		return s.markValue(at, flagKind(name, argument))
	case separator == ' ':
		return s.markAfterWord(name, at)
	case separator == '>' && start > 0 && text[start-1] == '<':
		if size := strings.IndexByte(text[at:], '<'); size > 0 && classifyName(name) == nameSecret {
			s.mark(at, at+size)
			return at + size
		}
		return end
	case separator != '=' && separator != ':':
		return end
	}

	kind := classifyName(name)
	if kind == nameVague && strings.EqualFold(name, "key") && secretKeyKinds.has(wordBefore(text, start)) {
		kind = nameSecret
	}
	if name == "value" && labelledByPair(text[max(0, start-96):start]) {
		kind = nameSecret
	}
	if kind == namePlain || name == "key" && strings.HasSuffix(text[:start], "did:") {
		return end
	}
	if text[end] == ':' && classAt(text, at)&classQuote == 0 && text[at] != '{' && text[at] != '[' && isProse(text, start, end, at, kind) {
		return end
	}
	if kind == nameSecret && classAt(text, at)&classAlnum != 0 {
		if stop := s.markHeader(name, at); stop > 0 {
			return stop
		}
	}
	return s.markValue(at, kind)
}

// afterSeparator reads what follows a name that ends at i. It returns where a
// value would start, and '=', ':', '>', ' ' for blanks alone, or 0.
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
	word := strings.TrimRight(text[at:stop], ".")
	if kind == namePayload || name == "PASS" || strings.Contains(name, ".") && isDigit(text[at]) && len(word) < 6 {
		return true // "read body: EOF", a test's verdict, token.go:12
	}
	wordEnds := stop == len(text) || strings.IndexByte(" \r\n\t:,;)\"'", text[stop]) >= 0
	if wordEnds && statusWords.has(word) {
		return true
	}
	if strings.Contains(strings.ToLower(name), "pass") || !isPlainWords(word) {
		return false
	}
	if at == end+1 {
		// secret:read and arn:…:secret:prod/db, but not a header without its space.
		return spanOf(name, 0, classLower|classDot) == len(name) && (wordEnds || text[stop] == '/') && !authSchemes.has(word)
	}
	// "refresh token: connection refused": words on both sides.
	goesOn := strings.HasPrefix(text[stop:], ": ") || strings.HasPrefix(text[stop:], " ")
	return wordEnds && spanOf(name, 1, classLower) == len(name) && !authSchemes.has(word) &&
		(word == "EOF" || goesOn && (wordBefore(text, start) != "" || kind < nameSecret) && name != "secret")
}

// markAfterWord marks the credential in "Bearer X", "Basic X" and "token X".
func (s *secretScan) markAfterWord(word string, at int) int {
	bearer, basic := strings.EqualFold(word, "bearer"), strings.EqualFold(word, "basic")
	if !bearer && !basic && classifyName(word) != nameSecret &&
		!(strings.EqualFold(word, "key") && secretKeyKinds.has(wordBefore(s.text, spanBefore(s.text, at, classSpace)-len(word)))) {
		return 0
	}
	if strings.HasPrefix(s.text[at:], "is ") {
		at += len("is ")
	}
	if classAt(s.text, at)&classQuote != 0 {
		at++
	}
	// Judging by the first bytes alone keeps the scan linear.
	head := s.text[at:min(at+128, len(s.text))]
	head = head[:spanOf(head, spanOf(head, 0, classToken), classEquals)]
	isParameter := strings.HasSuffix(head, "=") && classAt(s.text, at+len(head))&(classQuote|classAlnum) != 0
	head = strings.TrimRight(head, ".")
	switch {
	case isParameter && len(head) < 20: // Bearer realm="…"
	case bearer && len(head) >= 4 && !isPlainWords(head) && !authMethods.has(head),
		basic && isBasicCredential(head),
		looksGenerated(head) && !basic && !isUUID(head):
		end := unquotedEnd(s.text, at)
		s.mark(at, end)
		return end
	}
	return 0
}

// markHeader marks an unquoted value that goes on past a space, and returns
// its end, or 0 if the value at at is none such.
func (s *secretScan) markHeader(name string, at int) int {
	text, lower := s.text, strings.ToLower(name)
	word := text[at:spanOf(text, at, classWord)]
	next := skipBlanks(text, at+len(word))
	spaced := next > at+len(word) && next < len(text)
	isAuthorization := strings.HasSuffix(lower, "authorization")
	switch {
	case strings.HasSuffix(lower, "phrase") || strings.HasSuffix(lower, "mnemonic"):
		end := unquotedEnd(text, at)
		for strings.HasPrefix(text[end:], " ") && text[at-1] != '=' && classAt(text, end+1)&classAlnum != 0 {
			end = unquotedEnd(text, end+1)
		}
		s.mark(at, end)
		return end
	case strings.HasSuffix(lower, "cookie") || strings.HasSuffix(lower, "cookies"):
		return s.markList(at, ';')
	case spaced && isAuthorization && (authSchemes.has(word) || len(word) <= 20 && !looksGenerated(word)):
		if !authSchemes.has(word) && !isPlainWords(word) && !strings.HasPrefix(word, "AWS") {
			return 0
		}
		if classAt(text, next)&classAlnum == 0 {
			return s.markValue(next, nameSecret)
		}
		return s.markList(next, ',')
	case spaced && authSchemes.has(word):
		return s.markValue(next, nameSecret)
	}
	return 0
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
	if strings.IndexByte("bu", text[start]) >= 0 && classAt(text, start+1)&classQuote != 0 && classAt(text, start+2)&classToken != 0 {
		start++ // Python's b'…'
	}
	// A weaker name is judged by its value's first bytes, which keeps the scan
	// linear when the value stays.
	if kind < namePayload {
		head := text[start:min(start+80, len(text))]
		from, to := valueBounds(head, 0)
		isContainer := head[0] == '{' || head[0] == '['
		if !kind.hides(head[from:to]) || isContainer && kind != nameAmbiguous && (kind != nameCounted || classAt(head, 1)&classQuote == 0 || head[0] == '{') {
			return 0
		}
	}
	from, to := valueBounds(text, start)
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

// valueBounds returns the extent of the value at start, without its quotes.
func valueBounds(text string, start int) (from, to int) {
	switch rest := text[start:]; {
	case strings.HasPrefix(rest, `"""`):
		inside, _, _ := strings.Cut(rest[3:], `"""`)
		return start + 3, start + 3 + len(inside)
	case classAt(rest, 0)&classQuote != 0:
		return start + 1, quotedEnd(text, start)
	case rest[0] == '\\' && classAt(rest, spanOf(rest, 0, classEscape))&classQuote != 0, strings.HasPrefix(rest, "%22"):
		return start, start // an escaped quote: the next layer sees it
	case rest[0] == '{' || rest[0] == '[' && !strings.HasPrefix(rest, redacted):
		end := bracketedEnd(text, start)
		if classAt(text, end)&classAlnum != 0 {
			end = unquotedEnd(text, end)
		}
		return start, end
	}
	return start, unquotedEnd(text, start)
}

// quotedEnd returns where the quote at start closes, or the end of the text.
func quotedEnd(text string, start int) int {
	for i := start + 1; i < len(text); i++ {
		if text[i] == '\\' {
			i++
		} else if text[i] == text[start] {
			return i
		}
	}
	return len(text)
}

func bracketedEnd(text string, start int) int {
	depth := 0
	for i := start; i < len(text); i++ {
		switch text[i] {
		case '"', '\'':
			i = quotedEnd(text, i)
		case '\\':
			i++
		case '{', '[':
			depth++
		case '}', ']':
			if depth--; depth == 0 {
				return i + 1
			}
		}
	}
	return len(text)
}

// unquotedEnd returns where the bare value at start ends. A password may hold
// any punctuation, so only white space ends one for certain; a separator does
// when another field follows it, and a quote when no letter or digit does.
func unquotedEnd(text string, start int) int {
	end := start
	for ; end < len(text); end++ {
		class := byteClasses[text[end]]
		if class&classToken != 0 {
			continue
		}
		if class&classSpace != 0 || class&classQuote != 0 && classAt(text, end+1)&classAlnum == 0 {
			break
		}
		if c := text[end]; c == '&' || c == ';' || c == ',' {
			next := spanOf(text, end+1, className)
			if c == ';' && strings.HasPrefix(text[next:], " ") { // ;User Id=…
				next = spanOf(text, next+1, className)
			}
			if next > end+1 && classAt(text, next)&classEquals != 0 || classAt(text, end+1)&classQuote != 0 {
				break
			}
		}
		if end > start && strings.HasPrefix(text[end:], `\n`) && strings.HasSuffix(text[:end], redacted) {
			break
		}
	}
	return trimClosers(text, start, end)
}

// trimClosers moves end back over punctuation that belongs to the sentence.
func trimClosers(text string, start, end int) int {
	for end > start && strings.IndexByte(`.,;:)]}>\`, text[end-1]) >= 0 && !strings.HasSuffix(text[start:end], redacted) {
		if i := strings.IndexByte(")]}>", text[end-1]); i >= 0 && strings.IndexByte(text[start:min(end, start+64)], "([{<"[i]) >= 0 {
			break
		}
		end--
	}
	return end
}
