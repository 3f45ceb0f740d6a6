package main

import (
	"archive/zip"
	"bytes"
	"compress/flate"
	"compress/gzip"
	"compress/zlib"
	"encoding/binary"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"net/http"
	"slices"
	"strings"
	"testing"
)

func compressed(kind, text string) string {
	var out bytes.Buffer
	var w io.WriteCloser
	switch kind {
	case "gzip":
		w = gzip.NewWriter(&out)
	case "zlib":
		w = zlib.NewWriter(&out)
	default:
		w = must(flate.NewWriter(&out, flate.BestCompression))
	}
	io.WriteString(w, text)
	w.Close()
	return out.String()
}

// compressible keeps a compressor from storing the text as it is.
func compressible(text string) string { return strings.Repeat("filler ", 50) + text }

func searchBody(keys *keyring, fields headerFields, body string, pieceBytes int) string {
	search := newBodySearch(keys, fields)
	for p := range slices.Chunk([]byte(body), pieceBytes) {
		search.write(p)
	}
	search.close()
	return strings.TrimSpace(strings.Join(search.names, " ") + " " + search.unsearched)
}

func TestBodySearch(t *testing.T) {
	key := madeUpKey()
	keys, text := newKeyring(environment{"A_TOKEN=" + key, "PGPASSWORD=postgres"}), compressible("postgres "+key)
	zipped := compressed("gzip", text)
	var archive bytes.Buffer
	files := zip.NewWriter(&archive)
	io.WriteString(must(files.Create(".env")), text)
	files.Close()
	for name, test := range map[string]struct{ header, body, want string }{
		"plain":               {"", text, "A_TOKEN"},
		"no key":              {"", text[:len(text)-1], ""},
		"gzip":                {"content-encoding:GZIP", zipped, "A_TOKEN"},
		"two gzip members":    {"Content-Encoding:x-gzip", compressed("gzip", text[:len(text)-9]) + compressed("gzip", text[len(text)-9:]), "A_TOKEN"},
		"gzip, cut short":     {"Content-Encoding:gzip", zipped[:len(zipped)-9], "A_TOKEN"},
		"gzip in transfer":    {"Transfer-Encoding:gzip, chunked", zipped, "A_TOKEN"},
		"a gzip file":         {"", zipped, "A_TOKEN"},
		"deflate":             {"Content-Encoding:deflate", compressed("zlib", text), "A_TOKEN"},
		"bare deflate":        {"Content-Encoding:deflate", compressed("flate", text), "A_TOKEN"},
		"wrongly labelled":    {"Content-Encoding:gzip", text, "A_TOKEN damaged"},
		"zstd":                {"Content-Encoding:zstd", "\x28\xb5\x2f\xfd....", "zstd"},
		"a short one in br":   {"Content-Encoding:br", "..", "br"},
		"twice compressed":    {"Content-Encoding:gzip, gzip", compressed("gzip", zipped), "gzip,gzip"},
		"a key as the label":  {"Content-Encoding:" + key, "..", "unknown"},
		"a zip file":          {"", archive.String(), "zip"},
		"a packed part":       {"Content-Type:multipart/form-data", "--b\r\nName: x\r\n\r\n" + zipped, "gzip"},
		"compressed gRPC":     {"grpc-encoding:gzip", "\x01\x00\x00\x00\x20" + zipped, "grpc-gzip"},
		"git's packed pushes": {"Content-Type:application/x-git-receive-pack-request", "0000PACK", "git-pack"},
	} {
		field, value, _ := strings.Cut(test.header, ":")
		for _, size := range []int{1, 5, 1 << 20} {
			equal(t, fmt.Sprint(name, " in pieces of ", size), searchBody(keys, headerFields{{field, value}}, test.body, size), test.want)
		}
	}
}

func TestBodySearchStopsInflatingAtItsLimit(t *testing.T) {
	const memberBytes = 1 << 20
	key := madeUpKey()
	bomb := strings.Repeat(compressed("gzip", strings.Repeat("\x00", memberBytes)), maxInflatedBytes/memberBytes)
	body := bomb + compressed("gzip", compressible(key))
	equal(t, "found", searchBody(newKeyring(environment{"A_TOKEN=" + key}), nil, body, 4096), "too-large")
}

// socketFrame masks a payload, as a client must.
func socketFrame(flags byte, payload string) string {
	frame := []byte{flags}
	switch n := len(payload); {
	case n < 126:
		frame = append(frame, socketMasked|byte(n))
	case n < 1<<16:
		frame = binary.BigEndian.AppendUint16(append(frame, socketMasked|126), uint16(n))
	default:
		frame = binary.BigEndian.AppendUint64(append(frame, socketMasked|127), uint64(n))
	}
	mask := binary.BigEndian.AppendUint32(nil, rand.Uint32()|0x01010101)
	frame = append(frame, mask...)
	for i := range len(payload) {
		frame = append(frame, payload[i]^mask[i%4])
	}
	return string(frame)
}

// deflatedMessages compresses messages with one window, so that later ones refer to earlier ones.
func deflatedMessages(messages ...string) (payloads []string) {
	var out bytes.Buffer
	w := must(flate.NewWriter(&out, flate.BestCompression))
	for _, message := range messages {
		io.WriteString(w, message)
		w.Flush()
		payloads = append(payloads, strings.TrimSuffix(out.String(), "\x00\x00\xff\xff"))
		out.Reset()
	}
	return payloads
}

var socketFields = headerFields{{":protocol", "websocket"}}

func TestSocketSearch(t *testing.T) {
	const text, ping, whole, packed = 1, socketFinal | 9, socketFinal | 1, socketFinal | socketCompressed | 1
	key := madeUpKey()
	keys, most := newKeyring(environment{"A_TOKEN=" + key}), compressible(key[:len(key)-1]+"!")
	shared := deflatedMessages(most, compressible(key))
	var afterEnd bytes.Buffer
	w := must(flate.NewWriterDict(&afterEnd, flate.BestCompression, []byte(most)))
	io.WriteString(w, compressible(key))
	w.Close()
	for name, test := range map[string]struct{ frames, want string }{
		"a short message":       {socketFrame(whole, "") + socketFrame(whole, key), "A_TOKEN"},
		"longer ones":           {socketFrame(whole, most) + socketFrame(whole, strings.Repeat(".", 70_000)+key), "A_TOKEN"},
		"no key":                {socketFrame(whole, most) + socketFrame(packed, shared[0]), ""},
		"split around a ping":   {socketFrame(text, key[:9]) + socketFrame(ping, "hello") + socketFrame(socketFinal, key[9:]), "A_TOKEN"},
		"in a ping":             {socketFrame(ping, key), "A_TOKEN"},
		"a shared window":       {socketFrame(packed, shared[0]) + socketFrame(whole, "plain") + socketFrame(packed, shared[1]), "A_TOKEN"},
		"a window each":         {socketFrame(packed, shared[0]) + socketFrame(packed, deflatedMessages(compressible(key))[0]), "A_TOKEN"},
		"compressed, in frames": {socketFrame(packed, shared[0]) + socketFrame(socketCompressed|text, shared[1][:3]) + socketFrame(ping, "") + socketFrame(socketFinal, shared[1][3:]), "A_TOKEN"},
		"a stream that ends":    {socketFrame(packed, compressed("flate", most)+"\x00") + socketFrame(packed, afterEnd.String()+"\x00"), "A_TOKEN"},
		"not deflate":           {socketFrame(packed, "\xff\xff\xff") + socketFrame(whole, key), "A_TOKEN damaged"},
		"another extension":     {socketFrame(whole|0x20, "?"), "websocket-extension"},
	} {
		for _, size := range []int{1, 5, 1 << 20} {
			equal(t, fmt.Sprint(name, " in pieces of ", size), searchBody(keys, socketFields, test.frames, size), test.want)
		}
	}
}

func FuzzBodySearch(f *testing.F) {
	const key = "fuzzed-4-keys"
	f.Add(compressed("gzip", compressible(key)), uint8(0), uint8(3))
	f.Add(compressed("zlib", compressible(key)), uint8(1), uint8(1))
	f.Add(socketFrame(socketFinal|socketCompressed|1, deflatedMessages(compressible(key))[0]), uint8(2), uint8(2))
	f.Add("--b\r\n\r\nPK\x03\x04", uint8(3), uint8(0))
	keys := newKeyring(environment{"A_TOKEN=" + key})
	kinds := []headerFields{nil, {{"Content-Encoding", "deflate"}}, socketFields, {{"Content-Type", "multipart/mixed"}}}
	f.Fuzz(func(t *testing.T, body string, kind, size uint8) {
		fields := kinds[int(kind)%len(kinds)]
		inPieces, whole := searchBody(keys, fields, body, 1+int(size)), searchBody(keys, fields, body, 1+len(body))
		// Which of several reasons comes first may differ, but not whether there is one.
		equal(t, "words", len(strings.Fields(inPieces)), len(strings.Fields(whole)))
		equal(t, "found", strings.Contains(inPieces, "A_TOKEN"), strings.Contains(whole, "A_TOKEN"))
	})
}

func TestBodiesAreSearchedOnTheirWayAndArriveUnchanged(t *testing.T) {
	first, second := madeUpKey(), madeUpKey()
	body := strings.Repeat("x", 16<<10-10) + second + strings.Repeat("y", 100_000) + inBase64("A="+first)
	for _, protocol := range sidecarProtocols {
		rig := newSidecarRig(t, environment{"B_TOKEN=" + second, "a_token=" + first})
		url := rig.upstream(protocol, func(w http.ResponseWriter, r *http.Request) { io.WriteString(w, sha256Hex(must(io.ReadAll(r.Body)))) }).URL
		for _, sent := range [][2]string{{"identity", body}, {"gzip", compressed("gzip", body)}, {"br", "?"}} {
			equal(t, "what arrived", must(rig.call("PUT", url, sent[1], "Content-Encoding", sent[0])), sha256Hex([]byte(sent[1])))
		}
		var got []string
		for _, e := range rig.events() {
			got = append(got, fmt.Sprint(e.Connection, e.BodyConnections, e.Unsearched))
		}
		equal(t, protocol, strings.Join(got, "; "), "[a_token B_TOKEN]; [a_token B_TOKEN]; []br")
	}
}

func TestABodyIsSearchedThoughItsAnswerCameFirst(t *testing.T) {
	key := madeUpKey()
	rig := newSidecarRig(t, environment{"A_TOKEN=" + key})
	const answer = "HTTP/1.1 200 OK\r\nContent-Length: 0\r\n\r\n"
	conn := rig.connectTo(rig.listen(func(conn *net.TCPConn) {
		conn.Read(make([]byte, 1))
		io.WriteString(conn, answer)
		io.Copy(io.Discard, conn)
	}))
	io.WriteString(conn, "POST / HTTP/1.1\r\nTransfer-Encoding: chunked\r\n\r\n")
	expectBytes(t, conn, answer)
	fmt.Fprintf(conn, "10\r\n%s\r\n10\r\n%s\r\n0\r\n\r\n", key[:16], key[16:])
	conn.Close()
	wantSidecarEvents(t, rig.events(), "proxy.request success POST / 200 32/0 body=A_TOKEN")
}
