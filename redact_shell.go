package main

// Cuts text into commands and words much as a shell would, and follows a secret
// from one command of a pipeline to the next. Which words are secrets is
// for redact_commands.go to say.

import (
	"slices"
	"strings"
)

// maxQuoteDepth is how deeply commands are read within quotes, as in ssh host "sh -c '…'".
const maxQuoteDepth = 3

// A placedCommand is a command in a text, with where each of its words starts.
type placedCommand struct {
	commandLine
	starts   []int
	isJudged bool // by markEncodedOrSaved, which reads a pipeline's source only once
}

func (s *secretScan) markSecrets(c *placedCommand) {
	for _, secret := range c.secrets {
		s.mark(c.starts[secret.word]+secret.from, c.starts[secret.word]+secret.to)
	}
	c.secrets = c.secrets[:0]
}

// findInCommands reads text[start:end] as commands. A pipeline's first command is
// kept until its last is read, since any of them may take what that one prints.
func (s *secretScan) findInCommands(start, end, depth int) {
	text := s.text[:end]
	var c, source placedCommand
	for i := start; i < end; {
		c.words, c.starts = c.words[:0], c.starts[:0]
		i = s.readCommand(&c, text, i, depth)
		c.findSecretArguments()
		isFed := slices.ContainsFunc(c.words, func(word string) bool { return strings.HasPrefix(word, "<<") })
		if (isFed || len(source.words) > 0) && c.readsSecret() {
			source.findPrinted(isPrinted)
			s.markHereInput(&source, text, i)
			s.markSecrets(&source)
			source.words = nil
			s.markHereInput(&c, text, i)
		}
		s.markEncodedOrSaved(&c, &source)
		s.markSecrets(&c)
		isPiped := isOneOf(text, i, "|") && !isOneOf(text, i+1, "|")
		if !isPiped {
			source.words = nil
		} else if len(source.words) == 0 {
			c, source = placedCommand{}, c
		}
		for i++; isOneOf(text, i, "&|") || isPiped && isOneOf(text, i, " \r\n"); {
			i++
		}
	}
}

// secretFile returns which word is a file with a secret's name that the command writes to, or -1.
func (c *placedCommand) secretFile(text string) int {
	for i, word := range c.words {
		isRedirected := strings.HasPrefix(word, ">") || hasAnySuffix(text[:c.starts[i]], "> ", `> "`, "> '")
		isWritten := isRedirected || c.at(i-1) == "tee"
		if isWritten && classifyName(strings.TrimSuffix(word, ".txt")) >= nameLikely {
			return i
		}
	}
	return -1
}

// markEncodedOrSaved marks a secret that is printed to base64, or into a file
// with a secret's name. Ordinary text goes both ways too, so its looks decide.
func (s *secretScan) markEncodedOrSaved(c, source *placedCommand) {
	encodes := c.at(0) == "base64" && !isAnyOf(c.at(1), "-d", "-D", "--decode")
	file := c.secretFile(s.text)
	if file >= 0 {
		c.words = c.words[:file]
		c.findPrinted(isBareSecret)
	}
	if (file >= 0 || encodes) && !source.isJudged {
		source.isJudged = true
		source.findPrinted(isBareSecret)
		s.markSecrets(source)
	}
}

// markHereInput marks a here-string, or the first line of a here-document, of the command that ends at end.
func (s *secretScan) markHereInput(c *placedCommand, text string, end int) {
	for i, word := range c.words {
		switch {
		case word == "<<<":
			c.take(i+1, 0)
		case strings.HasPrefix(word, "<<<"):
			c.take(i, len("<<<"))
		case strings.HasPrefix(word, "<<") && isOneOf(text, end, "\n"):
			if line, _, _ := strings.Cut(text[end+1:], "\n"); !isReference(line) {
				s.mark(end+1, end+1+len(line))
			}
			return
		}
	}
}

// readCommand reads words from i on, and returns where the command ends. The
// brackets and commas of a list of strings are passed over, so that
// ["mysql", "-pX"] in source code is a command too. So is a YAML list of single words.
func (s *secretScan) readCommand(c *placedCommand, text string, i, depth int) int {
	for i < len(text) {
		switch {
		case hasAnyPrefix(text[i:], "\\\n", "\\\r\n"):
			i += strings.IndexByte(text[i:], '\n') + 1
		case nextListItem(text, i) > 0 && c.endsInListItem(text):
			i = nextListItem(text, i)
		case strings.HasPrefix(text[i:], ".arg("):
			i += len(".arg(")
		case text[i] == '\n' && !hasAnySuffix(text[:i], `",`, "',"), isOneOf(text, i, ";|&]"):
			return i
		case text[i] <= ' ', isOneOf(text, i, ",(){}:"), text[i] == '[' && !strings.HasPrefix(text[i:], redacted):
			i++
		default:
			from, to, end := s.readWord(text, i, depth)
			c.words, c.starts = append(c.words, text[from:to]), append(c.starts, from)
			i = end
		}
	}
	return i
}

// endsInListItem reports whether the command's last word is a whole item of a YAML list.
func (c *placedCommand) endsInListItem(text string) bool {
	if len(c.starts) == 0 {
		return false
	}
	lead := windowBefore(text, c.starts[len(c.starts)-1])
	return strings.Trim(lead[strings.LastIndexByte(lead, '\n')+1:], " \"'") == "-"
}

// readWord returns the bounds of the word at start without its quotes, and where
// it ends. It reads what is in quotes as commands of their own.
func (s *secretScan) readWord(text string, start, depth int) (from, to, end int) {
	for end = start; end < len(text) && text[end] > ' '; end++ {
		c := text[end]
		isPipe := c == '|' && text[start] != '-' && !looksLikePassword(text[end+1:identifierEnd(text, end+1)])
		if isPipe || isOneOf(text, end, ";|&") && startsCommand(text, end) {
			break
		}
		if byteClasses[c] != classQuote {
			continue
		}
		if end > start && text[start] != '-' && isOneOf(text, end-1, "([{,") {
			return start, trimOpeners(text, start, end), end
		}
		opens := end == start || text[start] == '-' || isOneOf(text, end-1, "=:%/<$")
		if !opens {
			continue
		}
		closing := closingQuote(text[:min(len(text), end+maxQuoted)], end)
		if !isOneOf(text, closing, text[end:end+1]) {
			if end == start {
				start++
			}
			continue
		}
		if depth > 0 && strings.Contains(text[end:closing], " ") {
			s.findInCommands(end+1, closing, depth-1)
		}
		goesOn := classAt(text, closing+1)&(classAlnum|classQuote) != 0 || isOneOf(text, closing+1, "@/")
		if end == start && !goesOn {
			return start + 1, closing, closing + 1
		}
		end = closing
	}
	to = trimClosers(text, start, end)
	if classAt(text, to-1) == classQuote && strings.Count(text[start:to], text[to-1:to])%2 == 1 {
		to-- // it closes what the command stands in
	}
	if isOneOf(text, end-1, ";") && end-1 > start {
		end--
	}
	return start, max(start, to), max(end, start+1)
}

// maxQuoted bounds how far a quote's end is looked for.
const maxQuoted = 1 << 16

func trimOpeners(text string, start, end int) int {
	return start + len(strings.TrimRight(text[start:end], "([{,"))
}
