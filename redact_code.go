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
		promise record array map mapped callable uuid buffer uint8array varchar nvarchar varchar2 varbinary binary u8 chararray`)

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
		fernet hashpw hash init configure encode decode github gitlab stripe twilio algoliasearch
		ai anthropic exa groq cohere mistral pinecone resend`)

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
			isKeyword := isAnyOf(next, "or", "if", "else", "and", "await", "new", "not", "as")
			if outermost && !wantsOperand && !isKeyword {
				return literals, whole
			}
			isSmallNumber := isNumeric(next) && len(next) < 4
			whole = whole && (isIdentifier(next) || isSmallNumber)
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
		case !outermost && endsLabel(text, i):
			inner.label, wantsOperand = word, true
		case c > ' ':
			whole = whole && !isOneOf(text, i, "^~#")
			wantsOperand = c != '!' || wantsOperand
		}
		i++
	}
	return literals, whole && (len(open) == 1 || strings.ContainsAny(windowAt(text, start), " \n\"'"))
}

// endsLabel reports whether text[i] is the = or : after a keyword or a key, and no part of an operator.
func endsLabel(text string, i int) bool {
	return isOneOf(text, i, "=:") && !isOneOf(text, i+1, ":=") && !isOneOf(text, i-1, ":=!")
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
	if hasAnyPrefix(head, "ConvertTo-Secure", "Get-", "Read-Host", "New-Object") { // PowerShell's commands
		return true
	}
	chain, rest := cutChain(head)
	isVariable := isIdentifier(chain) && isVariableChain(text, start, end, chain, rest)
	isTuple := strings.HasPrefix(head, "(") && isOneOf(head, 1, "\"'\n")
	isCall := chain != "" && isOneOf(rest, 0, "([") && !strings.HasPrefix(rest, redacted)
	hasOperator := chain != "" && hasAnyPrefix(strings.TrimLeft(rest, " \n!"), "||", "??", "or ", "? ", "?: ", "+ ", "if ", "==")
	if !isCall && !isTuple && !hasOperator {
		return isVariable
	}
	literals, whole := readExpression(text, at)
	hasUser := isTuple && len(literals) > 1 && literals[1].position == 1
	if hasUser && !looksOpaque(text[literals[0].from:literals[0].to]) {
		literals = literals[1:]
	}
	if hasUser && kind == nameAmbiguous {
		kind = nameSecret
	}
	s.markLiterals(literals, kind)
	if mayBeBarePassword(head, chain) {
		return isVariable
	}
	isSpaced := text[end] == ' ' && len(literals) > 0
	isCode := isCall || isTuple || isVariable
	return whole && (isCode || isSpaced)
}

func (s *secretScan) markLiterals(literals []literal, kind nameKind) {
	var previous string
	for _, found := range literals {
		content := s.text[found.from:found.to]
		if !staysInCode(found, content, kind) && !isOptionName(found, previous, content) {
			s.mark(found.from, found.to)
		}
		previous = content
	}
}

// isOptionName knows the second string of get("openai", "api_key"). After the
// name of a variable or of a secret, as in get("DB_PW", "secret"), it is a default.
func isOptionName(found literal, first, second string) bool {
	if found.position != 1 || found.label != "" || !isLookup(found.callee) {
		return false
	}
	isSection := first != strings.ToUpper(first) && !isSecretName(first)
	return isSection && isSecretName(second) && isPlainWords(second)
}

// cutChain cuts text after the names that it starts with, as in os.environ or env::var.
func cutChain(text string) (chain, rest string) {
	size := 0
	for classAt(text, size)&(classAlnum|classDot) != 0 || isOneOf(text, size, "_") || hasAnyPrefix(text[size:], "::", "->", "?.", "!(") {
		size++
		if isOneOf(text, size-1, ":-") {
			size++
		}
	}
	return strings.TrimRight(text[:size], "."), text[size:]
}

// mayBeBarePassword reports whether text, which starts with a chain of names, may be a password with brackets in it.
func mayBeBarePassword(text, chain string) bool {
	bare := text[:unquotedEnd(text, 0)]
	if chain == "" || strings.ContainsAny(bare, "\"'`") {
		return false
	}
	return len(chain) < 3 || strings.ContainsAny(bare, "!@%|{}") && looksLikePassword(bare)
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
	isPassedOn := chain == name && !isOneOf(rest, 0, ";") // connect(password=password)
	return inCode && (isPassedOn || isVariableName(chain))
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
	case isPlace, settingLiterals.has(content), isVariableName(content) && found.position == 0:
		return true
	case kind == namePayload:
		return isIndex
	case found.label != "":
		isValue := isValueName(found.label) || hasAnyPrefix(found.label, "default", "fallback")
		return !isValue && classifyName(found.label) < nameAmbiguous && !looksOpaque(content)
	}
	isAsked := isIndex || found.bracket == '{' || isLookup(found.callee)
	return isAsked && found.position == 0 && !looksOpaque(content)
}

func isFilePath(text string) bool {
	first, _, _ := strings.Cut(strings.TrimLeft(text, "~./"), "/")
	hasFolder := len(first) > 1 && isRouteWord(first)
	return isAbsolutePath(text) && hasFolder && !looksOpaque(text)
}

// isLookup reports whether a function of that name finds or reads something.
func isLookup(function string) bool {
	words := appendWords(make(nameWords, 0, maxNameWords), function)
	return len(words) > 0 && lookupWords[words[len(words)-1]] ||
		slices.ContainsFunc(words, func(word string) bool { return isAnyOf(word, "file", "env", "path", "column") })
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
	isKnown := isKnownType(annotation, words)
	isNamed := classAt(words[len(words)-1], 0)&classUpper != 0
	isSpacedValue := strings.HasPrefix(rest, " = ") && (isKnown || isNamed)
	if isSpacedValue || isKnown && hasAnyPrefix(rest, `="`, "='", "=None") {
		return afterLineBreak(text, skipBlanks(text, skipBlanks(text, end)+1)), true
	}
	if rest != "" && !isOneOf(rest, 0, " \r\n,;)}\"'`\\") {
		return 0, false
	}
	inSignature := hasAnyPrefix(rest, ",", ";", "):", ") {", ") ->", ") =>")
	isOwnType := isNamed && typeEndings[lastWord(annotation)]
	mayBePassword := isPasswordName(name) && !inSignature
	return 0, isKnown || isOwnType && !mayBePassword
}

// isKnownType knows str, Optional[Token], Secret<String> and &'a str, given their words.
func isKnownType(annotation string, words []string) bool {
	if isTypeWord(words[0]) && (len(words) == 1 || strings.ContainsAny(annotation, "[<|")) {
		return true
	}
	isOptional := hasAnySuffix(annotation, " | undefined", " | null", " | None")
	isGeneric := hasAnySuffix(annotation, "]", ">") && isTypeWord(words[len(words)-1])
	return strings.HasPrefix(annotation, "&'") || isOptional || isGeneric
}

// markInitial marks what follows a type and its equals sign, which can only be code.
func (s *secretScan) markInitial(at int, kind nameKind) int {
	if at == len(s.text) {
		return 0
	}
	literals, whole := readExpression(s.text, at)
	isBareKey := len(literals) == 0 && looksLikePassword(s.text[at:identifierEnd(s.text, at)])
	if !whole || isOneOf(s.text, at, "\"'`{[") || isBareKey {
		s.markValue(at, kind)
	}
	s.markLiterals(literals, kind)
	return 0
}

// A callKind is what a function's name says of its arguments.
type callKind struct {
	secret  bool // it has a secret's name: checkToken
	setter  bool // and takes any string for one: setPassword
	login   bool // it takes a user and then a password
	account bool // it may take a password after other strings: PDO, create_user
	keyed   bool // it may take a key: connect, NewClient
	encodes bool // it makes base64, perhaps of user:password
	creates bool // it is some other constructor
	lookup  bool // it takes a name: getPassword
}

// callKindOf judges the function text[start:end].
func callKindOf(text string, start, end int) (call callKind) {
	function := functionName(text, start, end)
	words := appendWords(make(nameWords, 0, maxNameWords), function)
	if len(words) == 0 || isIDName(function) && !keyedWords[words[0]] {
		return call
	}
	verb, noun, kind := words[len(words)-1], words[0], classifyName(function)
	call.lookup = isLookup(function)
	call.secret = kind >= nameAmbiguous && kind != namePayload
	if kind == nameVague {
		call.secret = verb == "set"
	}
	if strings.HasPrefix(function, "equals") {
		call.secret = classifyName(strings.TrimSuffix(text[start:end], function)) == nameSecret
	}
	call.encodes = isAnyOf(function, "btoa", "b64encode", "base64_encode", "Buffer", "EncodeToString", "encodeToString")
	isKeyName := len(words) <= 2 && noun == "key"
	sets := isAnyOf(verb, "set", "with") || isPasswordName(function) || isKeyName
	call.setter = call.secret && sets && !call.lookup
	call.login = slices.ContainsFunc(words, loginWords.has) || function == "getConnection"
	makesUser := isAnyOf(verb, "create", "add", "register") && strings.HasSuffix(noun, "user")
	call.account = makesUser || isAnyOf(noun, "pdo", "mysqli")
	call.keyed = keyedWords[noun] && !strings.EqualFold(function, "hash") || strings.Contains(text[start:end], "crypt")
	call.keyed = call.keyed || strings.Contains(windowAt(text, end), `".toCharArray(`) // as Java passes a password
	mayHoldSecret := hasLongWord(windowAt(text, end)) || strings.ContainsAny(windowAt(text, end), passwordSymbols)
	call.creates = classAt(function, 0)&classUpper != 0 && !call.lookup && mayHoldSecret
	return call
}

// hides reports whether an argument at that position is a secret. isLast says that no string follows it.
func (call callKind) hides(content string, position int, isLast bool) bool {
	afterUser := position == 2 || position > 0 && !call.lookup
	isPassword := call.setter || call.login && afterUser
	switch {
	case isPassword && isLast:
		isPrompt := hasAnySuffix(strings.TrimSpace(content), ":", "?") && isPlainWords(strings.TrimRight(content, "? "))
		return !isPrompt
	case call.encodes:
		_, password, _ := strings.Cut(content, ":")
		return !strings.ContainsAny(password, `"{`) && looksLikePassword(password)
	case call.secret && !call.lookup:
		return isLast && looksLikePassword(content) || looksOpaque(content)
	case call.account && position > 0:
		mayBePassword := looksOpaque(content) || position == 2 && looksLikePassword(content)
		return mayBePassword && !isAddress(content) && !isUUID(content)
	case call.keyed && isUUID(content):
		return isLast && position == 0
	case call.secret || call.login || call.keyed:
		return looksOpaque(content) && !isAddress(content)
	}
	return classesIn(content)&classLetter == classLetter && looksGenerated(content) || position > 0 && looksChosen(content)
}

// markCall marks the secrets among the arguments of the function text[start:end]:
// setPassword("X"), login("ann", "X") or new Client("X").
func (s *secretScan) markCall(start, end int) {
	if !strings.ContainsAny(windowAt(s.text, end), "\"'`") {
		return
	}
	call := callKindOf(s.text, start, end)
	if s.text[start:end] == "require" { // a module that is called at once: require("stripe")("X")
		end = bracketEnd(s.text, end)
		call = callKind{keyed: isOneOf(s.text, end, "(")}
	}
	if _, header, found := strings.Cut(windowAt(s.text, end), `", forHTTPHeaderField: "`); found && strings.HasSuffix(s.text[start:end], "Value") {
		// Swift names the header last.
		s.markValue(end+1, classifyName(header[:spanOf(header, 0, className)]))
		return
	}
	if call == (callKind{lookup: call.lookup}) {
		return
	}
	arguments, _ := readExpression(s.text[:bracketEnd(s.text, end)], end)
	for i, found := range arguments {
		content := s.text[found.from:found.to]
		if found.label != "" || staysInCode(found, content, nameSecret) {
			continue
		}
		if call.hides(content, found.position, i == len(arguments)-1) {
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
	if !isAnyOf(function, "new", "New", "of", "from", "create") {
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
	isWeak := strings.HasSuffix(operator, "=") && !isPasswordName(name) || isSecretName(content)
	if separator == operatorSeparator && isWeak && !looksLikePassword(content) {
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
