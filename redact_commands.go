package main

// Secrets among a command's arguments, where only the program shows them for
// what they are: mysql -pX, but not mkdir -p X. redact_shell.go cuts text into
// commands and words, and an array of arguments is one command already.
// Flags with a secret's name, such as --password, are in redact_labels.go.

import (
	"slices"
	"strings"
)

// A program says where a command of these names takes a secret.
type program struct {
	names    string
	flags    string // whose value is a secret, joined to them or after them
	switches string // letters that take no value, and so may come first in a bundle such as -xw
	// joinedOnly programs prompt after a bare flag. What follows goes only if it looks like a password.
	joinedOnly bool
	// separators stand between a user and a password. If there are any, only a value that has one goes.
	separators string
	// after is a word that an operand follows. The operand that many words later is a secret.
	after map[string]int
}

var programs = []program{
	// Databases and queues
	{names: `mysql mysqldump mysqladmin mysqlimport mysqlcheck mysqlshow mysqlsh mysqlpump mysqlbinlog mysqlslap mysql_upgrade
		mariadb mariadb-dump mariadb-admin mariadb-check mariadb-import mycli mydumper myloader xtrabackup`,
		flags: "-p", switches: "vtsNBAfn", joinedOnly: true, after: map[string]int{"password": 1}},
	{names: `mongo mongosh mongodump mongorestore mongoexport mongoimport mongostat mongotop mongofiles cqlsh cypher-shell
		couchbase-cli cbq cbbackupmgr beeline hdbsql rabbitmqadmin influx rdesktop twine`, flags: "-p"},
	{names: "redis-cli valkey-cli keydb-cli redis-benchmark iredis", flags: "-a", switches: "cx", after: map[string]int{"auth": 1}},
	{names: "sqlcmd osql isql tsql bcp sqsh mssql-cli mosquitto_pub mosquitto_sub ipmitool zip unzip", flags: "-P", switches: "roqej"},
	{names: "vsql", flags: "-w"},
	{names: "db2", after: map[string]int{"using": 1}},
	{names: "rabbitmqctl", after: map[string]int{"add_user": 2, "change_password": 2, "authenticate_user": 2}},

	// Remote shells, directories and shares
	{names: "sshpass useradd usermod", flags: "-p", switches: "v"},
	{names: "ssh-keygen", flags: "-N -P", switches: "qpy"},
	{names: "ldapsearch ldapadd ldapmodify ldapdelete ldapwhoami ldapcompare ldapmodrdn dsconf dsidm", flags: "-w", switches: "xLZvc"},
	{names: "ldappasswd slappasswd", flags: "-w -s -a", switches: "xZv"},
	{names: "smbclient rpcclient smbcacls smbget samba-tool net winexe", flags: "-U --user", separators: "%", after: map[string]int{"user": 2}},
	{names: "xfreerdp xfreerdp3 wfreerdp", flags: "/p:"},
	{names: "lftp", flags: "-u", separators: ","},
	{names: "snmpwalk snmpget snmpset snmpbulkwalk", flags: "-c -A -X"},

	// HTTP, registries and clouds
	{names: "curl", flags: "-u -U", switches: "fsSLkviIOJgG#46nNqZ", separators: ":"},
	{names: "curl", flags: "-b", switches: "fsSLkviIOJgG#46nNqZ", separators: "="},
	{names: "http https xh", flags: "-a", separators: ":"},
	{names: "ab", flags: "-A -P", separators: ":"},
	{names: "skopeo podman buildah", flags: "--src-creds --dest-creds"},
	{names: "nuget dotnet choco", flags: "-k", joinedOnly: true},
	{names: "vercel doctl influx", flags: "-t", joinedOnly: true},
	{names: "az", flags: "-p", joinedOnly: true},
	{names: "cf", after: map[string]int{"auth": 2}},
	{names: "snyk", after: map[string]int{"auth": 1}},
	{names: "mc", after: map[string]int{"set": 4}},

	// Archives and key stores
	{names: "7z 7za 7zz rar unrar", flags: "-p", joinedOnly: true},
	{names: "openssl", flags: "-k -K"},
	{names: "security", flags: "-w -p -P"},
	{names: "wpa_passphrase", after: map[string]int{"wpa_passphrase": 2}},
	{names: "convertto-securestring", flags: "-String", after: map[string]int{"convertto-securestring": 1}},

	// These have rules of their own in findSecretArguments.
	{names: "htpasswd mosquitto_passwd sqlplus sql rman expdp impdp sqlldr"},
}

var programsByName = func() map[string][]*program {
	byName := map[string][]*program{}
	for i := range programs {
		for name := range strings.FieldsSeq(programs[i].names) {
			byName[name] = append(byName[name], &programs[i])
		}
	}
	return byName
}()

var (
	// fileCommands take no password and run no other program, so a program's name after one is a file's or a package's.
	fileCommands = newWordSet(`ls cd cp mv rm mkdir rmdir cat head tail touch chmod chown ln tar grep rg find apt apt-get
		brew systemctl service which man wc diff`)

	// otherCommands are known only so that a value ends before one.
	otherCommands = newWordSet(`sudo env export unset echo printf exit exec eval source sh bash zsh git gh make go cargo npm npx
		pnpm yarn node python python3 pip uv docker kubectl helm terraform aws gcloud ssh scp rsync wget psql sed awk jq tee
		xargs sort base64 kill dd shred sleep reboot shutdown chpasswd`)

	// settingVerbs are followed by a name and its value.
	settingVerbs = newWordSet(`set setx setenv config configure env arg #define put add`)

	// secretReaders take a secret on their standard input.
	secretReaders = newWordSet(`chpasswd passwd smbpasswd kinit cryptsetup vncpasswd htpasswd secret-tool encrypt_string login signin
		--with-token --with-api-key --passphrase-fd --password-fd`)
)

func isKnownProgram(name string) bool {
	return fileCommands[name] || otherCommands[name] || programsByName[name] != nil
}

// programName returns the name that a word such as /usr/bin/mysql or $(mysql.exe would run.
func programName(word string) string {
	if len(word) > scanWindow || strings.Contains(word, "://") {
		return ""
	}
	word = strings.TrimSuffix(word, ".exe")
	start := spanBefore(word, len(word), className)
	if start > 0 && !isOneOf(word, start-1, "/\\(`=") {
		return ""
	}
	return strings.ToLower(word[start:])
}

// A secretArgument is the part of a command's word that is a secret.
type secretArgument struct{ word, from, to int }

// A commandLine is the words of one command, without their quotes, and the secrets found among them.
type commandLine struct {
	words   []string
	secrets []secretArgument
}

// take notes word i as a secret from an offset on, unless it only names one.
func (c *commandLine) take(i, from int) {
	if i >= len(c.words) {
		return
	}
	word := c.words[i]
	to := len(word)
	if classAt(word, from) == classQuote && from+1 < to && word[to-1] == word[from] {
		from, to = from+1, to-1
	}
	secret := word[from:to]
	if secret != "" && !isReference(secret) && !isNoValue(secret) {
		c.secrets = append(c.secrets, secretArgument{i, from, to})
	}
}

// at returns word i, or nothing.
func (c *commandLine) at(i int) string {
	if i < 0 || i >= len(c.words) {
		return ""
	}
	return c.words[i]
}

func isFlag(word string) bool { return len(word) > 1 && word[0] == '-' }

// findSecretArguments reads the words in order. The program is the last one
// named, since sudo, docker exec, ssh and a sentence all put words before it.
func (c *commandLine) findSecretArguments() {
	var rules []*program
	var name string
	var loggingIn, setting, storing bool
	onFiles := fileCommands[c.at(0)]
	for i, word := range c.words {
		onFiles = onFiles && word != "-exec"
		isOption := isAnyOf(c.at(i-1), "-u", "-h", "-U", "-n", "--name", "--host", "--user", "--username")
		if rules == nil && strings.HasPrefix(word, "$") {
			word = strings.Trim(word, "${}") // $MYSQL runs mysql
		}
		isContainer := isAnyOf(c.at(i+1), "cp", "mkdir", "ls", "tar") // docker exec mysql cp -pr
		isOther := isOption || isContainer
		if next := programName(word); programsByName[next] != nil && !onFiles && !isOther {
			rules, name = programsByName[next], next
		} else if name == "sshpass" && (!isFlag(word) || len(c.secrets) > 0) {
			rules, name = nil, "" // ssh's own -p is a port
		}
		for _, rule := range rules {
			c.applyRule(rule, i)
		}
		c.findOwnOperand(name, i)
		if !onFiles {
			c.findInAnyCommand(i)
		}
		switch {
		case loggingIn:
			c.findInLogin(i)
		case storing:
			c.findInSecretStore(i)
		}
		if setting {
			c.findSetting(i)
		}
		if isAnyOf(word, "login", "unseal") && i > 0 && !onFiles {
			loggingIn = true
		}
		setting = setting || settingVerbs.has(word) || strings.HasSuffix(word, ":set")
		storing = storing || storesSecret(c.at(i-1), word)
	}
}

func (c *commandLine) applyRule(rule *program, i int) {
	word := c.words[i]
	if rule.after != nil && len(word) <= scanWindow {
		distance := rule.after[programName(word)]
		isTitle := classAt(word, 0)&classUpper != 0 && spanOf(word, 1, classLower) == len(word) // as in somebody's name
		operand := c.at(i + distance)
		isOperand := !isOneOf(operand, 0, "-/") && !statusWords.has(operand)
		if distance > 0 && isOperand && !isTitle {
			c.takeOperand(i, distance)
		}
	}
	for flag := range strings.FieldsSeq(rule.flags) {
		at, from := i, valueAfterFlag(word, flag, rule.switches)
		if from < 0 {
			continue
		}
		if from == len(word) {
			at, from = i+1, 0
		}
		value := c.at(at)[from:]
		isOtherWord := isFlag(value) || rule.joinedOnly
		if at > i && isOtherWord && !looksLikePassword(strings.ReplaceAll(value, "=", "-")) {
			continue
		}
		_, password, hasPassword := cutAny(value, rule.separators)
		isPorts := strings.Contains(value, ":") && isNumeric(value)
		isSecret := !isPorts
		if rule.separators != "" { // a key may also stand as the user, with no password
			isSecret = hasPassword && !isReference(strings.Trim(password, `"'`)) || looksGenerated(value)
		}
		if isSecret {
			c.take(at, from)
		}
	}
}

// takeOperand takes the word at that distance after word i. Of AUTH USER PASSWORD it takes the last.
func (c *commandLine) takeOperand(i, distance int) {
	if strings.EqualFold(c.words[i], "auth") && distance == 1 && i+3 == len(c.words) {
		distance++
	}
	c.take(i+distance, 0)
}

func cutAny(text, chars string) (before, after string, found bool) {
	if i := strings.IndexAny(text, chars); i >= 0 {
		return text[:i], text[i+1:], true
	}
	return text, "", false
}

// valueAfterFlag returns where in word the value of flag starts, which is its
// end if the value is the next word, or -1 if word is not that flag.
func valueAfterFlag(word, flag, switches string) int {
	if len(flag) > 2 || flag[0] != '-' {
		if word == flag || strings.HasSuffix(flag, ":") && strings.HasPrefix(word, flag) {
			return len(flag)
		}
		if strings.HasPrefix(word, flag) && isOneOf(word, len(flag), "=") {
			return len(flag) + 1
		}
		return -1
	}
	if !isFlag(word) {
		return -1
	}
	at := 1
	for isOneOf(word, at, switches) && word[at] != flag[1] {
		at++
	}
	if !isOneOf(word, at, flag[1:]) || longFlags[word[:spanOf(word, 0, classWord)]] {
		return -1
	}
	if isOneOf(word, at+1, "=") {
		at++
	}
	return at + 1
}

// longFlags have one dash, and are no -p or -k with a value joined to it.
var longFlags = newWordSet(`-password -port -path -precision -pretty -profile -key -keyout -keyform -keyalg -keyfile -keyopt -kdf -kfile`)

// findInAnyCommand takes word i where it looks like a generated password, and
// stands where one often does: after -p or a Windows user, or last in a setting.
func (c *commandLine) findInAnyCommand(i int) {
	word, before := c.words[i], c.at(i-1)
	if len(word) < 12 && !looksChosen(word) {
		return
	}
	if isFlag(word) {
		joined := word[len("-p"):]
		isPassword := classesIn(joined)&classUpper != 0 && looksLikePassword(joined) // and not -pkcs11engine
		if word[1] == 'p' && isPassword && !strings.ContainsAny(joined, "/=:") {
			c.take(i, len("-p"))
		}
		return
	}
	head := c.words[:min(i, 4)]
	isSetting := i == len(c.words)-1 && slices.ContainsFunc(head, func(word string) bool { return isAnyOf(word, "config", "mkpasswd") })
	isRedisRule := word[0] == '>' && slices.ContainsFunc(head, func(word string) bool { return strings.EqualFold(word, "setuser") })
	isFlagged := isAnyOf(before, "-p", "-P") || strings.HasPrefix(before, "/user:")
	if !isSetting && !isRedisRule && !isFlagged {
		return
	}
	password := word[spanBefore(word, len(word), classWord):]
	if looksChosen(word) {
		password = word
	}
	isMixed := classesIn(password)&classLetter == classLetter && !strings.Contains(word, "/")
	isNoDigest := isMixed || isSetting && strings.Contains(before, "auth")
	if looksOpaque(password) && isNoDigest && !idWords[lastWord(before)] {
		c.take(i, len(word)-len(password))
	}
}

// findOwnOperand knows the programs whose password has no flag and no fixed place.
func (c *commandLine) findOwnOperand(name string, i int) {
	word := c.words[i]
	switch name {
	case "htpasswd", "mosquitto_passwd": // with -b, the last word
		if isFlag(word) && !strings.HasPrefix(word, "--") && strings.Contains(word, "b") {
			c.take(c.lastOperand(i), 0)
		}
	case "sqlplus", "sql", "rman", "expdp", "impdp", "sqlldr": // user/password@database
		login, _, hasDatabase := strings.Cut(word, "@")
		user, password, _ := strings.Cut(login, "/")
		isLogin := hasDatabase || name != "sql" && !strings.ContainsAny(password, "./")
		hasPassword := password != "" && !isReference(password)
		if isLogin && user != "" && hasPassword {
			c.secrets = append(c.secrets, secretArgument{i, len(user) + 1, len(login)})
		}
	}
}

// lastOperand returns the last word, within a few after word i, before any redirection.
func (c *commandLine) lastOperand(i int) int {
	for limit := i + 8; i < limit && c.at(i+1) != "" && !isOneOf(c.at(i+1), 0, "<>"); {
		i++
	}
	return i
}

// loginRule holds for every program's login.
var loginRule = program{flags: "-p"}

// findInLogin judges word i after a login: docker login -p X, vault login X, or vault operator unseal X.
func (c *commandLine) findInLogin(i int) {
	word, before := c.words[i], c.at(i-1)
	if word == "-p" || isFlag(word) && !isPlainWords(strings.ReplaceAll(word, "=", " ")) {
		c.applyRule(&loginRule, i)
	}
	isShortOption := len(before) == 2 && !isAnyOf(before, "-t", "-k")
	isOption := isShortOption || describingWords[lastWord(before)] || isIDName(before)
	isArgument := isAnyOf(before, "login", "unseal") || isFlag(before) && !isOption
	isOther := isFlag(word) || isAddress(word) || strings.Contains(word, "=")
	isOldVaultToken := isUUID(word) && slices.Contains(c.words[:min(i, 4)], "vault")
	if isArgument && !isOther && (looksOpaque(word) || isOldVaultToken) {
		c.take(i, 0)
	}
}

// isAddress reports whether text is a URL, a mail address or a host's name.
func isAddress(text string) bool {
	if strings.Contains(text, "://") {
		return true
	}
	host, _, _ := cutAny(text, ":/")
	dot := strings.LastIndexByte(host, '.')
	return dot > 0 && len(host)-dot <= 9 && spanOf(host, dot+1, classLower) == len(host)
}

// findSetting takes the word after word i if that names a secret: npm config set _authToken X.
func (c *commandLine) findSetting(i int) {
	name, value := c.words[i], c.at(i+1)
	name = name[spanBefore(name, len(name), className):]
	isPair := strings.Contains(value, "=") && !looksGenerated(value)
	if isFlag(c.words[i]) || isFlag(value) || isPair {
		return
	}
	kind := classifyName(name)
	if kind < nameAmbiguous || kind == namePayload || !kind.hides(value) {
		return
	}
	// "set GITHUB_TOKEN first" is a sentence.
	isLast := c.at(i+2) == "" || isFlag(c.at(i+2))
	verb := c.at(i - 1)
	isConfigSet := strings.HasPrefix(strings.ToLower(c.at(i-2)), "config") && strings.EqualFold(verb, "set")
	isCommand := isConfigSet || isAnyOf(verb, "ENV", "setx", "#define")
	takesAnyWord := isCommand && isLast && !statusWords.has(value)
	isNear := settingVerbs.has(verb) || isFlag(verb) || isLast
	isPassword := looksLikePassword(value) && !isAddress(value) && !isAbsolutePath(value)
	if takesAnyWord || isNear && isPassword {
		c.take(i+1, 0)
	}
}

// storesSecret knows the two words of "secret set", "kv put" and their like.
func storesSecret(noun, verb string) bool {
	switch noun {
	case "secret", "secrets", "user-secrets", "kv":
		return isAnyOf(verb, "set", "put", "create", "add", "versions", "generic")
	case "secretsmanager":
		return verb == "create-secret" || verb == "put-secret-value"
	}
	return noun == "pass" && verb == "insert"
}

// findInSecretStore takes each value that a command which stores secrets is given, whatever its name.
func (c *commandLine) findInSecretStore(i int) {
	word, before := c.words[i], c.at(i-1)
	pair, isLiteral := strings.CutPrefix(word, "--from-literal=")
	isOperand := !isFlag(word) && (!isFlag(before) || before == "--from-literal")
	name, value, isPair := strings.Cut(pair, "=")
	isPassword := len(value) >= 12 && looksLikePassword(value) && !isAddress(value)
	isFact := describingWords[lastWord(name)] && !isPassword
	hasSecret := isPair && !hasAnyPrefix(value, "@", "-") && !isFact
	isLastValue := i == len(c.words)-1 && !storesSecret(c.at(i-2), before)
	switch {
	case before == "-b" || before == "--value":
		c.take(i, 0)
	case hasSecret && (isLiteral || isOperand):
		c.take(i, len(word)-len(value))
	case isOperand && isLastValue && looksOpaque(word):
		c.take(i, 0)
	}
}

// readsSecret reports whether the command takes a secret on its standard input.
func (c *commandLine) readsSecret() bool {
	if fileCommands[c.at(0)] {
		return false
	}
	for i, word := range c.words {
		before := c.at(i - 1)
		fromStdin := isFlag(before) && isAnyOf(word, "-", "stdin", "/dev/stdin")
		switch {
		case secretReaders[word], storesSecret(before, word), before == "env" && word == "add",
			before == "sudo" && isFlag(word) && strings.Contains(word, "S"),
			isFlag(word) && strings.Contains(word, "stdin") && classifyName(strings.Replace(word, "stdin", "", 1)) >= nameVague,
			fromStdin && (isPasswordName(before) || classifyName(strings.TrimSuffix(before, "-file")) >= nameAmbiguous):
			return true
		}
	}
	return false
}

// findPrinted takes the words that an echo or printf prints, if they pass the test.
func (c *commandLine) findPrinted(isSecret func(string) bool) {
	start := slices.IndexFunc(c.words, func(word string) bool {
		return isAnyOf(programName(word), "echo", "printf", "yes", "write-output")
	})
	for i := start + 1; start >= 0 && i < len(c.words); i++ {
		if isSecret(c.words[i]) {
			c.take(i, 0)
		}
	}
}

// isPrinted reports whether an argument of echo or printf is more than a flag, a format or an answer.
func isPrinted(word string) bool {
	isFormat := strings.Contains(word, "%s") && len(strings.Trim(word, `%s\n: `)) == 0
	return !isFormat && !isAnyOf(word, "y", "n", "yes", "no", "-n", "-e", "-ne", "-en")
}

// isBareSecret leaves NAME=value, JSON and URLs to their own rules.
func isBareSecret(word string) bool {
	hasParts := strings.ContainsAny(strings.TrimRight(word, "="), `="`) || strings.Contains(word, "://")
	hasVariable := strings.HasPrefix(word, "$") || strings.Contains(word, ":$")
	return !hasParts && !hasVariable && looksLikePassword(word)
}

// commandWords are those, besides the programs' names, that some rule for commands needs.
var commandWords = newWordSet(`login unseal echo printf yes write-output secret secrets user-secrets kv secretsmanager pass
	user setuser mkpasswd define`)

// mayHoldCommand dismisses most texts before they are cut into words.
func mayHoldCommand(text string) bool {
	for i := 0; i < len(text); i++ {
		end := spanOf(text, i, classWord)
		if hasAnyPrefix(text[i:end], "-p", "-P") {
			return true
		}
		if end-i > 1 && end-i <= 24 && !strings.HasPrefix(text[end:], "://") {
			word := strings.ToLower(text[i:end])
			if commandWords[word] || settingVerbs[word] || programsByName[word] != nil {
				return true
			}
		}
		i = end
	}
	return strings.Contains(text, "<<")
}
