package main

// What follows a secret's name and is no secret: an error message, a namespace,
// a search pattern, an image's tag or a setting. Each rule here lets text
// through, so it takes only what a secret is very unlikely to be.

import "strings"

var (
	// errorWords open an error message or a description that follows a secret's name.
	errorWords = newWordSet(`unbound parameter variable command field value readonly environment env input string
		expected expecting should may might will would could couldn doesn didn isn wasn won don needs requires
		operation resource request response authentication authorization authorisation access signature secret
		key token credentials length minimum maximum this that these your you it its please enter use using
		file directory open read write stat dial get post parse parsing invalid incomplete insufficient
		mandatory optional deprecated disabled found only at if when for to of in either neither does did
		has have had are were already still never nothing ensure extra syntax integer unary division
		exit exec line account user server no such password passwords secrets header inappropriate sorry contains exceeds matches leave return`)

	// errorCodes are the system's, for files and connections.
	errorCodes = newWordSet(`enoent eacces eperm eisdir enotdir erofs einval econnrefused econnreset econnaborted
		etimedout enotfound eai_again ehostunreach enetunreach epipe`)

	// actionWords end a scope or an event's name, as in secrets:read.
	actionWords = newWordSet(`read write get set list create update delete admin manage rotate refresh revoke issue`)
)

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
	case name == "PASS", wordEnds && (statusWords.has(word) || isAnyOf(word, "EOF", "unbound", "Sorry")):
		return true
	case isNumeric(word):
		isLineNumber := kind < nameSecret && strings.Contains(name, ".")          // token.go:12
		isStatusCode := len(word) == 3 && goesOn && wordBefore(text, start) != "" // fetch token: 401 Unauthorized
		return isLineNumber || isStatusCode
	case word == "" && classAt(text, at)&classWide != 0:
		return !isPasswordName(name) && classesIn(rest[:unquotedEnd(windowAt(rest, 0), 0)])&classDigit == 0
	case at > end+1 && (opensSentence(name, word, rest) || wordEnds && namesAnError(name, word, rest)):
		return true
	case !isPlainWords(word) || authSchemes.has(word) || isPasswordName(name):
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

// opensSentence reports whether word, between a secret's name and the rest,
// opens a message, as in "GITHUB_TOKEN: unbound variable". A token is never an
// ordinary word. A password may be, so there the word must be a known one.
func opensSentence(name, word, rest string) bool {
	if hasAnyPrefix(rest, "'t ", "'s ") {
		return errorWords.has(word)
	}
	isWord := len(word) <= 14 && spanOf(word, 1, classLower) == len(word) && isPlainWords(word)
	next, spaced := strings.CutPrefix(windowAt(rest, 0), " ")
	isQuotation := isOneOf(next, 0, "\"'/")
	next = next[:spanOf(next, 0, classAlnum)]
	goesOn := spaced && (isQuotation || isPlainWords(next))
	isScheme := authSchemes.has(word) && !statusWords.has(next) && !errorWords.has(next)
	if !isWord || !goesOn || isScheme {
		return false
	}
	isPhrase := hasAnySuffix(strings.ToLower(name), "phrase", "mnemonic", "authorization")
	if errorWords.has(word) {
		mayBePassword := isPasswordName(name) && next == "was"
		return !mayBePassword && (!isPhrase || statusWords.has(next))
	}
	isSubject := next == "was" || next == "is" // secret: swordfish was rejected
	mayBeWord := isPasswordName(name) || isPhrase
	return !mayBeWord && !isSubject && classesIn(next)&classLetter != 0
}

// namesAnError reports whether word, between a secret's name and the rest, is an
// error's class or code, or the package that it comes from: TypeError, ENOENT, x509.
func namesAnError(name, word, rest string) bool {
	isClass := hasAnySuffix(word, "Error", "Exception") && isPlainWords(word)
	isProtocol := isAnyOf(word, "HTTP", "JWT") && isOneOf(rest, 0, " ") && isPlainWords(rest[1:spanOf(windowAt(rest, 0), 1, classAlnum)])
	if isClass || isProtocol || errorCodes.has(word) {
		return true
	}
	next, isPrefix := strings.CutPrefix(windowAt(rest, 0), ": ")
	next = strings.TrimLeft(next, `"`)
	isName := isPlainWords(word) || authMethods[word] || strings.HasPrefix(word, "AADSTS")
	opensMessage := isPrefix && isPlainWords(next[:spanOf(next, 0, classAlnum)])
	return isName && opensMessage && !isPasswordName(name)
}

// isErrorCode knows invalid_grant and access_denied.
func isErrorCode(word string) bool {
	first, last, joined := strings.Cut(word, "_")
	isStatus := func(part string) bool { return len(part) > 5 && statusWords.has(part) }
	return joined && (isStatus(first) || isStatus(last))
}

// isImageTag reports whether the name text[start:end] and what follows its colon are like a/external-secrets:v0.9.1.
func isImageTag(text string, start, end int) bool {
	name, tag := text[start:end], windowAt(text, end+1)
	tag = tag[:unquotedEnd(tag, 0)]
	tag, _, _ = strings.Cut(tag, "@sha256:")
	isImage := isOneOf(text, start-1, "/") || strings.Contains(name, "-")
	isRelease := isVersion(tag) && strings.Contains(tag, ".") && isPlainWords(tag)
	return isImage && (isRelease || isAnyOf(tag, "latest", "main", "stable"))
}

// isPattern reports whether the name at start is what grep or sed looks for, so that no value follows at at.
func isPattern(text string, start, at int) bool {
	if isOneOf(text, start-1, "/^") && isOneOf(text, at, "/") {
		return classAt(text, at+2)&classAlnum == 0 || hasAnySuffix(text[:start], "'s/", `"s/`, " s/")
	}
	if text[at-1] != ' ' {
		next := spanOf(text, at+1, classWord)
		isAlternative := isOneOf(text, at, "|") && isOneOf(text, next, ":=") && isSecretName(text[at+1:next])
		return isAlternative || hasAnyPrefix(text[at:], ".*/", ".*|", ".*$", ".*#")
	}
	if hasAnyPrefix(text[at:], "-e ", ". ") {
		return true
	}
	if isOneOf(text, start-1, "^") {
		start--
	}
	for range 4 {
		word := nameBefore(text, start)
		if !strings.HasPrefix(word, "-") {
			return word == "grep" || word == "egrep" || word == "rg"
		}
		start -= len(word) + 1
	}
	return false
}

// isOption knows what programs set under a secret's name, and is never one: fetch's
// credentials: "include", a workflow's id-token: write, protobuf's string token = 2;
// and the version of a package such as jsonwebtoken.
func isOption(text string, start, end, at int) bool {
	head := strings.TrimLeft(windowAt(text, at), `"'`)
	word := head[:unquotedEnd(head, 0)]
	switch text[start:end] {
	case "credentials":
		if isAnyOf(word, "include", "same-origin", "omit") {
			return true
		}
	case "id-token":
		return actionWords[word]
	case "secrets":
		return word == "inherit"
	}
	version := strings.TrimLeft(word, "^~>=")
	if strings.Count(version, ".") == 2 && len(version) <= 10 && isNumeric(version) {
		return !isPasswordName(text[start:end])
	}
	isFieldNumber := len(word) <= 3 && isNumeric(word) && hasAnyPrefix(head[len(word):], ";", " [")
	return isFieldNumber && isAnyOf(wordBefore(text, start), "string", "bytes")
}
