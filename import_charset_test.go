package main

import "testing"

func TestToUTF8(t *testing.T) {
	for text, want := range map[string]string{
		"café":                         "café",
		"caf\xe9 \x80 \x93x\x94":       "café € “x”",
		"\x84Gru\xdf\x93":              "„Gruß“",
		"informa\xe7\xe3o":             "informação",
		"\x97\x97\x97\x97":             "————",
		"Zo\xeb, été":                  "Zoë, été",
		"\xe9 日本":                      "é 日本",
		"\xcf\xf0\xe8\xe2\xe5\xf2":     "", // Windows-1251
		"a \xc4\xe3\xba\xc3\xc2\xf0 b": "", // GBK
	} {
		got, recoded, err := toUTF8([]byte(text))
		equal(t, text, got, want)
		equal(t, want+" recoded", recoded, want != "" && want != text)
		equal(t, want+" refused", err == errOtherCodePage, want == "")
	}
}
