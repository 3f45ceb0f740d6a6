package main

// Telling what a machine generated from what a person wrote, and finding the
// keys that have no known shape by that: long ones anywhere, and shorter ones
// soon after a secret's name, or below it in a table.

import (
	"cmp"
	"encoding/base64"
	"slices"
	"strings"
	"unicode/utf8"
)

// minRandomRun is the length from which an unlabelled run can be a secret.
const minRandomRun = 32

// findRandom looks between the secrets that were found, so that the text around
// a known token is not taken for more of it, and between the routes: the parts
// of paths that are known to be words or ids.
func (s *secretScan) findRandom(routes []secretSpan) {
	known := append(routes, s.spans...)
	slices.SortFunc(known, func(a, b secretSpan) int { return cmp.Compare(a.start, b.start) })
	from := 0
	for _, span := range known {
		s.markRandomRuns(from, span.start)
		from = max(from, span.end)
	}
	s.markRandomRuns(from, len(s.text))
}

// markRandomRuns marks random-looking runs. A run goes on over the + / - _ . that
// keys contain, but a word between two of them ends it, as in a path.
func (s *secretScan) markRandomRuns(from, to int) {
	const joiners = classDash | classBase64
	text := s.text[:to]
	for i := from; i < len(text); i++ {
		start, end := i, i
		for classAt(text, i)&classToken != 0 {
			stop := spanOf(text, i, classAlnum)
			if isWordInRun(text[i:stop]) {
				i = stop - 1
				break
			}
			if stop > i {
				if end == start {
					start = i
				}
				end = stop
			}
			i = spanOf(text, stop, classToken&^classAlnum)
		}
		// A key may also open or close with one of its joiners.
		size := end - start
		if classAt(text, start-1)&joiners != 0 && classAt(text, start-2)&classAlnum == 0 {
			size++
		}
		if classAt(text, end)&joiners != 0 && classAt(text, end+1)&classAlnum == 0 {
			size++
		}
		if size >= minRandomRun && !isLabelledID(text, start) {
			s.markRandom(start, end)
		}
	}
}

// isWordInRun reports whether part is a word, of a sort that a key seldom spells by chance.
func isWordInRun(part string) bool {
	if len(part) < 3 || isDigit(part[0]) {
		return false
	}
	if spanOf(part, 0, classLower) == len(part) {
		return len(part) >= 7 || randomness(part) < -1
	}
	return len(part) >= 5 && len(part) < minRandomRun && randomness(part) < -8
}

// markRandom marks the run, or else any one part of it that is random by itself.
func (s *secretScan) markRandom(start, end int) {
	if looksRandom(s.text[start:end]) {
		s.mark(start, end+spanOf(s.text[end:min(end+2, len(s.text))], 0, classEquals))
		return
	}
	for i := start; i < end; i++ {
		stop := spanOf(s.text, i, classAlnum)
		if stop-i >= minRandomRun && looksRandom(s.text[i:stop]) {
			s.mark(i, stop)
		}
		i = stop
	}
}

// isLabelledID reports whether the run at start is said to be an id, a digest or a public key.
func isLabelledID(text string, start int) bool {
	for _, prefix := range publicPrefixes {
		if strings.HasPrefix(text[start:], prefix) || strings.HasSuffix(text[:start], prefix) {
			return true
		}
	}
	before := text[max(0, start-48):start]
	if strings.HasPrefix(before[spanBefore(before, len(before), classLower|classColon):], "did:") {
		return true
	}
	before = before[:spanBefore(before, len(before), classWord|classBase64)]
	if collection, isKey := strings.CutSuffix(before, "s('"); isKey { // OData's /messages('ID')
		name := spanBefore(collection, len(collection), classLetter)
		return isOneOf(collection, name-1, "/") && routeKindOf("", collection[name:]+"s", true) == routeCollection
	}
	before = before[:spanBefore(before, len(before), classSpace|classQuote|classColon|classEquals|classEscape)]
	return isIDName(before[spanBefore(before, len(before), classWord):])
}

// publicPrefixes open integrity digests, Go module sums, SSH and DID public keys,
// and the ids that model providers give to requests.
var publicPrefixes = [...]string{
	"sha1-", "sha256-", "sha384-", "sha512-", "h1:", "AAAAC3NzaC1", "AAAAB3NzaC1", "z6Mk", "req_", "chatcmpl-",
}

// markNearName marks the word text[start:end] if it looks like a key, and a
// secret's name stands a few words before it. This serves the sentences and the
// syntaxes that no other rule knows: `Password → X`, `Dim token As String = "X"`.
func (s *secretScan) markNearName(start, end int) int {
	const maxWordsBetween = 4
	text, word := s.text, s.text[start:end]
	hasSymbol := isOneOf(text, end, passwordSymbols) && isLonePassword(text, start)
	isKey := hasSymbol || len(word) >= 12 && isLoneKey(text, start, end)
	isFaint := !isKey && len(word) >= 10 && isFaintKey(text, start, end)
	if !isKey && !isFaint || s.isID || endsColourCode(text, start) {
		return 0
	}
	before := windowBefore(text, start)
	from, stop := lastNameIn(before)
	isOther, isLabelled := readLead(before[from:stop], strings.TrimRight(before, " \"'`"))
	if isOther && !hasSymbol { // no id has such a symbol
		return 0
	}
	for words := 0; !isNameOfKey(before, from, stop); {
		if from == 0 || words == maxWordsBetween {
			return 0
		}
		if !foreignParticles.has(before[from:stop]) {
			words++
		}
		from, stop = lastNameIn(before[:from])
	}
	between := before[stop:]
	isBare := classAt(text, start-1)&(classQuote|classTag) == 0 && !isLabelled
	inSentence := isBare && classesIn(between)&classLetter != 0
	isNamed := strings.HasPrefix(between, ":") || isVariableName(before[from:stop]) || isValueName(wordBefore(text, start))
	isSubject := isNamed && !strings.Contains(between, "\n")
	isOneCase := !hasSymbol && classesIn(word)&classLetter != classLetter
	content, _, isClosed := strings.Cut(windowAt(text, start), "</")
	switch {
	case strings.Contains(between, "&&"):
	case isFaint && strings.ContainsAny(between, ",;.\n"): // the label does not reach back to the name
	case inSentence && !isSubject && isOneCase: // a digest, where a secret is only mentioned
	case isLabelled && strings.Count(between, ":")+strings.Count(between, "=") > 1: // a later field
	case strings.Contains(between, redacted) && !strings.HasSuffix(strings.TrimRight(between, ` "'`), ","): // the name has its value
	case isClosed && classesIn(content)&classSpace == 0: // the end of an element
		s.mark(start, start+len(content))
		return start + len(content)
	default:
		return s.markValue(start, nameSecret)
	}
	return 0
}

// foreignParticles join the words of a label such as "contraseña de la base de datos".
var foreignParticles = newWordSet(`de del la le du des do da di der`)

// lastNameIn returns the bounds of the last name in text, in any script.
func lastNameIn(text string) (start, end int) {
	end = len(text)
	for end > 0 && classAt(text, end-1)&(classAlnum|classWide) == 0 {
		end--
	}
	return spanBefore(text, end, className|classWide), end
}

// readLead judges the name just before a word that looks like a key, and the text
// up to that word. It says whether they make the word something else, such as an
// id or another field's value, and whether the name is the word's label.
func readLead(name, lead string) (isOther, isLabelled bool) {
	isLabelled = hasAnySuffix(lead, ":", "=") && !strings.HasSuffix(lead, "} =")
	isNeutral := isValueName(name) || hasAnyPrefix(name, "default", "fallback") || isTypeWord(name)
	switch {
	case isLabelled && isNeutral:
		return false, false
	case isIDName(name) || placeWords.has(name):
		return true, isLabelled
	case isLabelled:
		return hasAnySuffix(lead, "=", `":`, "':"), true
	}
	return describingWords.has(name), false
}

// placeWords come before an id or an address sooner than before a key.
var placeWords = newWordSet(`for of by from in on at user account client app request session job run task`)

// isLoneKey reports whether text[start:end] looks like a key, and is no part of a path, an address, a call or an id with a prefix.
func isLoneKey(text string, start, end int) bool {
	word := strings.TrimRight(text[start:end], ".")
	if isOneOf(text, start-1, "/\\@$#%") || isOneOf(text, end, "/(@=:[") || strings.Contains(word, ".") {
		return false
	}
	hasPrefix := isOneOf(word, spanOf(word, 0, classLower), "_-")
	if hasPrefix || !looksOpaque(word) {
		return false
	}
	return !isIdentifier(word) && !isLabelledID(text, start)
}

// isFaintKey reports whether text[start:end] is a UUID, or random letters and digits in one
// case, straight after a label's colon. Anywhere else such a word is an id.
func isFaintKey(text string, start, end int) bool {
	word := strings.TrimRight(text[start:end], ".")
	if !strings.HasSuffix(text[:start], ": ") || isOneOf(text, end, "/(@=:[") {
		return false
	}
	isOneRun := spanOf(word, 0, classAlnum) == len(word)
	return isUUID(word) || isOneRun && looksLikePassword(word) && !isIdentifier(word)
}

// endsColourCode reports whether the word at start opens with the end of a colour
// code, as 32m does. It is judged once the code is dropped.
func endsColourCode(text string, start int) bool {
	return isOneOf(text, start-1, "[;") && isOneOf(text, spanOf(text, start, classDigit), "m") && isDigit(text[start])
}

// isLonePassword reports whether a password with a symbol in it starts at start, and is no part of a path or a longer word.
func isLonePassword(text string, start int) bool {
	if isOneOf(text, start-1, passwordSymbols+`/\`) {
		return false
	}
	head := windowAt(text, start)
	end := 0
	for classAt(head, end)&className != 0 || isOneOf(head, end, passwordSymbols) {
		end++
	}
	return !isOneOf(head, end, "/(=[") && looksChosen(strings.TrimRight(head[:end], "."))
}

// isNameOfKey reports whether text[start:end] is a secret's name, or the end of one.
func isNameOfKey(text string, start, end int) bool {
	name := text[start:end]
	switch max(classifyName(name), foreignKind(text[:end])) {
	case nameSecret:
		return true
	case nameLikely:
		return !strings.Contains(name, ".")
	case nameVague:
		return endsKeyPhrase(text, start, end)
	}
	return name == "API" && (foreignKeyWords.has(wordBefore(text, start)) || foreignKeyWords.has(wordBefore(text, max(0, start-len(" de")))))
}

// foreignKeyWords open "clave de API" and its like.
var foreignKeyWords = newWordSet(`clave chave chiave`)

// findInTables marks what looks like a password in a column that a secret's name
// heads. It reads HTML, and the tables that Markdown and database clients draw.
func (s *secretScan) findInTables() {
	if strings.Contains(s.text, "\n") && strings.Contains(s.text, "|") {
		s.markColumns("\n", "|", func(_, next string) bool { return isTableRule(next) })
	}
	if strings.Contains(s.text, "</th>") {
		s.markColumns("</tr>", "</t", func(row, _ string) bool { return strings.Contains(row, "</th>") })
	}
}

func isTableRule(line string) bool {
	return strings.Contains(line, "--") && strings.Trim(line, "|+-: \r") == ""
}

// markColumns reads the text as rows and cells that end in those marks. A row without cells ends a table.
func (s *secretScan) markColumns(rowEnd, cellEnd string, isHeading func(row, next string) bool) {
	var isSecret []bool // by column
	for at := 0; at < len(s.text); {
		row, rest, _ := strings.Cut(s.text[at:], rowEnd)
		next, _, _ := strings.Cut(rest, rowEnd)
		hasCells := strings.Contains(row, cellEnd)
		if !hasCells && !isTableRule(row) || strings.Contains(row, "<table") {
			isSecret = nil
		}
		heads := hasCells && isSecret == nil && isHeading(row, next)
		// </thead> and </table> end no cell.
		from := at + max(0, strings.LastIndex(row, "<tr"))
		for column, cell := range strings.Split(s.text[from:at+len(row)], cellEnd) {
			start, content := cellContent(cell)
			underSecretName := column < len(isSecret) && isSecret[column]
			if heads {
				nameStart, nameEnd := lastNameIn(content)
				isSecret = append(isSecret, isNameOfKey(content, nameStart, nameEnd))
			} else if underSecretName && looksLikePassword(content) && !isReference(content) {
				s.mark(from+start, from+start+len(content))
			}
			from += len(cell) + len(cellEnd)
		}
		at += len(row) + len(rowEnd)
	}
}

// cellContent returns a cell's text without the markup around it, and where that starts.
func cellContent(cell string) (start int, content string) {
	const markup = " \t\r\n`*"
	cell, _, isElement := strings.Cut(cell, "</")
	if isElement || strings.Contains(cell, "<t") {
		start = strings.LastIndexByte(cell, '>') + 1
	}
	content = strings.TrimLeft(cell[start:], markup)
	return len(cell) - len(content), strings.TrimRight(content, markup)
}

// looksRandom reports whether a run of mixed case is more like a key than like a name.
func looksRandom(run string) bool {
	// Digests, UUIDs and dates are in one case, whatever stands beside them.
	mixed, needed := 0, randomBits
	for i := 0; i < len(run); i++ {
		stop := spanOf(run, i, classAlnum)
		if part := run[i:stop]; classesIn(part)&classLetter == classLetter && !isHexNumber(part) {
			mixed += len(part)
		}
		i = stop
		if i < len(run) {
			needed += randomBits
		}
	}
	if len(run) == 40 && spanOf(run, 0, classAlnum|classBase64) == 40 {
		needed = randomBits // the shape of an AWS secret key
	}
	return mixed > len(run)/2 && randomness(run) >= needed
}

// randomBits is the evidence from which a run counts as random. Each joiner
// asks for as much again, since paths have many and keys have few.
const randomBits = 4

// randomness is the evidence, in bits, that the letters and digits of text were
// drawn at random and are not a programmer's name for something: the log of the
// ratio of the two likelihoods. Entropy cannot tell them apart at this length.
func randomness(text string) (bits int) {
	var before, last int // 0 lower case, 1 upper case, 2 digit
	size := 0
	for i := range len(text) {
		class := byteClasses[text[i]] & classAlnum
		if class == 0 {
			size = 0
			continue
		}
		next := int(class >> 1)
		if size >= 2 {
			bits += int(caseChangeBits[before][last][next])
		}
		if class != classDigit {
			row := len(letterPairBits) - 1
			if size > 0 && last != 2 && next <= last {
				row = int(text[i-1]&31) - 1
			}
			bits += int(letterPairBits[row][text[i]&31-1]) - '3'
		}
		before, last, size = last, next, size+1
	}
	return bits
}

// Both tables are log2(chance in a random key / frequency in names), rounded.
// The names are the 61,000 distinct identifiers of eight or more characters, not
// all capitals, in Go 1.26's source, less its tests and the compiler's opcodes.

// caseChangeBits is indexed by three characters in a row: lower case, upper case or digit.
var caseChangeBits = [3][3][3]int8{
	{{-1, 1, 3}, {-1, 3, 5}, {2, 2, -2}},
	{{-1, 3, 6}, {1, -1, 1}, {4, 1, -2}},
	{{-1, 5, -1}, {-1, 1, 3}, {1, 1, -2}},
}

// letterPairBits has a row for a letter and a column for the next in its word.
// Each digit is 3 more than its value.
var letterPairBits = [27]string{
	"83227539495132939221456459", // a
	"24562669139047256336177928", // b
	"16461652491346157342448959", // c
	"26520667169335355336355548", // d
	"25224448698332645122644259", // e
	"28552268098256159233297849", // f
	"46360653199452158224488977", // g
	"07650877298546269352386959", // h
	"45233439798230248422949593", // i
	"26640678485755178715188888", // j
	"26550636297554559625376969", // k
	"26630568196277167643367938", // l
	"03640888297536219734398779", // m
	"27211317394464368621447969", // n
	"34227359594321339133244789", // o
	"17441764495248238122367859", // p
	"85458778688517843347097666", // q
	"17440539194534168322447839", // r
	"37361763292446336620375739", // s
	"17450673199557248133496628", // t
	"43442348299221526222988596", // u
	"15340467298646415543765596", // v
	"15552774198422267135787898", // w
	"35242665398558407630535449", // x
	"65485779498512509611786974", // y
	"36460886299666389667976453", // z
	"23233344275333426213434597", // the start of a word
}

// looksGenerated reports whether text, which a name hints at, is one long
// string that is not words, a number, a UUID or a file's path.
func looksGenerated(text string) bool {
	isOneToken := spanOf(text, spanOf(text, 0, classToken), classEquals) == len(text)
	if len(text) < 16 || !isOneToken {
		return false
	}
	if isUUID(text) || strings.Contains(text, "/") && strings.Contains(text, ".") {
		return false
	}
	for i := 0; i < len(text); i++ {
		stop := spanOf(text, i, classAlnum)
		if part := text[i:stop]; len(part) >= 12 && !isNumeric(part) && !isPlainWords(part) {
			return true
		}
		i = stop
	}
	return looksRandom(text)
}

// looksOpaque is looksGenerated, and also takes a short password in mixed case.
func looksOpaque(text string) bool {
	if looksGenerated(text) {
		return true
	}
	classes := classesIn(text)
	if len(text) < 8 || classes&classLetter != classLetter || classes&classSpace != 0 {
		return false
	}
	if looksChosen(text) {
		return true
	}
	digitsInWords := 0
	for i := range len(text) {
		if isDigit(text[i]) && classAt(text, i+1)&classLetter != 0 {
			digitsInWords++
		}
	}
	return digitsInWords >= 3 || randomness(text) >= 2*randomBits
}

// passwordSymbols are those that sites ask for in a password.
const passwordSymbols = "!@#$%^&*?"

// looksChosen reports whether text is what a password policy makes people
// choose: eight characters or more, with both letter cases, a digit and a symbol.
// A symbol at the start makes it a variable, a mention or a format instead.
func looksChosen(text string) bool {
	if len(text) < 8 || classAt(text, 0)&classAlnum == 0 || classesIn(text)&classAlnum != classAlnum {
		return false
	}
	hasSymbol := false
	for i := range len(text) {
		if isOneOf(text, i, passwordSymbols) {
			hasSymbol = true
		} else if classAt(text, i)&classWord == 0 {
			return false
		}
	}
	isEscaped := strings.Contains(text, "%2") || strings.Contains(text, "%3") // and judged once that is undone
	return hasSymbol && !isEscaped
}

// looksLikePassword reports whether text is one string that no sentence or
// program would have as a word: hunter2, or Summer!2026.
func looksLikePassword(text string) bool {
	classes := classesIn(text)
	if len(text) < 6 || classes&classSpace != 0 || isNumeric(text) {
		return false
	}
	for i := 0; i < len(text); i++ {
		stop := spanOf(text, i, classAlnum)
		if stop > i && !isPlainWords(text[i:stop]) {
			return true
		}
		i = stop
	}
	return classes&classDigit != 0 && strings.ContainsAny(text, "!#^*") || looksOpaque(text)
}

// isPlainWords reports whether text is words and short numbers, in any style of joining them.
func isPlainWords(text string) bool {
	for i := 0; i < len(text); i++ {
		stop := spanOf(text, i, classAlnum)
		part := text[i:stop]
		letters := spanOf(part, 0, classLetter)
		switch {
		case spanOf(part, 0, classDigit) == len(part) && len(part) <= 8:
		case letters < len(part) && (len(part) > 4 || spanOf(part, letters, classDigit) < len(part)):
			return false
		case !isPronounceable(part[:letters]):
			return false
		}
		i = stop
		isASCII := i < len(text) && text[i] < utf8.RuneSelf
		if isASCII && !isOneOf(text, i, "-_.:/, \t\r\n") {
			return false
		}
	}
	return text != ""
}

func isPronounceable(word string) bool {
	return len(word) <= 4 || randomness(word) <= 3-len(word)/3
}

// isHexNumber knows 0x… in mixed case, which is how account addresses carry a checksum.
func isHexNumber(text string) bool {
	return strings.HasPrefix(text, "0x") && spanOf(text, 2, classHex) == len(text)
}

func isUUID(text string) bool {
	hasDashes := len(text) == 36 && text[8] == '-' && text[23] == '-'
	return hasDashes && spanOf(text, 0, classHex|classDash) == len(text)
}

// isBasicCredential reports whether text, after the word Basic, is base64 and not prose.
func isBasicCredential(text string) bool {
	decoded, err := base64.RawStdEncoding.DecodeString(strings.TrimRight(text, "="))
	if err != nil {
		return looksGenerated(text)
	}
	isText := !strings.ContainsFunc(string(decoded), func(r rune) bool { return r < ' ' || r > '~' })
	isUserAndPassword := isText && strings.Contains(string(decoded), ":")
	isPadded := len(text) >= 8 && len(text)%4 == 0 && !isPlainWords(text)
	return isUserAndPassword || isPadded || looksGenerated(text)
}

func isHexOnly(text string) bool { return spanOf(text, 0, classHex) == len(text) }
