package main

// What a key, header, flag or variable name says about its value. A name is
// read as words, so that X-Api-Key, apiKey and API_KEY are the same name. As in
// English, the last word says what the thing is: a refresh_token is a token,
// and a token_type is a type.

import (
	"maps"
	"slices"
	"strings"
)

// A nameKind is how strongly a name suggests a secret, weakest first.
type nameKind uint8

const (
	namePlain     nameKind = iota
	nameVague              // key, code: a secret if the value looks generated
	nameCounted            // tokens: a secret unless it is a number
	nameAmbiguous          // pwd, pass, auth: a secret unless it is a path, a count or a known word
	nameLikely             // GITHUB_TOKEN_WORK: a secret unless it is words, a number or a time
	namePayload            // body, headers: may hold anything
	nameSecret
)

type wordSet map[string]bool

func newWordSet(words string) wordSet {
	set := wordSet{}
	for word := range strings.FieldsSeq(words) {
		set[word] = true
	}
	return set
}

// secretEndings mean a secret even at the end of a longer word, as in PGPASSWORD.
var secretEndings = strings.Fields(`token secret secrets password passwords passwd passphrase passcode
	credential credentials cookie cookies apikey apikeys accesskey secretkey privatekey privkey authkey
	signingkey masterkey encryptionkey licensekey sessionkey accountkey appkey authorization sessid jsessionid`)

// headWords are the other words that can make a name a secret's.
var headWords = func() map[string]nameKind {
	kinds := map[string]nameKind{}
	for kind, words := range map[nameKind]string{
		nameSecret: `pat jwt bearer creds cred otp totp psk pw mnemonic cvv cvc csrf xsrf authorisation
			keypair cookiejar clientassertion codeverifier samlresponse dbpass`,
		namePayload:   `body bodies payload payloads headers requestbody responsebody rawbody postdata formdata`,
		nameAmbiguous: `pwd pass auth pin`,
		nameCounted:   `tokens`,
		namePlain:     `data`,
		nameVague:     `key keys code codes session sid sig signature verifier assertion phrase seed hmac`,
	} {
		for word := range strings.FieldsSeq(words) {
			kinds[word] = kind
		}
	}
	return kinds
}()

var (
	// secretPairs are secrets though their last word alone is not.
	secretPairs = newWordSet(`auth.code authorization.code oauth.code device.code access.code mfa.code otp.code
		fa.code security.code verification.code recovery.code recovery.codes backup.code backup.codes pass.code
		code.verifier pkce.verifier oauth.verifier client.assertion saml.assertion pass.phrase seed.phrase
		recovery.phrase amz.signature goog.signature oauth.signature access.signature connect.sid pin.code`)

	// secretKeyKinds make "keys" and "tokens" secrets, and "key" one in a sentence.
	secretKeyKinds = newWordSet(`api secret private access refresh auth oauth bearer signing encryption master
		license session account client subscription ssh deploy`)

	// plainKeyKinds are keys that open nothing.
	plainKeyKinds = newWordSet(`public pub publishable verifier verification host primary foreign sort partition
		range row unique composite index cache idempotency dedup dedupe lookup object s bucket file map
		dict hash routing shard group issue project ticket parent config setting settings flag feature label
		tag metadata message translation n locale field column record item entry resource state lock queue
		trace correlation event metric short hot duplicate missing unknown invalid registry redis by start next`)

	// plainTokenKinds are a language model's or a parser's tokens.
	plainTokenKinds = newWordSet(`max min total input output prompt completion reasoning thinking cached budget
		first per eos bos pad unk stop unexpected`)

	// plainPassKinds are passes over something.
	plainPassKinds = newWordSet(`first second last single multi render compiler test tests check checks`)

	// plainFlagWords open a name that only says whether there is a secret.
	plainFlagWords = newWordSet(`no has is num needs requires skip`)

	// formWords follow a name without changing what it holds, as in private_key_pem.
	formWords = newWordSet(`value values val text string str json raw data content contents plain plaintext b base
		hex pem der enc encoded encrypted hashed header preview snippet excerpt old new current previous confirm
		confirmation answer prod production staging dev test live v`)

	// describingWords follow a secret's name to say something about it.
	describingWords = newWordSet(`type types kind id ids name names file files filename path dir directory url uri
		endpoint host server domain count counts length len size bytes limit limits usage budget cost at in on
		ttl expiry expires expiration lifetime age time timeout ms seconds date status state error errors reason
		result source env var variable ref arn version scope scopes format method mode scheme policy provider
		issuer audience subject owner user username email field fields label helper store manager backend sock
		socket stdin command cmd flow alg algorithm location present index details rate description`)

	digestWords = newWordSet(`hash digest sha md checksum fingerprint`)

	// idWords end the name of a value that may look random and be no secret.
	idWords = newWordSet(`id ids uuid guid did dids cid etag integrity commit revision cursor trace traceparent
		requestid traceid pubkey publickey`)

	// statusWords stand where a secret might, and say what became of it.
	statusWords = newWordSet(`true false null nil none yes no not ok set unset empty missing required invalid
		expired revoked denied failed error unknown unexpected unable cannot could can must is was has the a an
		bad malformed unauthorized forbidden incorrect wrong too undefined illegal unsupported rejected
		mismatch permission connection context timeout timed does flag option argument or and`)

	// actionWords end a scope or an event's name, as in secrets:read.
	actionWords = newWordSet(`read write get set list create update delete admin manage rotate refresh revoke issue`)

	// bearerWords follow "Bearer" in a sentence.
	bearerWords = newWordSet(`token tokens auth authentication authorization scheme header prefix credential credentials`)

	authSchemes = newWordSet(`bearer basic pop dpop token bot apikey api-key key ssws negotiate ntlm splunk digest oauth
 aws4-hmac-sha256`)
	authMethods = newWordSet(`oauth2 oidc saml sso pkce api_key password jwt mtls anonymous success failure`)
)

// knownWords groups the words that matter by their last three letters, so that
// most names are dismissed in one pass over their bytes.
var knownWords = func() *wordsByEnding {
	index := &wordsByEnding{groups: make([][]string, 1)}
	for _, word := range slices.AppendSeq(slices.Clone(secretEndings), maps.Keys(headWords)) {
		var last uint
		for i := range len(word) {
			last = pushLetter(last, word[i])
		}
		if index.slots[last] == 0 {
			// Any letter may come before a word of two.
			for each := last; each < 1<<15; each += 1 << (5 * min(len(word), 3)) {
				index.slots[each] = uint8(len(index.groups))
			}
			index.groups = append(index.groups, nil)
		}
		index.groups[index.slots[last]] = append(index.groups[index.slots[last]], word)
	}
	return index
}()

type wordsByEnding struct {
	slots  [1 << 15]uint8
	groups [][]string // slot 0 is empty
}

// endIn reports whether text, whose last letters are given, ends in one of the words.
func (index *wordsByEnding) endIn(text string, last uint) bool {
	for _, word := range index.groups[index.slots[last]] {
		if len(text) >= len(word) && strings.EqualFold(text[len(text)-len(word):], word) {
			return true
		}
	}
	return false
}

// mayNameSecret is false for most names that classifyName would find plain.
func mayNameSecret(name string) bool {
	var last uint
	for i := range len(name) {
		c := name[i]
		if byteClasses[c]&classLower == 0 && (c == '%' || knownWords.slots[last] != 0 && knownWords.endIn(name[:i], last)) {
			return true
		}
		last = pushLetter(last, c)
	}
	return knownWords.slots[last] != 0 && knownWords.endIn(name, last)
}

// pushLetter keeps the last three letters, in either case, at five bits each.
func pushLetter(last uint, c byte) uint { return (last<<5 | uint(c&31)) & (1<<15 - 1) }

// nameWords holds the last words of a name in lower case, the last one first.
// Digits separate words and are dropped, and so is a leading "meta".
type nameWords struct {
	letters [96]byte
	ends    [9]uint8
	count   int
}

func (w *nameWords) read(name string) {
	for strings.HasPrefix(name, "meta_") {
		name = name[len("meta_"):]
	}
	size := 0
	for end := len(name); end > 0 && w.count < len(w.ends)-1; {
		start := end
		for start > 0 && byteClasses[name[start-1]]&classLower != 0 {
			start--
		}
		lower := end - start
		for start > 0 && byteClasses[name[start-1]]&classUpper != 0 {
			// One capital opens a word; several are one, with a plural's s (IDs).
			if start--; lower > 1 || lower == 1 && name[end-1] != 's' {
				break
			}
		}
		if start == end {
			end--
			continue
		}
		word := name[max(start, end-24):end]
		if size+len(word) > len(w.letters) {
			return
		}
		for i := range len(word) {
			w.letters[size+i] = word[i] | 0x20
		}
		size += len(word)
		w.count++
		w.ends[w.count] = uint8(size)
		end = start
	}
}

// at returns the i'th word from the end, or nothing.
func (w *nameWords) at(i int) []byte {
	if i >= w.count {
		return nil
	}
	return w.letters[w.ends[i]:w.ends[i+1]]
}

// kindAt judges the name as if its i'th word from the end were its last.
func (w *nameWords) kindAt(i int) nameKind {
	word, before := w.at(i), w.at(i+1)
	kind, known := headWords[string(word)]
	var buf [64]byte
	switch {
	case string(word) == "token" || kind == nameCounted:
		if plainTokenKinds[string(before)] {
			return nameVague
		}
		if kind != nameCounted || secretKeyKinds[string(before)] {
			return nameSecret
		}
	case string(word) == "key" && before != nil && !plainKeyKinds[string(before)],
		string(word) == "keys" && secretKeyKinds[string(before)],
		string(word) == "word" && string(before) == "pass":
		return nameSecret
	case string(word) == "data" && (string(before) == "post" || string(before) == "form"):
		return namePayload
	case kind == nameAmbiguous && before != nil && string(word) != "pin" && !plainPassKinds[string(before)]:
		return nameSecret
	case kind == nameVague && before != nil:
		if secretPairs[string(append(append(append(buf[:0], before...), '.'), word...))] {
			return nameSecret
		}
		if string(word) != "session" && string(word) != "signature" {
			return namePlain
		}
	case !known:
		if slices.ContainsFunc(secretEndings, func(ending string) bool {
			return len(word) >= len(ending) && string(word[len(word)-len(ending):]) == ending
		}) {
			return nameSecret
		}
	}
	return kind
}

func classifyName(name string) nameKind {
	if !mayNameSecret(name) {
		return namePlain
	}
	for layer := 0; layer < maxEscapeLayers && strings.Contains(name, "%"); layer++ {
		name, _ = unescapeText(name)
	}
	var words nameWords
	words.read(name)
	ceiling := nameSecret
	for i := range words.count {
		kind := words.kindAt(i)
		switch word := words.at(i); {
		case kind >= nameAmbiguous && kind != namePayload && words.count > i+1 && plainFlagWords[string(words.at(words.count-1))]:
			return nameVague
		case kind == nameSecret || kind != namePlain && ceiling == nameSecret && !digestWords[string(words.at(0))]:
			if kind == nameAmbiguous && i > 0 {
				return nameSecret
			}
			return min(kind, ceiling)
		case describingWords[string(word)] || string(word) == "code":
			return namePlain
		case !formWords[string(word)] && !digestWords[string(word)]:
			ceiling = nameLikely
		}
	}
	return namePlain
}

// isSecretName reports whether a key, header, flag or environment variable
// name means a secret, however it is spelled.
func isSecretName(name string) bool {
	return spanOf(name, 0, className|classSpace) == len(name) && classifyName(name) >= nameLikely
}

// isIDName reports whether name is that of an id, a digest or a public key.
func isIDName(name string) bool {
	var words nameWords
	words.read(name[max(0, len(name)-48):]) // asked once for each item of an array
	last, before := words.at(0), words.at(1)
	return idWords[string(last)] || digestWords[string(last)] ||
		string(last) == "key" && (string(before) == "public" || string(before) == "idempotency")
}

// hides reports whether a string or number must go whole under a name of this kind.
func (kind nameKind) hides(text string) bool {
	if text == "" || text == redacted {
		return false
	}
	switch kind {
	case namePlain:
		return false
	case nameVague:
		return looksGenerated(text)
	case nameCounted:
		return !isNumeric(text)
	case nameAmbiguous:
		return !isAbsolutePath(text) && !(len(text) < 4 && isNumeric(text)) &&
			!statusWords.has(text) && !authSchemes.has(text) && !authMethods.has(text)
	case nameLikely:
		return !isNumeric(text) && !isPlainWords(text)
	}
	return true
}

func isAbsolutePath(text string) bool {
	return text[0] == '/' || strings.HasPrefix(text, "~/") || strings.HasPrefix(text[1:], `:\`)
}

// has looks word up in any letter case.
func (set wordSet) has(word string) bool {
	var lower [24]byte
	if len(word) > len(lower) {
		return false
	}
	for i := range len(word) {
		if lower[i] = word[i]; byteClasses[word[i]]&classUpper != 0 {
			lower[i] |= 0x20
		}
	}
	return set[string(lower[:len(word)])]
}

// isNumeric reports whether text is a number, a date or a time.
func isNumeric(text string) bool {
	return len(text) <= 35 && strings.Trim(text, "0123456789.,:+-eETZ ") == "" && strings.ContainsAny(text, "0123456789")
}

// flagKind is the kind of name that a command-line flag is for its argument.
func flagKind(flag, argument string) nameKind {
	switch flag {
	case "-u", "-U", "--user", "--proxy-user":
		// curl's user:password, and not a container's uid:gid.
		user, password, found := strings.Cut(argument, ":")
		if found && user != password && !isNumeric(argument) && !strings.HasPrefix(password, "//") && !isAbsolutePath(argument) {
			return nameSecret
		}
		return namePlain
	}
	if spanOf(flag, 0, className) < len(flag) {
		return namePlain
	}
	return classifyName(flag)
}
