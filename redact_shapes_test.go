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
