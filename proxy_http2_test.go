package main

import "testing"

func http2Frame(kind, flags, stream byte, payload string) string {
	return string([]byte{0, byte(len(payload) >> 8), byte(len(payload)), kind, flags, 0, 0, 0, stream}) + payload
}

func TestHTTP2Framing(t *testing.T) {
	const (
		get, post    = "\x82", "\x83"
		savePathA    = "\x44\x02/a"
		saved        = "\xbe"
		ok, notFound = "\x88", "\x8d"
		whole        = frameEndsHeaders | frameEndsStream
	)
	watchedEvents(t, []string{
		">" + http2Preface + http2Frame(frameSettings, 0, 0, ""),
		"<" + http2Frame(frameSettings, 0, 0, "") + http2Frame(0x42, 0xff, 0, "an unknown frame"),
		">" + http2Frame(frameHeaders, framePadded|frameHasPriority, 1, "\x02prior"+post+savePathA[:3]+"\x00\x00"),
		">" + http2Frame(frameContinuation, frameEndsHeaders, 1, savePathA[3:]),
		">" + http2Frame(frameHeaders, whole, 3, get+saved) + http2Frame(frameHeaders, whole, 5, get+saved) + http2Frame(frameHeaders, whole, 7, get+saved),
		">" + http2Frame(frameData, framePadded, 1, "\x03data\x00\x00\x00") + http2Frame(frameHeaders, whole, 1, "\x00\x01t\x011"),
		"<" + http2Frame(framePushPromise, frameEndsHeaders, 3, "\x00\x00\x00\x02\x48\x03418"),
		"<" + http2Frame(frameHeaders, whole, 2, ok) + http2Frame(frameHeaders, whole, 3, saved),
		"<" + http2Frame(frameHeaders, frameEndsHeaders, 1, "\x08\x03103") + http2Frame(frameHeaders, frameEndsHeaders, 1, ok),
		"<" + http2Frame(frameHeaders, frameEndsHeaders, 5, notFound) + http2Frame(frameData, frameEndsStream, 5, ""),
		"<" + http2Frame(frameData, 0, 1, "abc") + http2Frame(frameHeaders, whole, 1, "\x00\x01t\x011"),
		"<" + http2Frame(frameReset, 0, 7, "\x00\x00\x00\x07"),
	},
		"proxy.request failure GET /a 418",
		"proxy.request failure GET /a 404",
		"proxy.request success POST /a 200 4/3",
		"proxy.request failure GET /a",
	)
	watchedEvents(t, []string{">" + http2Preface + http2Frame(frameHeaders, whole, 1, saved)}, "proxy.tunnel success 34/0")
}
