package main

// Secrets in source code. After a secret's name it is the string literal that
// goes, wherever in the expression it stands. The types, calls and variables
// around it stay, so that a reader sees what the code does. One reader serves
// every language: it knows only operands, operators, brackets and quotes.

import (
	"slices"
	"strings"
	"unicode"
)

var (
	typeWords = newWordSet(`str string bytes bytearray byte int integer number float bool boolean any unknown object dict
		list text char optional option union annotated final secretstr secretbytes securestring secretstring vec box
		promise record array map mapped callable uuid buffer uint8array varchar`)

	// typeEndings end the name of a type, as in AccessToken.
	typeEndings = newWordSet(`token credential credentials key auth str string type config info data provider source
		context request response params options store jar headers body payload service manager client handler repository`)

	// variableRoots open a chain of names that is a variable, and no password with dots in it.
	variableRoots = newWordSet(`self this process os env import config cfg conf settings args opts options params
		props req request res resp response ctx context var local data secrets vars inputs module`)

	declarationWords = newWordSet(`const let var val final string str auto mut`)

	// lookupWords open the name of a function whose first argument says where to look.
	lookupWords = newWordSet(`get getenv getpass getattr env environ lookup lookupenv fetch read load open find query select
		input prompt ask require config var fetchenv pop has is delete remove revoke describe list expect next
		split strip trim replace join encode decode format post request resolve startswith`)

	// loginWords are in the name of a function that takes a user and then a password.
	loginWords = newWordSet(`login signin logon authenticate authentication auth credential credentials bind basic`)

	// keyedWords end the name of a function that may take a key.
	keyedWords = newWordSet(`client api sdk service bot connect connection sign verify hmac encrypt decrypt cipher cipheriv
		fernet hashpw hash init configure encode decode`)

	// settingLiterals name an encoding or an algorithm.
	settingLiterals = newWordSet(`utf-8 utf8 utf-16 utf-16-le ascii latin-1 latin1 hex base64 base64url md5 sha1 sha256 sha512
		hs256 rs256 es256 %s {}`)

	setterWords = newWordSet(`set setenv putenv put add append define with fill type setdefault header getenv env get fetch`)
)

// A literal is a string in an expression.
type literal struct {
	from, to int
	callee   string // the function or map in whose brackets it stands, if any
	bracket  byte   // 0 outside brackets
	position int    // among the arguments, from 0
	label    string // the keyword or key before it
}

// maxExpression bounds how far an expression is read.
const maxExpression = 256

// readExpression returns the literals of the expression at start. It is whole
// if its brackets match and it has only words that a programmer would write.
func readExpression(text string, start int) (literals []literal, whole bool) {
	open := append(make([]literal, 0, 8), literal{})
	var word string // the last name that was read
	whole, wantsOperand := true, true
	for i := start; i < min(start+maxExpression, len(text)); {
		inner := &open[len(open)-1]
		c, outermost := text[i], len(open) == 1
		switch {
		case byteClasses[c]&classAlnum != 0 || c == '_':
			end := identifierEnd(text, i)
			next := text[i:end]
			isKeyword := slices.Contains([]string{"or", "if", "else", "and", "await", "new", "not", "as"}, next)
			if outermost && !wantsOperand && !isKeyword {
				return literals, whole
			}
			whole = whole && (isIdentifier(next) || isNumeric(next) && len(next) < 4)
			wantsOperand = isKeyword || isStringPrefix(next) && classAt(text, end) == classQuote
			word, i = next, end
			continue
		case byteClasses[c] == classQuote:
			if outermost && !wantsOperand {
				return literals, whole
			}
			found := *inner
			found.from, found.to = valueBounds(text, i)
			literals = append(literals, found)
			word, wantsOperand = text[found.from:found.to], false
			i = found.to + found.from - i
			continue
		case c == '(' || c == '[' || c == '{':
			if wantsOperand {
				word = ""
			}
			open = append(open, literal{callee: word, bracket: c, label: inner.label})
			wantsOperand = true
		case c == ')' || c == ']' || c == '}':
			if outermost {
				return literals, whole
			}
			open = open[:len(open)-1]
			wantsOperand = text[i-1] == '[' // []byte
		case outermost && endsExpression(text, i, wantsOperand):
			return literals, whole
		case c == ',':
			inner.position, inner.label, wantsOperand = inner.position+1, "", true
		case (c == '=' || c == ':') && !outermost && !isOneOf(text, i+1, ":=") && !isOneOf(text, i-1, ":=!"):
			inner.label, wantsOperand = word, true
		case c > ' ':
			whole = whole && !isOneOf(text, i, "^~#")
			wantsOperand = c != '!' || wantsOperand
		}
		i++
	}
	return literals, whole && (len(open) == 1 || strings.ContainsAny(windowAt(text, start), " \n\"'"))
}

// endsExpression reports whether text[i], outside all brackets, ends a statement.
func endsExpression(text string, i int, wantsOperand bool) bool {
	if text[i] == '\n' {
		next := strings.TrimSpace(windowAt(text, i))
		return !wantsOperand && !hasAnyPrefix(next, "||", "??", "?", ": ", ".unwrap", ".or")
	}
	return isOneOf(text, i, ",;#") || hasAnyPrefix(text[i:], "//", "&&", " | ")
}

func identifierEnd(text string, i int) int {
	for limit := i + scanWindow; i < limit && (classAt(text, i)&classAlnum != 0 || isOneOf(text, i, "_")); {
		i++
	}
	return i
}

// isIdentifier reports whether name is like a programmer's, as b64decode is and Xk3q is not.
func isIdentifier(name string) bool {
	if name == "" || isDigit(name[0]) {
		return false
	}
	if isPlainWords(name) {
		return true
	}
	if classesIn(name)&classUpper != 0 {
		return randomness(name) < 0 && !isHexOnly(name)
	}
	return !looksGenerated(name) && randomness(name) < 2*randomBits
}

// markExpression marks the literals of the expression at at, which is assigned
// to the name text[start:end]. It reports whether the rest of it is surely code.
func (s *secretScan) markExpression(start, end, at int, kind nameKind) bool {
	text := s.text
	head := windowAt(text, at)
	for _, prefix := range [...]string{"await ", "new ", "try ", "&", "[]", "$"} {
		head = strings.TrimPrefix(head, prefix)
	}
	size := 0
	for classAt(head, size)&(classAlnum|classDot) != 0 || isOneOf(head, size, "_") || hasAnyPrefix(head[size:], "::", "->", "?.", "!(") {
		size++
		if isOneOf(head, size-1, ":-") {
			size++
		}
	}
	chain, rest := strings.TrimRight(head[:size], "."), head[size:]
	isTuple := strings.HasPrefix(head, "(") && isOneOf(head, 1, "\"'\n")
	isCall := chain != "" && isOneOf(rest, 0, "([") && !strings.HasPrefix(rest, redacted) || isTuple
	hasOperator := chain != "" && hasAnyPrefix(strings.TrimLeft(rest, " \n!"), "||", "??", "or ", "? ", "?: ", "+ ", "if ", "==")
	isVariable := isIdentifier(chain) && isVariableChain(text, start, end, chain, rest)
	if hasAnyPrefix(head, "ConvertTo-Secure", "Get-", "Read-Host", "New-Object") { // PowerShell's commands
		return true
	}
	if !isCall && !hasOperator {
		return isVariable
	}
	literals, whole := readExpression(text, at)
	for i, found := range literals {
		isUser := isTuple && i == 0 && len(literals) > 1 && literals[1].position == 1
		if content := text[found.from:found.to]; isUser && !looksOpaque(content) || staysInCode(found, content, kind) {
			continue
		}
		s.mark(found.from, found.to)
	}
	// A bare password may hold brackets too.
	bare := head[:unquotedEnd(head, 0)]
	if !strings.ContainsAny(bare, "\"'`") && (len(chain) < 3 && !isTuple || strings.ContainsAny(bare, "!@%|{}") && looksLikePassword(bare)) {
		return isVariable
	}
	isSpaced := text[end] == ' ' && len(literals) > 0
	return whole && (isCall || isVariable || isSpaced)
}

// isVariableChain reports whether chain, assigned to the name text[start:end]
// and followed by rest, is a variable. A bare password could stand there too.
func isVariableChain(text string, start, end int, chain, rest string) bool {
	if rest != "" && !isOneOf(rest, 0, " \t\r\n,;)}!\"'") {
		return false
	}
	name := text[start:end]
	root, _, dotted := strings.Cut(strings.ReplaceAll(chain, "->", "."), ".")
	isDeclared := declarationWords.has(wordBefore(text, start)) || hasAnyPrefix(name, "self.", "this.") || strings.HasPrefix(text[end:], " := ")
	switch {
	case isDeclared && text[end] == ' ':
		return true
	case dotted:
		return variableRoots.has(root) || classifyName(chain) != namePlain
	}
	inCode := isOneOf(rest, 0, ",;)") || strings.HasPrefix(rest, " }")
	return inCode && (chain == name && !isOneOf(rest, 0, ";") || isVariableName(chain))
}

// staysInCode reports whether a literal in a secret's expression is something else: a name, a path or a setting.
func staysInCode(found literal, content string, kind nameKind) bool {
	if classesIn(content)&(classAlnum|classWide) == 0 || isReference(content) || !kind.hides(content) {
		return true
	}
	if found.bracket == 0 {
		return false
	}
	isIndex := found.bracket == '[' && found.callee != ""
	isPlace := strings.Contains(content, "://") || isFilePath(content)
	switch {
	case isPlace || settingLiterals.has(content) || isVariableName(content) && found.position == 0:
		return true
	case kind == namePayload:
		return isIndex
	case found.label != "":
		isValue := isValueName(found.label) || hasAnyPrefix(found.label, "default", "fallback")
		return !isValue && classifyName(found.label) < nameAmbiguous && !looksOpaque(content)
	}
	isAsked := found.position == 0 && (isIndex || found.bracket == '{' || isLookup(found.callee))
	return isAsked && !looksOpaque(content)
}

func isFilePath(text string) bool {
	first, _, _ := strings.Cut(strings.TrimLeft(text, "~./"), "/")
	return isAbsolutePath(text) && len(first) > 1 && isRouteWord(first) && !looksOpaque(text)
}

// isLookup reports whether a function of that name finds or reads something.
func isLookup(function string) bool {
	words := appendWords(make(nameWords, 0, maxNameWords), function)
	return len(words) > 0 && lookupWords[words[len(words)-1]] ||
		slices.ContainsFunc(words, func(word string) bool { return word == "file" || word == "env" || word == "path" })
}

func isTypeWord(word string) bool { return typeWords.has(word) }

// afterAnnotation reports whether a type stands at at, after the name and its
// colon. If a value is assigned after the type, it returns where that starts.
func afterAnnotation(text, name string, at int) (value int, isType bool) {
	head := windowAt(text, at)
	end, depth := 0, 0
	for ; end < len(head); end++ {
		switch rest := head[end:]; {
		case isOneOf(rest, 0, "[<"):
			depth++
		case isOneOf(rest, 0, "]>") && depth > 0:
			depth--
		case hasAnyPrefix(rest, " | ", "c str") && end > 0: // a union, and Rust's &'static str
			end += 2
		case strings.HasPrefix(rest, "&'"), strings.HasPrefix(rest, "::"):
			end++
		case classAt(rest, 0)&classAlnum != 0, isOneOf(rest, 0, "_.&*?!"), depth > 0 && isOneOf(rest, 0, ", "):
		default:
			return annotatedValue(text, name, head[:end], at+end)
		}
	}
	return annotatedValue(text, name, head, at+end)
}

// annotatedValue is afterAnnotation, given what may be the type and where that ends.
func annotatedValue(text, name, annotation string, end int) (value int, isType bool) {
	words := strings.FieldsFunc(annotation, func(r rune) bool { return !unicode.IsLetter(r) && !unicode.IsDigit(r) })
	if len(words) == 0 || slices.ContainsFunc(words, func(word string) bool { return !isIdentifier(word) }) {
		return 0, false
	}
	rest := text[end:]
	isKnown := isTypeWord(words[0]) && (len(words) == 1 || strings.ContainsAny(annotation, "[<|")) || strings.HasPrefix(annotation, "&'")
	isKnown = isKnown || hasAnySuffix(annotation, "]", ">") && isTypeWord(words[len(words)-1])
	isNamed := classAt(words[len(words)-1], 0)&classUpper != 0
	if strings.HasPrefix(rest, " = ") && (isKnown || isNamed) || isKnown && hasAnyPrefix(rest, `="`, "='", "=None") {
		return afterLineBreak(text, skipBlanks(text, skipBlanks(text, end)+1)), true
	}
	if rest != "" && !isOneOf(rest, 0, " \r\n,;)}\"'`\\") {
		return 0, false
	}
	inSignature := hasAnyPrefix(rest, ",", ";", "):", ") {", ") ->", ") =>")
	isOwnType := isNamed && typeEndings[lastWord(annotation)] && (inSignature || !isPasswordName(name))
	return 0, isKnown || isOwnType
}

// markInitial marks what follows a type and its equals sign, which can only be code.
func (s *secretScan) markInitial(at int, kind nameKind) int {
	if at == len(s.text) {
		return 0
	}
	literals, whole := readExpression(s.text, at)
	if !whole || isOneOf(s.text, at, "\"'`{[") || len(literals) == 0 && looksLikePassword(s.text[at:identifierEnd(s.text, at)]) {
		s.markValue(at, kind)
	}
	for _, found := range literals {
		if !staysInCode(found, s.text[found.from:found.to], kind) {
			s.mark(found.from, found.to)
		}
	}
	return 0
}

// markCall marks the secrets among the arguments of the function text[start:end]:
// setPassword("X"), login("ann", "X") or new Client("X").
func (s *secretScan) markCall(start, end int) {
	if !strings.ContainsAny(windowAt(s.text, end), "\"'`") {
		return
	}
	function := functionName(s.text, start, end)
	words := appendWords(make(nameWords, 0, maxNameWords), function)
	if len(words) == 0 || isIDName(function) && !keyedWords[words[0]] {
		return
	}
	verb, kind := words[len(words)-1], classifyName(function)
	isSecret := kind >= nameAmbiguous && kind != namePayload || kind == nameVague && verb == "set"
	isLogin := slices.ContainsFunc(words, loginWords.has) || function == "getConnection"
	isKeyed := keyedWords[words[0]] && !strings.EqualFold(function, "hash") || strings.Contains(s.text[start:end], "crypt")
	isConstructor := classAt(function, 0)&classUpper != 0 && !isLookup(function) && hasLongWord(windowAt(s.text, end))
	if !isSecret && !isLogin && !isKeyed && !isConstructor {
		return
	}
	isSetter := verb == "set" || verb == "with" || isPasswordName(function) || len(words) <= 2 && words[0] == "key"
	takesAny := isSecret && isSetter && !isLookup(function)
	arguments, _ := readExpression(s.text[:bracketEnd(s.text, end)], end)
	for i, found := range arguments {
		content := s.text[found.from:found.to]
		if staysInCode(found, content, nameSecret) || found.label != "" {
			continue
		}
		isLast := i == len(arguments)-1
		var goes bool
		switch {
		case isLogin && found.position > 0 && isLast && (!isLookup(function) || found.position == 2), takesAny && isLast:
			goes = !strings.Contains(content, " ") || !isPlainWords(content) || verb == "set"
		case isSecret && !isLookup(function):
			goes = isLast && looksLikePassword(content) || looksOpaque(content)
		case isSecret || isLogin || isKeyed:
			goes = looksOpaque(content) && !isAddress(content) || isKeyed && isUUID(content) && len(arguments) == 1
		default:
			goes = len(content) >= 16 && classesIn(content)&classLetter == classLetter && looksGenerated(content)
		}
		if goes {
			s.mark(found.from, found.to)
		}
	}
}

// hasLongWord reports whether text has room for a generated key.
func hasLongWord(text string) bool {
	for i := 0; i < len(text); i++ {
		end := spanOf(text, i, classToken)
		if end-i >= 16 {
			return true
		}
		i = end
	}
	return false
}

// bracketEnd returns where the round bracket at start has closed, or the end of the text if that is far.
func bracketEnd(text string, start int) int {
	depth := 0
	for i := start; i < min(start+maxExpression, len(text)); i++ {
		switch text[i] {
		case '"', '\'':
			i = closingQuote(text[:min(start+maxExpression, len(text))], i)
		case '(':
			depth++
		case ')':
			depth--
			if depth == 0 {
				return i + 1
			}
		}
	}
	return len(text)
}

// functionName returns the last part of the name text[start:end], or the type's name in Token::new and Password.of.
func functionName(text string, start, end int) string {
	name := text[start:end]
	function := name[strings.LastIndexByte(name, '.')+1:]
	if !slices.Contains([]string{"new", "New", "of", "from", "create"}, function) {
		return function
	}
	before := strings.TrimRight(windowBefore(text, end-len(function)), ".:")
	return before[spanBefore(before, len(before), classWord):]
}

// afterOperator knows the fallback in `TOKEN") or "X"`, the comparison in
// `password == "X"`, and the method in `"password").fill("X")`. It reads from
// after the name and its quote, and returns where the literal starts.
func afterOperator(text string, i int) (int, separator) {
	rest := strings.TrimLeft(windowAt(text, i), ")]}! \t")
	found := operatorSeparator
	switch {
	case hasAnyPrefix(rest, "||", "??", "?:", "==", "or "):
		rest = strings.TrimLeft(rest[2:], "= \t")
	case strings.HasPrefix(rest, "=") && strings.HasPrefix(strings.TrimLeft(windowAt(text, i), " "), "!="):
		rest = strings.TrimLeft(rest, "= ")
	case strings.HasPrefix(rest, "."):
		found = methodSeparator
		for _, method := range [...]string{".fill(", ".type(", ".send_keys(", ".sendKeys(", ".setValue(", ".value = ", ".equals(",
			".unwrap_or(", ".unwrap_or_else(|_| ", ".orElse(", ".getOrElse(", ".default("} {
			rest = strings.TrimPrefix(rest, method)
		}
	default:
		return i, noSeparator
	}
	at := i + len(windowAt(text, i)) - len(rest)
	if !isOneOf(text, at, "\"'`") {
		return i, noSeparator
	}
	return at, found
}

// markOperand marks the literal that a secret falls back on, is compared with, or is typed as.
func (s *secretScan) markOperand(name string, at int, separator separator) int {
	kind := classifyName(name)
	if kind == namePlain || kind == namePayload {
		return 0
	}
	head := windowAt(s.text, at)
	content := head[1:quotedEnd(head, 0)]
	operator := strings.TrimRight(windowBefore(s.text, at), " ")
	// A parser's tokens are compared with words, and a sentence may have an "or".
	isWeak := separator == operatorSeparator && (strings.HasSuffix(operator, "=") && !isPasswordName(name) || isSecretName(content))
	if isWeak && !looksLikePassword(content) {
		return 0
	}
	return s.markValue(at, kind)
}

// markPair marks the second of ('Authorization', '…') and of fill("#password", "…"), unless it is a name too.
func (s *secretScan) markPair(start, end, at int) int {
	if classifyName(s.text[start:end]) != nameSecret {
		return 0
	}
	// The first string may be a selector, with more before the name.
	before := windowBefore(s.text, start)
	quote := s.text[spanBefore(s.text, spanBefore(s.text, at, classSpace)-1, classSpace)-1]
	before = before[:max(0, strings.LastIndexByte(before, quote))]
	before = strings.TrimRight(before, " \t\r\n")
	head := windowAt(s.text, at)
	stop := quotedEnd(head, 0)
	second := head[1:stop]
	isLast := !isOneOf(head, stop+1, ",")
	if isOneOf(head, skipBlanks(head, stop+1), ":=") {
		return 0 // the next key of an object
	}
	var isValue bool
	switch {
	case !isOneOf(before, len(before)-1, "([{"):
		isValue = looksOpaque(second)
	case isLast && strings.HasSuffix(before, "(") && isSetterName(before[:len(before)-1]):
		isValue = !isVariableName(second)
	default:
		isValue = isLast && !isPlainWords(second) || looksOpaque(second)
	}
	if !isValue {
		return 0
	}
	return s.markValue(at, nameSecret)
}

// isSetterName reports whether text ends in the name of a function that takes a name and its value.
func isSetterName(text string) bool {
	words := appendWords(make(nameWords, 0, maxNameWords), text[spanBefore(text, len(text), classWord):])
	return len(words) > 0 && setterWords[words[len(words)-1]]
}
