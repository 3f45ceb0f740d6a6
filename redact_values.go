package main

// Where a value in free text starts and ends: what separates it from its name,
// and whether it is in quotes, in brackets or bare. A password may hold any
// punctuation, so a value ends only where something else plainly starts. The next
// command always does: a redaction must not hide what the agent did next.

import (
	"bytes"
	"strings"
	"unicode/utf8"
)

// A separator is what stands between a name and what may be its value.
type separator uint8

const (
	noSeparator       separator = iota
	blankSeparator              // token X
	equalsSeparator             // token=X, token := X, token => X
	colonSeparator              // token: X
	commaSeparator              // "token", "X"
	tagSeparator                // <token>X
	cellSeparator               // | token | X |
	callSeparator               // token(X)
	operatorSeparator           // token || "X", token == "X"
	methodSeparator             // field("token").fill("X")
)

// afterName reads what follows a name that ends at end, and returns where a value would start.
func afterName(text string, end int) (int, separator) {
	if isOneOf(text, end, " ") && classAt(text, end+1)&classWord != 0 && !strings.HasPrefix(text[end:], " or ") {
		return end + 1, blankSeparator // the commonest case
	}
	closed := skipClosers(text, end)
	i := skipBlanks(text, closed)
	rest := text[i:]
	if rest == "" || classAt(rest, 0)&classAlnum != 0 && !strings.HasPrefix(rest, "or ") {
		if i > end && closed == end {
			return i, blankSeparator
		}
		return end, noSeparator
	}
	if at, separator := afterOperator(text, closed); separator != noSeparator {
		return at, separator
	}
	isQuoted := strings.ContainsAny(text[end:closed], "\"'`")
	switch {
	case hasAnyPrefix(rest, "::", "://"), i > closed && strings.HasPrefix(rest, "=="):
	case strings.HasPrefix(rest, "==") && isPlainWords(rest[2:spanOf(windowAt(rest, 0), 2, className)]): // tiktoken==0.7.0
	case strings.HasPrefix(rest, "=> {\n") && isOneOf(text, spanBefore(text, end, className)-1, "("): // a function's body
	case hasAnyPrefix(rest, "=>", ":=", "?=", "+="):
		return afterLineBreak(text, skipBlanks(text, i+2)), equalsSeparator
	case hasAnyPrefix(rest, "||=", "??="):
		return skipBlanks(text, i+3), equalsSeparator
	case rest[0] == '=' && i > closed:
		return afterLineBreak(text, skipBlanks(text, i+1)), equalsSeparator
	case rest[0] == '=':
		// In "TOKEN= make", "TOKEN= ./run" and "token= user=bob" the value is empty.
		next := skipBlanks(text, i+1)
		word := spanOf(text, next, className)
		if classAt(text, word)&classEquals != 0 || isKnownProgram(text[next:word]) || startsWithFile(windowAt(text, next)) {
			return i + 1, equalsSeparator
		}
		return next, equalsSeparator
	case rest[0] == ':' && isQuoted:
		if strings.HasPrefix(text[spanOf(text, i+1, classSpace):], `"""`) && isOneOf(text, i+1, "\r\n") {
			break // Python's def f() -> "Token": and its docstring
		}
		return spanOf(text, i+1, classSpace), colonSeparator
	case rest[0] == ':':
		return afterLineBreak(text, skipBlanks(text, skipEmphasis(text, i+1))), colonSeparator
	case rest[0] == ',' && isQuoted:
		if next := spanOf(text, i+1, classSpace); classAt(text, next)&classQuote != 0 {
			return next, commaSeparator
		}
	case hasAnyPrefix(rest, "| ", "|`"):
		return skipBlanks(text, i+1), cellSeparator
	case rest[0] == '>' && i == closed && closingTagSize(text[end:]) == 0:
		return i + 1, tagSeparator
	case rest[0] == '(' && i == end:
		return i, callSeparator
	case i > end && closed == end:
		return i, blankSeparator
	case i == end && rest[0] == '+': // a space, in a form
		return i + 1, blankSeparator
	}
	return end, noSeparator
}

// startsWithFile knows ./run, bin/run, run.sh and .env.
func startsWithFile(text string) bool {
	word := text[:unquotedEnd(text, 0)]
	isFile := strings.HasPrefix(word, ".") || strings.Contains(word, "/") || hasAnySuffix(word, ".sh", ".py")
	return hasAnyPrefix(word, "./", "../", "~/") || isFile && isPlainWords(word)
}

// skipClosers moves past what may end a name: a quote, a bracket, the size of an
// array, Markdown's or HTML's emphasis, and the ? of an optional field.
func skipClosers(text string, i int) int {
	if size := spanOf(text, i+1, classDigit); isOneOf(text, i, "[") && isOneOf(text, size, "]") {
		return size + 1
	}
	for limit := i + 5; i < limit && isOneOf(text, i, "\"'`]*"); {
		i++
	}
	if isOneOf(text, i, "?") && isOneOf(text, i+1, ":") {
		return i + 1
	}
	return i + closingTagSize(text[i:])
}

// skipEmphasis moves past the ** in "**Token:** X".
func skipEmphasis(text string, i int) int {
	end := i
	for end < i+3 && isOneOf(text, end, "*_") {
		end++
	}
	isBold := strings.HasPrefix(text[i:], "**") && strings.Contains(windowBefore(text, i), "**")
	if isBold || isOneOf(text, end, " \t\r\n") {
		return end
	}
	return i + closingTagSize(text[i:])
}

func closingTagSize(text string) int {
	if !strings.HasPrefix(text, "</") || !hasAnyPrefix(text[2:], "b>", "strong>", "em>", "i>", "code>", "span>", "label>") {
		return 0
	}
	return strings.IndexByte(text, '>') + 1
}

// afterLineBreak moves on to a string that stands by itself on the next line, or to what is plainly code.
func afterLineBreak(text string, i int) int {
	if !isOneOf(text, i, "\r\n") {
		return i
	}
	head := windowAt(text, i)
	next := spanOf(head, 0, classSpace)
	if hasAnyPrefix(head[next:], "process.env", "os.", "await ") {
		return i + next
	}
	if classAt(head, next) != classQuote || hasAnyPrefix(head[next:], `"""`, "'''", "```") {
		return i
	}
	if after := closingQuote(head, next) + 1; after < len(head) && !isOneOf(head, after, "\r\n;,") {
		return i
	}
	return i + next
}

// nextListItem returns where the next item of a YAML list starts, if a line ends at i and one follows. Else it returns 0.
func nextListItem(text string, i int) int {
	if !isOneOf(text, i, "\r\n") {
		return 0
	}
	head := windowAt(text, i)
	dash := spanOf(head, 0, classSpace)
	if !strings.HasPrefix(head[dash:], "- ") || i+dash+len("- ") == len(text) {
		return 0
	}
	return i + dash + len("- ")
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

// nameBefore is wordBefore for a name, or a word in any script.
func nameBefore(text string, i int) string {
	if i == 0 || text[i-1] != ' ' {
		return ""
	}
	before := windowBefore(text, i-1)
	return before[spanBefore(before, len(before), className|classWide):]
}

// markValue marks the value at start if a name of that kind hides it. It
// returns how far it has dealt with the text, or 0.
func (s *secretScan) markValue(start int, kind nameKind) int {
	if kind == namePlain || start >= len(s.text) {
		return 0
	}
	if isClosingQuote(s.text, start) {
		return max(start, s.markContinuation(start+1, min(kind, nameLikely))) // "password=" + "…"
	}
	text := s.text[:valueLimit(s.text, start)]
	if start == len(text) || s.markReference(start, kind) {
		return start
	}
	// A weaker name is judged by its value's first bytes, which keeps the scan
	// linear when the value stays.
	if kind < namePayload && !hidesValueAt(windowAt(text, start), kind) {
		return 0
	}
	from, to := valueBounds(text, start)
	for kind == namePayload && from == start && isOneOf(text, to, "&") {
		if startsCommand(text, to) {
			break
		}
		to = unquotedEnd(text, to+1) // the other fields of a form
	}
	if from == start && isNoValue(text[from:to]) {
		return to
	}
	s.mark(from, to)
	if from > start {
		return max(to, s.markContinuation(to+1, kind))
	}
	return to
}

func hidesValueAt(head string, kind nameKind) bool {
	if head[0] == '{' || head[0] == '[' {
		return kind == nameAmbiguous || kind == nameCounted && strings.HasPrefix(head, `["`)
	}
	from, to := valueBounds(head, 0)
	return kind.hides(head[from:to])
}

// isNoValue knows what stands for nothing, and a shell's operators.
func isNoValue(bare string) bool {
	switch bare {
	case "true", "false", "null", "True", "False", "None", "nil", "<nil>", "undefined", "{}", "[]", "?", "%s", "%v", "%w", "%q", ".*", ".+":
		return true
	}
	return strings.Trim(bare, `<>|&;\{[`) == "" || isRedirection(bare)
}

func isRedirection(word string) bool {
	target := strings.TrimLeft(word, "2<>&~")
	return hasAnyPrefix(word, "</", "<./", "<~/", ">/", "2>") && isPlainWords(target) || hasAnyPrefix(word, "<<EOF", "<<'EOF", "<<-EOF")
}

// markContinuation marks the strings that are joined, from i on, to one that went.
func (s *secretScan) markContinuation(i int, kind nameKind) (end int) {
	for i < len(s.text) {
		at := skipBlanks(s.text, i)
		rest := s.text[at:]
		line, _, _ := strings.Cut(windowAt(s.text, at), "\n")
		switch {
		case hasAnyPrefix(rest, "||", "??", "or"):
			at = skipBlanks(s.text, at+2)
		case strings.HasPrefix(rest, "if ") && strings.Contains(line, " else "):
			at += strings.Index(line, " else ") + len(" else ")
		case hasAnyPrefix(rest, "+", ". "):
			at = spanOf(s.text, at+1, classSpace)
		default:
			return end
		}
		if !isOneOf(s.text, at, `"'`) || isClosingQuote(s.text, at) {
			return end
		}
		end = quotedEnd(s.text, at)
		if kind.hides(s.text[at+1 : end]) {
			s.mark(at+1, end)
		}
		i = end + 1
	}
	return end
}

// isClosingQuote reports whether text[i], where a value would start, ends the
// string that the label stands in: grep "password:" config.
func isClosingQuote(text string, i int) bool {
	if classAt(text, i) != classQuote {
		return false
	}
	if i+1 < len(text) && !isOneOf(text, i+1, " \t\r\n,;.)]}|&+<>$%/\\") {
		return false
	}
	label := strings.TrimRight(windowBefore(text, i), " \t\r\n")
	if isOneOf(label, len(label)-1, ":,") && isOneOf(label, len(label)-2, text[i:i+1]) {
		return false // "password": "…"
	}
	inside, _, closed := strings.Cut(windowAt(text, i+1), text[i:i+1])
	if closed && looksLikePassword(inside) && !strings.Contains(inside, "(") {
		return false
	}
	if enclosingQuote(text, i) == text[i] {
		return true
	}
	isSpaced := strings.ContainsAny(strings.TrimSpace(inside), " \n")
	endsStatement := isOneOf(text, i+1, " \t") || hasAnyPrefix(text[i+1:], ")\n", ") ", ");")
	return endsStatement && (isSpaced || !closed)
}

// enclosingQuote returns the innermost quote that is open at text[i], or 0. It
// reads a bounded way back on the line. Quotes nest even where they are alike,
// as they are once their escapes are undone.
func enclosingQuote(text string, i int) byte {
	start := max(0, i-2*scanWindow)
	start += strings.LastIndexByte(text[start:i], '\n') + 1
	open := make([]byte, 0, 8)
	for at := start; at < i; at++ {
		c := text[at]
		if c == '\\' {
			at++
		}
		if byteClasses[c] != classQuote {
			continue
		}
		depth := bytes.LastIndexByte(open, c)
		nests := isOneOf(text, at-1, " =:([{") && classAt(text, at+1)&classWord != 0
		afterFlag := isOneOf(text, at-2, "-") && isOneOf(text, at-3, " ") // awk -F'…'
		isApostrophe := classAt(text, at-1)&classAlnum != 0 && !afterFlag && !isStringPrefix(text[spanBefore(text, at, classAlnum):at])
		switch {
		case depth >= 0 && !nests:
			open = open[:depth]
		case !isApostrophe:
			open = append(open, c)
		}
	}
	if len(open) == 0 {
		return 0
	}
	return open[len(open)-1]
}

// valueLimit returns where a value ends at the latest: with the string that its
// label stands in, or if it is bare, with that string's line.
func valueLimit(text string, start int) int {
	quote := enclosingQuote(text, start)
	if quote == 0 || quote == text[start] {
		return len(text)
	}
	isBare := !isOneOf(text, start, "\"'`{[") || strings.HasPrefix(text[start:], redacted)
	for i := start; i < min(start+scanWindow, len(text)); i++ {
		switch {
		case isBare && strings.HasPrefix(text[i:], `\n`):
			return i
		case text[i] == '\\':
			i++
		case text[i] == quote && (i+1 == len(text) || text[i+1] <= ' '):
			return i
		}
	}
	return len(text)
}

// markReference reports whether the value at start only says where the secret
// comes from: $NAME, ${{ secrets.NAME }} or $(command). It marks a default, or
// what an echo prints.
func (s *secretScan) markReference(start int, kind nameKind) bool {
	if classAt(s.text, start) == classQuote && isOneOf(s.text, start+1, "${%#") {
		start++
	} else if strings.HasPrefix(s.text[start:], `f"{`) || strings.HasPrefix(s.text[start:], `f'{`) {
		start += 2
	}
	head := windowAt(s.text, start)
	if hasAnyPrefix(head, "$(", "`") {
		from := strings.IndexAny(head, "(`") + 1
		end := spanOf(head, from, classToken)
		program := head[from:end]
		if program == "echo" || program == "printf" {
			s.markPrinted(start+end, kind)
			return true
		}
		if head[0] == '`' { // more often Markdown's, or a string's
			return isKnownProgram(program) && isOneOf(head, end, " ")
		}
		isProgram := program == "" || isRouteWord(program) || isKnownProgram(program)
		return isProgram && isOneOf(head, end, " )<")
	}
	if name := spanOf(head, 2, classWord); strings.HasPrefix(head, "${") && hasAnyPrefix(head[name:], ":-", ":=", ":?") {
		s.markDefault(start+name+1, kind)
		return true
	}
	size := referenceSize(head)
	after := strings.TrimLeft(head[size:], ",;)]}")
	endsWord := after == "" || isOneOf(after, 0, " \t\r\n\"'`\\")
	endsField := size > 4 && isOneOf(head, size, ",;|&")
	endsSed := hasAnyPrefix(after, `/"`, `/g"`, `|"`, `|g"`)
	return size > 0 && (endsWord || endsField || endsSed)
}

// markDefault marks X in ${NAME:-X}, given what follows the colon.
func (s *secretScan) markDefault(at int, kind nameKind) {
	fallback, _, _ := strings.Cut(windowAt(s.text, at+1), "}")
	if s.text[at] != '?' && !strings.HasPrefix(fallback, "$") && kind.hides(fallback) {
		s.mark(at+1, at+1+len(fallback))
	}
}

// markPrinted marks what the echo or printf before i prints.
func (s *secretScan) markPrinted(i int, kind nameKind) {
	for range 3 {
		i = skipBlanks(s.text, i)
		if i == len(s.text) {
			return
		}
		from, to := valueBounds(windowAt(s.text, i), 0)
		if word := s.text[i+from : i+to]; isPrinted(word) {
			from, to = valueBounds(s.text, i)
			if kind.hides(word) && !isReference(word) && !isNoValue(word) {
				s.mark(from, to)
			}
			return
		}
		i += to + from
		i = min(i, len(s.text))
	}
}

// referenceSize returns the length of the variable or template that text starts with, or 0.
func referenceSize(text string) int {
	for _, marks := range [...][2]string{{"${{", "}}"}, {"{{", "}}"}, {"${", "}"}, {"#{", "}"}, {"{", "}"}, {"%", "%"}} {
		inside, _, closed := strings.Cut(strings.TrimPrefix(text, marks[0]), marks[1])
		if !closed || !strings.HasPrefix(text, marks[0]) {
			continue
		}
		name := strings.TrimSpace(inside)
		if spanOf(name, 0, className) == len(name) && isIdentifier(name) {
			return len(marks[0]) + len(inside) + len(marks[1])
		}
	}
	if !strings.HasPrefix(text, "$") {
		return 0
	}
	from := len(text) - len(strings.TrimPrefix(text[1:], "env:"))
	name := text[from:spanOf(text, from, classWord)]
	isVariable := name == strings.ToUpper(name) || classifyName(name) != namePlain
	isAmount := len(name) > 1 && isNumeric(name)
	isWords := isPlainWords(name) || strings.Contains(name, "_") && isSecretName(name)
	if isVariable && isWords && !isAmount {
		return from + len(name)
	}
	return 0
}

// isReference reports whether all of text is a variable, a template or a command's output.
func isReference(text string) bool {
	return text != "" && referenceSize(windowAt(text, 0)) == len(text) || strings.HasPrefix(text, "$(")
}

// isStringPrefix knows the letters that may stand before a literal's quote in Python, C, Rust and SQL.
func isStringPrefix(letters string) bool {
	switch letters {
	case "b", "u", "r", "f", "rb", "br", "L", "N", "E", "u8":
		return true
	}
	return false
}

// valueBounds returns the extent of the value at start, without its quotes.
func valueBounds(text string, start int) (from, to int) {
	quote := spanOf(text[:min(start+2, len(text))], start, classAlnum)
	if isOneOf(text, start, "@$") {
		quote++
	} else if !isStringPrefix(text[start:quote]) {
		quote = start
	}
	if quote > start && isOneOf(text, quote, `"'`) && strings.Contains(windowAt(text, quote+1), text[quote:quote+1]) {
		start = quote
	}
	switch rest := text[start:]; {
	case hasAnyPrefix(rest, `"""`, "'''", "```"):
		inside, _, _ := strings.Cut(rest[3:], rest[:3])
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

// quotedEnd returns where the quote at start closes. One that does not ends
// before the next command.
func quotedEnd(text string, start int) int {
	end := closingQuote(text, start)
	opensAnother := isOneOf(text, end-1, " =(") && classAt(text, end+1)&(classToken|classQuote) != 0
	if end < len(text) && !opensAnother {
		return end
	}
	for i := start + 1; i < end; i++ {
		if endsUnclosed(text, i) {
			return i
		}
	}
	return end
}

// endsUnclosed reports whether a value that is never closed ends at text[i], because a command follows.
func endsUnclosed(text string, i int) bool {
	switch text[i] {
	case ' ':
		return startsCommand(text, i+1)
	case ';':
		return startsCommand(text, i)
	case '\n':
		return isCommandLine(windowAt(text, i+1))
	}
	return false
}

// closingQuote returns where the quote at start stands again, or the end of the text.
func closingQuote(text string, start int) int {
	for i := start + 1; i < len(text); i++ {
		if text[i] == '\\' {
			i++
		} else if text[i] == text[start] {
			isDoubled := i > start+1 && isOneOf(text, i+1, text[i:i+1]) && classAt(text, i+2)&classAlnum != 0
			if !isDoubled {
				return i
			}
			i++ // as in SQL
		}
	}
	return len(text)
}

// isCommandLine reports whether a line starts with a program's name, and so is no more of a key or of JSON.
func isCommandLine(line string) bool {
	line = strings.TrimPrefix(line, "$ ")
	end := spanOf(line, 0, classToken)
	isWord := isOneOf(line, end, " ") && isRouteWord(line[:end]) && !isNumeric(line[:end])
	return isWord || isKnownProgram(line[:end])
}

// startsCommand reports whether text[i] starts an operator of the shell with a command after it.
func startsCommand(text string, i int) bool {
	end := i
	for end < i+2 && isOneOf(text, end, "&|;") {
		end++
	}
	if end == i {
		return false
	}
	if end == i+2 && isOneOf(text, end, " \n") {
		return true
	}
	next := windowAt(text, end)
	next = next[skipBlanks(next, 0):]
	name := spanOf(next, 0, classWord)
	isKnown := isKnownProgram(next[:name]) && (name == len(next) || isOneOf(next, name, " \n;|&\"'"))
	hasArgument := isOneOf(next, name, " ") && classAt(next, spanOf(next, name+1, classLetter)) != classEquals // not ;user id=…
	isWord := name >= 4 && spanOf(next, 0, classLower) == name
	isOther := isWord && hasArgument
	return strings.HasPrefix(next, "./") || isKnown || isOther
}

// bracketedEnd returns where the bracket at start has closed, or the next command starts.
func bracketedEnd(text string, start int) int {
	depth := 0
	for i := start; i < len(text); i++ {
		switch text[i] {
		case '"', '\'':
			end := quotedEnd(text, i)
			if !isOneOf(text, end, text[i:i+1]) {
				return end
			}
			i = end
		case ' ':
			if hasAnyPrefix(text[i:], " && ", " | ") && startsCommand(text, i+1) && isCommandLine(windowAt(text, skipBlanks(text, i+3))) {
				return i
			}
		case '\n':
			if isCommandLine(windowAt(text, i+1)) && !strings.Contains(windowAt(text, i), " = ") {
				return i
			}
		case '\\':
			i++
		case '{', '[':
			depth++
		case '}', ']':
			depth--
			if depth == 0 {
				return i + 1
			}
		}
	}
	return len(text)
}

// unquotedEnd returns where the bare value at start ends. A separator ends
// one only when another field follows it.
func unquotedEnd(text string, start int) int {
	end := start
	for ; end < len(text) && !endsBareText(text, end); end++ {
		if c := text[end]; c == '&' || c == ';' || c == ',' {
			next := spanOf(text, end+1, className)
			if c == ';' && strings.HasPrefix(text[next:], " ") { // ;User Id=…
				next = spanOf(text, next+1, className)
			}
			fieldFollows := next > end+1 && classAt(text, next) == classEquals
			if fieldFollows || c == ',' && classAt(text, end+1) == classQuote {
				break
			}
		}
	}
	return trimClosers(text, start, end)
}

// endsBareText reports whether text[i] ends an unquoted value or URL: white
// space, a quote that closes something, the next command, or the punctuation of scripts that have
// no spaces.
func endsBareText(text string, i int) bool {
	switch c := text[i]; {
	case c <= ' ':
		return true
	case byteClasses[c] == classQuote:
		isLast := i+1 == len(text) || text[i+1] <= ' ' || text[i+1] >= utf8.RuneSelf
		return isLast || isOneOf(text, i+1, `,;:.)]}>/\"'`)
	case c == '&' || c == '|' || c == ';':
		return startsCommand(text, i)
	case c >= 0xe0:
		r, _ := utf8.DecodeRuneInString(text[i:])
		return strings.ContainsRune("、。，；）」』”", r)
	}
	return false
}

// trimClosers moves end back over punctuation that belongs to the sentence,
// which a bracket does unless it was opened after start.
func trimClosers(text string, start, end int) int {
	const openers, closers = "([{<", ")]}>"
	bare := start + len(strings.TrimRight(text[start:end], closers+`.,;:\`))
	kept := bare
	for i := bare; i < min(end, bare+8); i++ {
		if k := strings.IndexByte(closers, text[i]); k >= 0 &&
			strings.Count(text[start:i], openers[k:k+1]) > strings.Count(text[start:i], closers[k:k+1]) {
			kept = i + 1
		}
	}
	return kept
}
