package main

// The files that keys are read from: a project's .env and its like, and the
// logins that tools save in the home. They are read as people and tools write
// them, and one that cannot be read is reported and passed over.

import (
	"cmp"
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"runtime"
	"slices"
	"strings"
	"unicode/utf8"
)

const maxKeyFileBytes = 1 << 20

// A savedKey is a key from a file, under the name that entries give it.
type savedKey struct{ name, value string }

type keyFile struct {
	path  string
	parse func(text string) ([]savedKey, error)
}

// runKeys are the keys that a run has from files.
type runKeys struct {
	keys     []savedKey
	warnings []string // about --keys
	problems []string // about the usual files
	// places are the files of --keys, and the folders whose usual files were read.
	// A run inside this one records its calls alone, so it reads them too.
	places []string
}

// keyPlacesVariable holds a run's places, one on a line.
const keyPlacesVariable = "AUTHSOME_RUN_KEY_PATHS"

func readRunKeys(env environment, named []string, usualFiles bool) (r runKeys) {
	r.keys, r.warnings = readNamedKeyFiles(named, true)
	for _, path := range named {
		path, _ = filepath.Abs(path)
		r.places = append(r.places, path)
	}
	if usualFiles {
		folder, _ := os.Getwd()
		keys, problems := readKeyFiles(folder, env)
		r.keys, r.problems, r.places = append(r.keys, keys...), problems, append(r.places, folder)
	}
	for place := range strings.SplitSeq(env.get(keyPlacesVariable), "\n") {
		if place != "" && !slices.Contains(r.places, place) {
			r.readOuterPlace(place, usualFiles)
		}
	}
	return r
}

func (r *runKeys) readOuterPlace(place string, usualFiles bool) {
	var keys []savedKey
	var problems []string
	if info, err := os.Stat(place); err != nil || !info.IsDir() {
		keys, problems = readNamedKeyFiles([]string{place}, false) // the outer run has emptied a pipe
		for _, problem := range problems {
			r.warnings = append(r.warnings, problem+" (given to the outer run's --keys)")
		}
	} else if usualFiles {
		keys, problems = readKeyFiles(place, nil)
		r.problems = append(r.problems, problems...)
	}
	r.keys, r.places = append(r.keys, keys...), append(r.places, place)
}

// readKeyFiles returns the keys in the files that a command in this folder can
// be expected to use, and a sentence for each file that could not be read.
func readKeyFiles(folder string, env environment) (keys []savedKey, problems []string) {
	for _, file := range slices.Concat(projectKeyFiles(folder), loginFiles(env)) {
		found, err := file.read(false)
		keys = append(keys, slices.DeleteFunc(found, func(key savedKey) bool { return isWeakKey(key.value) })...)
		absent := errors.Is(err, fs.ErrNotExist) || err == errFolder // a Python environment may be named .env
		if err != nil && !absent {
			problems = append(problems, file.problem(err))
		}
	}
	return keys, problems
}

// readNamedKeyFiles reads the files of --keys, in which every variable is a key.
func readNamedKeyFiles(paths []string, pipes bool) (keys []savedKey, problems []string) {
	for _, path := range paths {
		file := keyFile{path, parseKeyList}
		found, err := file.read(pipes)
		if err != nil {
			problems = append(problems, file.problem(err))
		}
		var weak []string
		for _, key := range found {
			searched := func(other savedKey) bool { return other.name == key.name && !isWeakKey(other.value) }
			if !slices.ContainsFunc(found, searched) {
				weak = withName(weak, key.name)
			}
		}
		if weak != nil {
			problems = append(problems, fmt.Sprintf("%s in %s: too short or too plain to search bodies for", strings.Join(weak, ", "), path))
		}
		keys = append(keys, found...)
	}
	return keys, problems
}

var (
	errFolder    = errors.New("it is a folder")
	errLargeFile = errors.New("it is larger than 1 MiB")
)

// read opens a pipe only if told to: a password manager's would wait, or ask the user.
func (file keyFile) read(pipes bool) ([]savedKey, error) {
	info, err := os.Stat(file.path)
	switch {
	case err != nil:
		return nil, err
	case info.IsDir():
		return nil, errFolder
	case info.Mode()&fs.ModeCharDevice != 0 && file.path == os.DevNull: // how a tool is told to read none
		return nil, nil
	case pipes && info.Mode()&fs.ModeNamedPipe != 0:
	case !info.Mode().IsRegular():
		return nil, errors.New("it is not a regular file")
	case info.Size() > maxKeyFileBytes:
		return nil, errLargeFile
	}
	f, err := os.Open(file.path)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	limited := &io.LimitedReader{R: f, N: maxKeyFileBytes + 1}
	text, err := io.ReadAll(decodeText(limited))
	if err != nil {
		return nil, err
	}
	if limited.N == 0 {
		return nil, errLargeFile
	}
	return file.parse(typedText.Replace(string(text)))
}

// typedText evens out line ends, and drops the marks that joining files leaves inside one.
var typedText = strings.NewReplacer("\r\n", "\n", "\r", "\n", byteOrderMark, "", "\x1a", "")

func (file keyFile) problem(err error) string {
	if pathErr, ok := errors.AsType[*fs.PathError](err); ok {
		err = pathErr.Err
	}
	return fmt.Sprintf("the keys in %s: %v", file.path, err)
}

func isFile(path string) bool {
	info, err := os.Stat(path)
	return err == nil && info.Mode().IsRegular()
}

var (
	envFileName     = regexp.MustCompile(`^(\.env([._-].*)?|.+\.env|\.envrc|\.dev\.vars)$`)
	exampleFileName = regexp.MustCompile(`(?i)(^|[._-])(examples?|samples?|template|tpl|dist|schema)([._-]|$)`)
)

func projectKeyFiles(folder string) (files []keyFile) {
	for _, folder := range foldersUpToRepository(folder) {
		entries, _ := os.ReadDir(folder)
		for _, entry := range entries {
			path := filepath.Join(folder, entry.Name())
			switch name := entry.Name(); {
			case name == ".mcp.json":
				files = append(files, keyFile{path, parseMCPConfig})
			case name == ".npmrc":
				files = append(files, keyFile{path, parseNPMConfig})
			case envFileName.MatchString(name) && !exampleFileName.MatchString(name):
				files = append(files, keyFile{path, parseEnvFile})
			}
		}
	}
	return files
}

// foldersUpToRepository returns only the folder itself if it is in no repository.
func foldersUpToRepository(folder string) []string {
	var folders []string
	for at := folder; ; at = filepath.Dir(at) {
		folders = append(folders, at)
		if _, err := os.Lstat(filepath.Join(at, ".git")); err == nil {
			return folders
		}
		if at == filepath.Dir(at) {
			return folders[:1]
		}
	}
}

// loginFiles looks where each tool does.
func loginFiles(env environment) (files []keyFile) {
	// under gives no path if there is no folder, where Join would give a relative one.
	under := func(folder string, names ...string) string {
		if folder == "" {
			return ""
		}
		return filepath.Join(folder, filepath.Join(names...))
	}
	user, netrc, windowsGH := env.get("HOME"), ".netrc", ""
	if runtime.GOOS == "windows" {
		user, windowsGH = env.get("USERPROFILE"), under(env.get("AppData"), "GitHub CLI")
		if !isFile(under(user, netrc)) {
			netrc = "_netrc"
		}
	}
	config := cmp.Or(env.get("XDG_CONFIG_HOME"), under(user, ".config"))
	gh := cmp.Or(env.get("GH_CONFIG_DIR"), under(env.get("XDG_CONFIG_HOME"), "gh"), windowsGH, under(config, "gh"))
	for _, file := range []keyFile{
		{under(gh, "hosts.yml"), parseGHHosts},
		{cmp.Or(env.get("npm_config_userconfig"), env.get("NPM_CONFIG_USERCONFIG"), under(user, ".npmrc")), parseNPMConfig},
		{env.get("NETRC"), parseNetrc},
		{under(user, netrc), parseNetrc}, // git reads this one whatever NETRC says
		{under(user, ".git-credentials"), parseGitCredentials},
		{under(config, "git", "credentials"), parseGitCredentials},
		{cmp.Or(env.get("AWS_SHARED_CREDENTIALS_FILE"), under(user, ".aws", "credentials")), parseAWSCredentials},
		{under(cmp.Or(env.get("CLAUDE_CONFIG_DIR"), under(user, ".claude")), ".credentials.json"), loginParser("claude:login")},
		{under(cmp.Or(env.get("CODEX_HOME"), under(user, ".codex")), "auth.json"), loginParser("codex:login")},
	} {
		if rest, found := strings.CutPrefix(file.path, "~/"); found {
			file.path = under(user, rest)
		}
		if file.path != "" {
			files = append(files, file)
		}
	}
	return files
}

var assignment = regexp.MustCompile(`^[\s\p{Zs}]*(?:(?:export|set|declare -x)\s+|\$env:)?([A-Za-z_][\w.-]*)[\s\p{Zs}]*(?:=|:\s)[\t\p{Zs}]*`)

// shellPair has no = inside a bare value, which sets it apart from a connection string.
const shellPair = `(\w+)=("[^"]*"|'[^']*'|[^\s;"'=]+=*)`

var (
	shellAssignment = regexp.MustCompile(shellPair)
	// Several on one line: export A=1 B=2
	shellAssignments  = regexp.MustCompile(`^\s*((?:export\s+)?` + shellPair + `(?:;?\s+(?:export\s+)?` + shellPair + `)+);?\s*(?:\s#.*)?$`)
	commentedVariable = regexp.MustCompile(`(?m)^[\t ]*#+[\t ]*((?:export )?\w+ *=.*)`)
	defaultValue      = regexp.MustCompile(`\$\{\w+:?[-=]["']?([^}"']*)["']?\}`)
)

// withDefaults reads ${NAME:-value} as the value, which is what the file holds.
func withDefaults(text string) string { return defaultValue.ReplaceAllString(text, "$1") }

// parseAssignments reads NAME=value lines. The tools that read such files
// differ over escapes and comments, and the file itself may be sent, so a
// variable is returned once for each way in which its value can be read.
func parseAssignments(text string) (variables []savedKey) {
	for text != "" {
		line, next, _ := strings.Cut(text, "\n")
		found, several := assignment.FindStringSubmatch(line), shellAssignments.FindStringSubmatch(line)
		switch {
		case several != nil:
			for _, one := range shellAssignment.FindAllStringSubmatch(several[1], -1) {
				variables = append(variables, savedKey{one[1], withDefaults(strings.Trim(one[2], `"'`))})
			}
		case found != nil:
			var readings []string
			readings, next = readAssignedValue(text[len(found[0]):])
			for _, value := range slices.Compact(readings) {
				variables = append(variables, savedKey{found[1], withDefaults(strings.TrimSpace(value))})
			}
		}
		text = next
	}
	return variables
}

var (
	// A quoted value may span lines. Only a comment may follow it.
	quotedValue     = regexp.MustCompile(`^("(?:[^"\\]|\\(?s:.))*"|'[^']*'|` + "`[^`]*`" + `|“[^”\n]*”|‘[^’\n]*’)[\t\p{Zs};,]*(?:#.*)?(?:\n|$)`)
	trailingComment = regexp.MustCompile(`[\s\p{Zs}]#.*`)
	quotedEscapes   = strings.NewReplacer(`\n`, "\n", `\r`, "\r", `\t`, "\t", `\"`, `"`, `\\`, `\`, `\$`, `$`, "\\`", "`")
)

// readAssignedValue reads the value that text starts with, and returns the lines after it.
func readAssignedValue(text string) (readings []string, rest string) {
	if found := quotedValue.FindStringSubmatch(text); found != nil {
		quoted := found[1]
		_, quoteBytes := utf8.DecodeRuneInString(quoted)
		inner := quoted[quoteBytes : len(quoted)-quoteBytes]
		// A quote that was left open can seem to end on a later line.
		if !swallowsAssignment(inner) {
			return []string{inner, quotedEscapes.Replace(inner)}, text[len(found[0]):]
		}
	}
	line, rest, _ := strings.Cut(text, "\n")
	value := strings.Trim(strings.TrimSpace(trailingComment.ReplaceAllString(" "+line, "")), `"'`)
	beforeHash, _, _ := strings.Cut(value, "#")
	return []string{value, strings.TrimSuffix(beforeHash, ";")}, rest
}

var laterAssignment = regexp.MustCompile(`\n(export )?[A-Z]+_[A-Z0-9_]+=`)

func swallowsAssignment(value string) bool { return laterAssignment.MatchString(value) }

// keysOfSavedVariable also takes what the redactor knows for a key, whatever the
// name. The environment is full of ids that would pass for one, but these files are not.
func keysOfSavedVariable(name, value string) (keys []savedKey) {
	values := keysOfVariable(name, value)
	if masked, _ := redactText(value); masked == redacted {
		values = append(values, value)
	}
	for _, part := range redactedParts(value) {
		values = append(values, opaqueParts(part)...)
	}
	for _, value := range values {
		keys = append(keys, savedKey{name, value})
	}
	return keys
}

func parseEnvFile(text string) (keys []savedKey, _ error) {
	for _, variable := range parseAssignments(text) {
		keys = append(keys, keysOfSavedVariable(variable.name, variable.value)...)
	}
	// A key that is commented out may still work, and goes wherever the file goes.
	for _, comment := range commentedVariable.FindAllStringSubmatch(text, -1) {
		for _, variable := range parseAssignments(comment[1]) {
			if !isPlainWords(variable.value) {
				keys = append(keys, keysOfSavedVariable(variable.name, variable.value)...)
			}
		}
	}
	return keys, nil
}

func parseKeyList(text string) ([]savedKey, error) {
	variables := parseAssignments(text)
	if variables == nil {
		return nil, errors.New("it has no NAME=value line")
	}
	inside, _ := parseEnvFile(text)
	for _, variable := range variables {
		for _, part := range opaqueParts(variable.value) {
			inside = append(inside, savedKey{variable.name, part})
		}
	}
	return append(variables, inside...), nil
}

// parseKeyJSON is strict, as the tools that own these files are.
func parseKeyJSON(text string) (value, error) {
	if strings.TrimSpace(text) == "" {
		return value{}, nil
	}
	return parseJSON(strings.ToValidUTF8(text, "\ufffd"))
}

func parseMCPConfig(text string) (keys []savedKey, _ error) {
	config, err := parseKeyJSON(text)
	// Each tool has its own name for the list of servers, or lists them at the top.
	for _, server := range slices.Concat(config.get("mcpServers").items, config.get("servers").items, config.items) {
		for _, variable := range server.get("env").items {
			keys = append(keys, keysOfSavedVariable(variable.name, withDefaults(variable.text))...)
		}
		for _, key := range mcpServerKeys(server.value) {
			keys = append(keys, savedKey{"mcp:" + server.name, key.value})
		}
	}
	return keys, err
}

// mcpServerKeys returns the keys in a server's URL, headers, command and arguments.
func mcpServerKeys(server value) []savedKey {
	keys := keysOfSavedVariable("", withDefaults(server.get("url").text))
	keys = append(keys, keysOfSavedVariable("", server.get("command").text)...)
	var headers headerFields
	for _, header := range server.get("headers").items {
		headers = append(headers, headerField{header.name, withDefaults(header.text)})
	}
	for _, c := range credentialsOf(server.get("url").text, headers) {
		for _, secret := range c.secrets {
			keys = append(keys, savedKey{value: secret})
		}
	}
	var flag string // the argument before, if it is one
	for _, arg := range server.get("args").items {
		name, text := flag, withDefaults(arg.text)
		flag = ""
		if found := namedArgument.FindStringSubmatch(text); found != nil && !isSecretName(name) {
			name, text = found[1], found[2]
		} else if strings.HasPrefix(text, "-") {
			flag = text
			continue
		}
		keys = append(keys, keysOfSavedVariable(name, text)...)
	}
	return keys
}

var namedArgument = regexp.MustCompile(`^([\w-]+)=([^=].*)`)

// loginParser gives one name to every secret in a JSON file, at any depth.
func loginParser(name string) func(string) ([]savedKey, error) {
	return func(text string) (keys []savedKey, _ error) {
		login, err := parseKeyJSON(text)
		for pending := slices.Clone(login.items); len(pending) > 0; pending = pending[1:] {
			m := pending[0]
			pending = append(pending, m.items...)
			if m.kind == jsonString && isSecretName(m.name) {
				keys = append(keys, savedKey{name, m.text})
			}
		}
		return keys, err
	}
}

// hostKey names a key for the tool that saved it and the host that it is for.
func hostKey(tool, address, value string) savedKey {
	host, _, _ := strings.Cut(address, "/")
	if at, ok := parseEndpoint(percentDecode(host, nil), 0); ok {
		host = at.host
	}
	return savedKey{tool + ":" + host, value}
}

// settingValue strips what surrounds a value in YAML or an INI file.
func settingValue(text string) string {
	for _, comment := range []string{" #", " ;", "\t#", "\t;"} {
		text, _, _ = strings.Cut(text, comment)
	}
	return strings.Trim(strings.TrimSpace(text), `"'`)
}

// parseGHHosts reads the YAML that gh writes: a host at the margin, and below
// it an oauth_token for each of its accounts.
func parseGHHosts(text string) (keys []savedKey, _ error) {
	var host string
	for line := range strings.Lines(text) {
		setting := settingValue(" " + line)
		if token, found := strings.CutPrefix(setting, "oauth_token:"); found {
			keys = append(keys, hostKey("gh", host, settingValue(token)))
		} else if strings.HasSuffix(setting, ":") && line[0] > ' ' {
			host = settingValue(strings.TrimSuffix(setting, ":"))
		}
	}
	return keys, nil
}

var npmSetting = regexp.MustCompile(`(?m)^[\t ]*"?(?://(\S+):)?(_authToken|_auth|_password)"?[\t ]*=(.*)$`)

func parseNPMConfig(text string) (keys []savedKey, _ error) {
	for _, found := range npmSetting.FindAllStringSubmatch(text, -1) {
		registry, setting, value := cmp.Or(found[1], "registry.npmjs.org"), found[2], settingValue(found[3])
		keys = append(keys, hostKey("npm", registry, value))
		// The other two are saved in base64: a password, or user:password.
		decoded, err := base64.StdEncoding.DecodeString(value)
		if err == nil && setting == "_password" {
			keys = append(keys, hostKey("npm", registry, string(decoded)))
		} else if err == nil && setting == "_auth" {
			keys = append(keys, hostKey("npm", registry, basicCredential(string(decoded)).secrets[0]))
		}
	}
	return keys, nil
}

var (
	netrcSkipped = regexp.MustCompile(`(?m)^[\t ]*#.*$|^[\t ]*macdef\s(?:.+\n?)*`)
	netrcWord    = regexp.MustCompile(`"(?:[^"\\\n]|\\.)*"|\S+`)
)

// parseNetrc reads pairs of words, such as "machine HOST" and "password SECRET".
func parseNetrc(text string) (keys []savedKey, _ error) {
	words := netrcWord.FindAllString(netrcSkipped.ReplaceAllString(text, ""), -1)
	var host, login string
	for i := 0; i+1 < len(words); i++ {
		value := words[i+1]
		if len(value) > 1 && value[0] == '"' {
			value = quotedEscapes.Replace(value[1 : len(value)-1])
		}
		switch words[i] {
		case "default":
			host, login = "default", ""
			continue
		case "machine":
			host, login = value, ""
		case "login":
			login = value
		case "password":
			keys = append(keys, hostKey("netrc", host, basicCredential(login + ":" + value).secrets[0]))
		default:
			continue
		}
		i++
	}
	return keys, nil
}

func parseGitCredentials(text string) (keys []savedKey, _ error) {
	for line := range strings.Lines(text) {
		line = strings.TrimSpace(line)
		if password := urlPassword(line); password != "" && line[0] != '#' {
			_, host, _ := strings.Cut(line, urlUserInfo.FindString(line))
			keys = append(keys, hostKey("git", host, password), hostKey("git", host, percentDecode(password, nil)))
		}
	}
	return keys, nil
}

// parseAWSCredentials takes the key's id too, which is all that a signed request shows.
func parseAWSCredentials(text string) (keys []savedKey, _ error) {
	profile := "default"
	for line := range strings.Lines(text) {
		line = settingValue(line)
		if strings.HasPrefix(line, "[") {
			profile = strings.TrimSpace(strings.Trim(line, "[]"))
		} else if found := awsSetting.FindStringSubmatch(line); found != nil {
			keys = append(keys, savedKey{"aws:" + profile, settingValue(found[1])})
		}
	}
	return keys, nil
}

var awsSetting = regexp.MustCompile(`(?i)^aws_(?:access_key_id|secret_access_key|session_token|security_token)\s*[=:](.*)`)
