package main

import (
	"strings"
	"testing"
)

func TestRedactEveryShapeInTheTable(t *testing.T) {
	maker := newSecretMaker(1)
	for _, shape := range secretShapes {
		if shape.find != nil {
			continue
		}
		alphabet := secretAlnum
		if shape.body == classHex {
			alphabet = secretHex
		}
		for prefix := range strings.FieldsSeq(shape.prefixes) {
			token := prefix + "7" + maker.of(alphabet, shape.min-1)
			// As an id, so that the rule for random runs cannot stand in for the row.
			for _, around := range []string{"", " "} {
				if got, _ := redactString(around+token+around, true); got != around+redacted+around {
					t.Errorf("%q became %q", token, got)
				}
			}
		}
	}
}

func TestRedactPublishedShapes(t *testing.T) {
	const begin, end = "-----BEGIN ", "-----END "
	checkRedactedText(t,
		`use «authsome_‹h48›».`,
		`log.key holds «PRIVATE+KEY+authsome.example/‹h8›+‹h8›+‹a20›/‹a23›» now`,
		`PoP «eyJ‹a20›.eyJ‹a40›.‹a40›-‹a45›» refused`,
		`cut short: «eyJ‹a20›.eyJ‹a8›»`,
		"key «"+begin+"RSA PRIVATE KEY-----\n‹a64›\n‹a9›==\n"+end+"RSA PRIVATE KEY-----» is bad",
		"key «"+begin+"PRIVATE KEY-----\n‹a64›\n‹a9›»",
		`hash «$2b$12$‹a22›.‹a30›» stored`,
		`a «github_pat_‹a22›_‹a59›» b «sk-ant-api03-‹a40›_‹a52›AA» c «sk-‹h32›» d`,
		`glued_on«ghp_‹a36›»`,
		`«AKIA‹U16›», «AIza‹a35›», «xoxb-‹d12›-‹d13›-‹a24›», «SG.‹a22›.‹a43›»`,
		`«‹d10›:AA‹a33›» «key-‹h32›» «pat‹a14›.‹h64›»`,
		`sk-learn-k8s-operator-v2 task-‹h32› cache-key-‹h32› npm_config_registry hf_hub_download ASIA_PACIFIC authsome_audit`,
		begin+"CERTIFICATE----- expected",
	)
}

func TestRedactPathSegments(t *testing.T) {
	checkRedactedText(t,
		`https://api.telegram.org/bot«‹d10›:‹a35›»/sendMessage`,
		`/bot«‹d10›:AA‹a33›»/getMe`,
		`https://hooks.slack.com/services/T‹U8›/B‹U8›/«‹a24›»`,
		`/services/T‹U8›/B‹U8›/«‹a24›»`,
		`/workflows/T‹U8›/A‹U8›/‹d18›/«‹a24›»`,
		`/api/v10/webhooks/‹d18›/«‹a30›-‹a37›»/messages`,
		`/IncomingWebhook/«‹h32›»/x`,
		`/hooks/catch/‹d7›/«‹h7›»/`,
		`/trigger/build/with/key/«‹a22›»`,
		`/hooks/«‹h26›» /reset-password/«‹h40›»`,
		`/repos/a/b/hooks/12345678/deliveries /oauth/token/introspect /services/Tasks/list/everything /bots/12`,
		`/webhooks/12/delivery-attempts-summary /tokens/123e4567-e89b-42d3-a456-426614174000`,
	)
}

func TestRedactRandomRuns(t *testing.T) {
	checkRedactedText(t,
		`«‹a32›»`,
		`rejected «‹a20›/‹a9›+‹a12›=», retrying`,
		`/Users/ann/Documents/«‹a40›»/notes.txt`,
		`acme_live_«‹a32›»`,
		`«‹a24›.‹a6›.‹a27›»`,
		`«‹a3›8Q~‹a34›»`,
		`‹a31›`,
		`request_id=‹a40› "traceId": "‹a40›" request id ‹a40›`,
		`did:key:z6Mk‹a44›#z6Mk‹a44›`,
		`‹h40› sha256:‹h64› 123E4567-E89B-42D3-A456-426614174000 01ARZ3NDEKTSV4RRFFQ69G5FAV`,
		`0x52908400098527886E0F7030069857D2e4169ee7`,
		`sha512-‹a40›+‹a45›== h1:‹a43›= SHA256:‹a43› ssh-ed25519 AAAAC3NzaC1‹a57›`,
		`chatcmpl-‹a29› req_‹a24› toolu_‹a24› /v1/threads/thread_‹a24›/runs/run_‹a24›`,
		`AbstractSingletonProxyFactoryBeanConfiguration TestHTTP2ServerRejectsTLS13ClientHello XMLHttpRequestEventTargetV2Adapter`,
		`/usr/include/llvm-14/llvm/ObjectYAML/MachOYAML.h src/main/java/com/Acme/HTTPClient/OAuth2TokenStore.java`,
		`Backups/2026-06-15T08-00-00Z/DB01/‹h40›.tar.gz`,
	)
}

func TestRedactMissesFewRandomKeys(t *testing.T) {
	const keys = 20000
	maker := newSecretMaker(1)
	for _, c := range []struct {
		alphabet      string
		size, allowed int
	}{
		{secretAlnum, 32, 3},
		{secretAlnum, 40, 0},
		{secretAlnum + "+/", 40, keys / 400},
		{secretAlnum + "-_", 43, keys / 400},
	} {
		missed := 0
		for range keys {
			key := maker.of(c.alphabet, c.size)
			if got, _ := redactText(key); strings.Contains(got, key[c.size/2-6:c.size/2+6]) {
				missed++
			}
		}
		if missed > c.allowed {
			t.Errorf("missed %d of %d keys of %d characters ending in %q", missed, keys, c.size, c.alphabet[60:])
		}
	}
}
