package main

// Secrets that the text itself labels: NAME=value, NAME: value, "NAME":"value",
// --flag value, <name>value</name> and Bearer value. The finder stops at each
// name, reads the separator after it, and hands over to the rule for that
// separator. Telling "token: 3f9c…" from "token: not found" is left to redact_prose.go.

import (
	"slices"
	"strings"
	"unicode/utf8"
)

func (s *secretScan) findLabelled() {
	for i := 0; i < len(s.text); {
		end := spanOf(s.text, i, className)
		if end == i {
			end = spanOf(s.text, i, classWide)
		}
		if end == i {
			i++
			continue
		}
		i = max(end, s.markNearName(i, end), s.markLabelled(i, end))
	}
}

// markLabelled marks the value that text[start:end] labels as a secret, if it
// does. Like each mark… method below, it returns how far it has dealt with the
// text, or 0.
func (s *secretScan) markLabelled(start, end int) int {
	text, name := s.text, s.text[start:end]
	at, separator := afterName(text, end)
	if at == len(text) && separator != noSeparator {
		return 0
	}
	if isForeignLabel(text, start, end) {
		if stop := s.markAfterForeign(end, at, separator); stop > 0 || name[0] >= utf8.RuneSelf {
			return stop
		}
	}
	if name == "BY" && isOneOf(text, end, "\r\n") { // SQL may break its line anywhere
		at, separator = min(spanOf(text, end, classSpace), len(text)-1), blankSeparator
	}
	isFlag := name[0] == '-'
	if item := nextListItem(text, skipClosers(text, end)); isFlag && item > 0 {
		at, separator = item, blankSeparator
	}
	switch separator {
	case blankSeparator:
		if isFlag {
			return s.markArgument(start, end, at, separator)
		}
		return s.markAfterWord(start, end, at)
	case commaSeparator:
		if isFlag {
			return s.markArgument(start, end, at, separator)
		}
		return s.markPair(start, end, at)
	case equalsSeparator, colonSeparator:
		if isFlag && separator == equalsSeparator {
			return s.markArgument(start, end, at, separator)
		}
		return s.markAssigned(start, end, at, separator)
	case tagSeparator:
		return s.markElement(start, end, at)
	case cellSeparator:
		return s.markCell(start, end, at)
	case callSeparator:
		s.markCall(start, end)
	case operatorSeparator, methodSeparator:
		return s.markOperand(name, at, separator)
	}
	return 0
}

// isForeignLabel reports whether the name text[start:end] is, or ends a word that is, not in ASCII.
func isForeignLabel(text string, start, end int) bool {
	before := classAt(text, start) | classAt(text, start-1)
	return before&classWide != 0 || end-start <= len("api") && classesIn(text[max(0, start-4):start])&classWide != 0
}

// markAfterForeign marks the value after a label that is not in ASCII. The words
// of an error in such a script stay.
func (s *secretScan) markAfterForeign(end, at int, separator separator) int {
	label := windowBefore(s.text, end)
	for _, is := range [...]string{"是", "为", "為", "は", "는", "은", "】"} {
		label = strings.TrimSuffix(label, is)
	}
	if separator == noSeparator && classAt(s.text, end)&classAlnum == 0 {
		return 0
	}
	kind := foreignKind(label)
	if kind == namePlain {
		return 0
	}
	if separator == blankSeparator {
		at = afterVerb(s.text, at)
	}
	head := windowAt(s.text, at)
	head = head[:unquotedEnd(head, 0)]
	switch separator {
	case equalsSeparator:
		return s.markValue(at, kind)
	case colonSeparator:
		isSentence := classesIn(head)&(classWide|classDigit|classQuote) == classWide
		if isSentence || statusWords.has(head) {
			return 0
		}
		return s.markValue(at, kind)
	case noSeparator, blankSeparator, cellSeparator:
		size := strings.IndexFunc(head+"。", func(r rune) bool { return r >= utf8.RuneSelf })
		if looksLikePassword(head[:size]) && kind.hides(head[:size]) {
			s.mark(at, at+size)
			return at + size
		}
	}
	return 0
}

// markElement marks the text of <password>, and of <entry name="password">.
func (s *secretScan) markElement(start, end, at int) int {
	text, name := s.text, s.text[start:end]
	isTag := isOneOf(text, start-1, "<:")
	isAttribute := hasAnySuffix(text[:start], `name="`, `key="`)
	if !isTag && !isAttribute {
		return 0
	}
	content, _, _ := strings.Cut(windowAt(text, at), "<")
	isValue := isValueName(name) || name == "string"
	isPaired := isTag && isValue && start < s.pairEnd
	if isTag && isPairLabel(name) && !isPaired {
		s.notePair(at, content)
	}
	if !isPaired && classifyName(name) != nameSecret {
		return 0
	}
	size := strings.IndexByte(text[at:], '<')
	if size <= 0 || !strings.HasPrefix(text[at+size:], "</") || strings.Contains(text[at:at+size], " && ") {
		return 0
	}
	s.pairEnd = 0
	s.mark(at, at+size)
	return at + size
}

// markCell marks the second cell of a Markdown row: | password | X |.
func (s *secretScan) markCell(start, end, at int) int {
	line := windowBefore(s.text, start)
	line = strings.TrimSpace(line[strings.LastIndexByte(line, '\n')+1:])
	cell, _, closed := strings.Cut(windowAt(s.text, at), "|")
	if !strings.HasPrefix(line, "|") || !closed || !looksLikePassword(strings.Trim(cell, " `*")) {
		return 0
	}
	return s.markValue(at, s.labelKind(start, end))
}

// markArgument marks the value at at of the command-line flag text[start:end].
func (s *secretScan) markArgument(start, end, at int, separator separator) int {
	flag := s.text[start:end]
	argument, _, _ := strings.Cut(strings.TrimLeft(windowAt(s.text, at), `"'`), " ")
	isNoValue := strings.HasPrefix(argument, "--") || strings.Trim(argument, "<>|&") == "" || statusWords.has(argument)
	if isNoValue && separator != equalsSeparator && classAt(s.text, at) != classQuote {
		return 0
	}
	kind := flagKind(flag, argument)
	if isValueName(flag) && s.isPaired(start) {
		kind = nameSecret
	} else if kind < nameSecret && isPairLabel(flag) {
		s.notePair(at, argument)
	}
	return s.markValue(at, kind)
}

// notePair remembers whether the label at at, such as that of name=…, names a secret.
func (s *secretScan) notePair(at int, label string) {
	s.pairEnd = 0
	if mentionsSecret(label) {
		s.pairEnd = at + len(label) + scanWindow
	}
}

// isPaired reports whether the name at start, such as value, belongs to a label that names a secret.
func (s *secretScan) isPaired(start int) bool {
	if start >= s.pairEnd {
		return false
	}
	between := s.text[min(start, s.pairEnd-scanWindow):start]
	s.pairEnd = 0
	return !strings.ContainsAny(between, "{}<>") && !strings.Contains(between, "&&")
}

// markAssigned marks the value at at in NAME=value and NAME: value.
func (s *secretScan) markAssigned(start, end, at int, separator separator) int {
	text, name := s.text, s.text[start:end]
	kind := s.labelKind(start, end)
	if kind < nameAmbiguous && (isPairLabel(name) || isFieldLabel(name)) {
		head := windowAt(text, at)
		from, to := valueBounds(head, 0)
		label, _, _ := strings.Cut(head[from:to], ",")
		// In <input type="password" id="p1" value="…">, the id does not undo the type.
		if s.pairEnd <= start || hasAnySuffix(lastWord(name), "name", "key") && !strings.Contains(windowBefore(text, start), "type=") {
			s.notePair(at+from, label)
		}
	}
	if kind == namePlain {
		if separator == colonSeparator || !isTypeWord(name) || classifyName(nameBefore(text, start)) == namePlain {
			return 0
		}
		kind = classifyName(nameBefore(text, start)) // var token string = …
	}
	if isPattern(text, start, at) || isOption(text, start, end, at) {
		return 0
	}
	if separator == colonSeparator {
		switch before := text[:start]; {
		case strings.HasSuffix(before, "://"), name == "key" && strings.HasSuffix(before, "did:"),
			s.isID && at == end+1 && kind < nameSecret:
			return 0 // a URL's user or host, a DID's method, an id's namespace
		case at == end+1 && isImageTag(text, start, end):
			return 0
		case strings.HasSuffix(before, "${") && isOneOf(text, at, "-?+"):
			s.markDefault(at, kind)
			return 0
		case classAt(text, start-1)&classBase64 != 0 && classAt(text, start-2)&classToken != 0 && text[at-1] == ' ',
			strings.EqualFold(wordBefore(text, start), "unexpected"), strings.EqualFold(wordBefore(text, start), "missing"):
			kind = nameVague // Post "https://host/token": EOF
		}
		if value, isType := afterAnnotation(text, name, at); isType && value == 0 {
			return 0
		} else if isType {
			return s.markInitial(value, kind)
		}
		if !isOneOf(text, at, "\"'`{[") && isProse(text, start, end, at, kind) {
			s.markExpression(start, end, at, kind)
			return 0
		}
	}
	if kind >= nameAmbiguous && kind != namePayload {
		if stop := s.markSpaced(start, end, at, kind); stop > 0 {
			return stop
		}
	}
	if s.markExpression(start, end, at, kind) {
		return 0
	}
	return s.markValue(at, kind)
}

// labelKind judges the name text[start:end] together with the words before it.
func (s *secretScan) labelKind(start, end int) nameKind {
	name := s.text[start:end]
	if isValueName(name) && (s.isPaired(start) || isLabelledAfter(windowAt(s.text, end))) {
		return nameSecret
	}
	kind := classifyName(name)
	switch {
	case kind == nameVague && endsKeyPhrase(s.text, start, end):
		return nameSecret
	case kind == namePlain && isSessionID(s.text, start, end):
		return nameVague
	case name == "input" && strings.Contains(windowBefore(s.text, start), "password-stdin"):
		return nameLikely
	case strings.EqualFold(name, "default") && isInSecretsBlock(s.text, start):
		return nameLikely
	}
	return kind
}

// isInSecretsBlock reports whether the line that opens at start is indented under a secret's
// name, as the default of a Terraform variable or of a CloudFormation parameter is.
func isInSecretsBlock(text string, start int) bool {
	lines := strings.Split(text[max(0, start-4*scanWindow):start], "\n")
	own := lines[len(lines)-1]
	if strings.Trim(own, " \t\"") != "" {
		return false
	}
	for _, line := range slices.Backward(lines[:len(lines)-1]) {
		heading := strings.TrimSpace(line)
		if heading != "" && skipBlanks(line, 0) < skipBlanks(own, 0) {
			from, to := lastNameIn(heading)
			return hasAnySuffix(heading, ":", `" {`, ": {") && classifyName(heading[from:to]) == nameSecret
		}
	}
	return false
}

// isLabelledAfter knows what follows "value" in {"value":"…","name":"DB_PASSWORD"}.
func isLabelledAfter(rest string) bool {
	object, _, closed := strings.Cut(strings.ToLower(rest), "}")
	_, label, _ := strings.Cut(object, `"name":`)
	return closed && !strings.Contains(object, "{") && isSecretName(strings.Trim(label, `" `))
}

// isSessionID knows session_id and "session id". In text that is a cookie more
// often than not, where a detail of that name is the agent's own session.
func isSessionID(text string, start, end int) bool {
	if end-start < 2 || !strings.EqualFold(text[end-2:end], "id") {
		return false
	}
	before := strings.TrimRight(windowBefore(text, end-2), "_-. ")
	return strings.EqualFold(before[max(0, len(before)-len("session")):], "session")
}

// endsKeyPhrase reports whether text[start:end] is the second word of "API key", "recovery code" or the like.
func endsKeyPhrase(text string, start, end int) bool {
	word, before := strings.ToLower(strings.Trim(text[start:end], "_")), strings.ToLower(wordBefore(text, start))
	return word == "key" && secretKeyKinds[before] || secretPairs[before+"."+word]
}

// markAfterWord marks the credential in "Bearer X", "Basic X" and "token X".
func (s *secretScan) markAfterWord(start, end, at int) int {
	text, word := s.text, s.text[start:end]
	bearer, basic := strings.EqualFold(word, "bearer"), strings.EqualFold(word, "basic")
	if strings.EqualFold(word, "by") || strings.EqualFold(word, "password") {
		if stop := s.markInStatement(start, end, at); stop > 0 {
			return stop
		}
	}
	// Most words are followed by another, and are dismissed here.
	next := text[at:spanOf(text, at, classLower)]
	isShortWord := len(next) < 12 && isOneOf(text, at+len(next), " \n")
	if isShortWord && !bearer && afterVerb(text, at) == at {
		return 0
	}
	if !basic && s.labelKind(start, end) != nameSecret && !isSessionID(text, start, end) {
		return 0
	}
	isStated := afterVerb(text, at) > at
	isPassword := strings.EqualFold(word, "password") || isStated && isPasswordName(word)
	at = afterVerb(text, at)
	if classAt(text, at) == classQuote {
		if isClosingQuote(text, at) {
			return s.markContinuation(at+1, nameLikely) // "Bearer " + "…"
		}
		at++
	}
	head := windowAt(text, at)
	head = head[:unquotedEnd(head, 0)]
	if columnType, _, isSized := strings.Cut(head, "("); isSized && isTypeWord(columnType) { // SQL's password VARCHAR(64)
		if value, isSet := strings.CutPrefix(text[at+len(head):], " = "); isSet {
			return s.markValue(len(text)-len(value), nameSecret)
		}
		return 0
	}
	var isCredential bool
	switch {
	case classAt(head, 0)&classToken == 0:
	case isOneOf(head, 0, "/") && isRouteWord(head[1:spanOf(head, 1, classWord)]) && !bearer:
	case isAuthParameter(head, text[at+len(head):]):
	case bearer && !strings.HasSuffix(strings.TrimRight(text[max(0, start-8):start], "=: "), "type"):
		isKnownWord := statusWords.has(head) || bearerWords.has(head) || authMethods.has(head)
		isSentence := word == "bearer" && spanOf(head, 0, classLower) == len(head) && isPlainWords(head)
		isCredential = len(head) > 3 && !isKnownWord && !isSentence
	case basic:
		isCredential = isBasicCredential(head)
	case isPassword && classesIn(head)&classDigit != 0:
		isCredential = len(head) >= 6 && !isPlainWords(head)
	case isPasswordName(word) && head[0] != '-' && !strings.ContainsAny(head, "/(."):
		isCredential = looksOpaque(head)
	default:
		isCredential = looksGenerated(head) || isStated && isUUID(head)
	}
	if !isCredential {
		return 0
	}
	stop := unquotedEnd(text, at)
	s.mark(at, stop)
	return stop
}

// afterVerb moves past the verb of "the password is X", in the languages that put it there.
func afterVerb(text string, at int) int {
	end := spanOf(text, at, classLower|classWide)
	if !isAnyOf(text[at:end], "is", "ist", "lautet", "est", "es", "é", "è", "är", "er") {
		return at
	}
	if isOneOf(text, end, ":") {
		end++
	}
	if !isOneOf(text, end, " ") {
		return at
	}
	return end + 1
}

// markInStatement marks the value after the word text[start:end] in SQL's
// PASSWORD '…' and IDENTIFIED BY '…', and in a line of .netrc.
func (s *secretScan) markInStatement(start, end, at int) int {
	text := s.text
	before := strings.Fields(strings.ToLower(windowBefore(text, start)))
	wordBack := func(n int) string {
		if n > len(before) {
			return ""
		}
		return strings.TrimLeft(before[len(before)-n], `"'`)
	}
	head := windowAt(text, at)
	from, to := valueBounds(head, 0)
	isQuoted := from > 0
	var isSecret bool
	switch {
	case strings.EqualFold(text[start:end], "by"):
		isSQL := text[start:end] == "BY" || wordBack(3) == "user"
		isValue := isQuoted || isSQL || looksOpaque(head[from:to])
		isIdentified := isAnyOf("identified", wordBack(1), wordBack(3))
		isSecret = isIdentified && isValue && !strings.EqualFold(head[from:to], "password")
	case wordBack(1) == "set" && hasAnyPrefix(head, "FOR ", "for "): // SET PASSWORD FOR ann = '…'
		if equals := strings.Index(head, "= '"); equals >= 0 {
			at, isSecret = at+equals+len("= "), true
		}
	case isQuoted:
		isSecret = classAt(head, from)&classAlnum != 0 || looksLikePassword(head[from:to])
	default:
		afterLogin := wordBack(2) == "login" && (wordBack(4) == "machine" || wordBack(3) == "default")
		isSecret = afterLogin || wordBack(2) == "machine" && strings.Contains(wordBack(1), ".")
	}
	if !isSecret {
		return 0
	}
	stop := s.markValue(at, nameSecret)
	if strings.HasPrefix(text[stop:], "' REPLACE '") { // the old password
		return s.markValue(stop+len("' REPLACE "), nameSecret)
	}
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
func (s *secretScan) markSpaced(start, end, at int, kind nameKind) int {
	text, lower := s.text, strings.ToLower(s.text[start:end])
	word := text[at:spanOf(text, at, classWord)]
	next := skipBlanks(text, at+len(word))
	goesOn := next < len(text) && !isOneOf(text, next, "&|;<>\n")
	spaced := word != "" && next > at+len(word) && goesOn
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
	case authSchemes.has(word) && isClosingQuote(text, at+len(word)):
		return at + len(word)
	case word == "":
		return s.markBlock(start, at)
	case strings.HasSuffix(lower, "cookie") || strings.HasSuffix(lower, "cookies"):
		return s.markList(at, ';')
	case text[at-1] != '=' && (strings.HasSuffix(lower, "phrase") || strings.HasSuffix(lower, "mnemonic")):
		stop := unquotedEnd(text, at)
		for strings.HasPrefix(text[stop:], " ") && classAt(text, stop+1)&classAlnum != 0 {
			stop = unquotedEnd(text, stop+1)
		}
		s.mark(at, stop)
		return stop
	}
	return 0
}

// markBlock marks a YAML value that stands indented on the lines after
// at, given where its name starts.
func (s *secretScan) markBlock(name, at int) int {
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
	// The body of Python's "if token:" is no value.
	lead := windowBefore(text, name)
	lead = lead[strings.LastIndexByte(lead, '\n')+1:]
	opensLine := strings.Trim(lead, " \t-+\"'") == "" && len(lead) < len(indent)
	if first, _, _ := strings.Cut(windowAt(text, start), "\n"); !opensLine && !isOneOf(text, at, "|>") {
		if looksLikePassword(first) && !strings.Contains(first, "(") {
			return s.markValue(start, nameSecret)
		}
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
