package main

import (
	"bytes"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

func TestEnvironmentBehindSidecar(t *testing.T) {
	env := environment{"NO_PROXY=a, b", "https_proxy=old", "PIP_CERT=old", "CODEX_CA_CERTIFICATE=old", identityKeyVariable + "=seed", "OTHER=x=y"}.behindSidecar("proxy", "trust")
	bundle := filepath.Join("trust", "bundle.pem")
	for name, want := range map[string]string{
		"HTTP_PROXY": "proxy", "HTTPS_PROXY": "proxy", "http_proxy": "proxy", "https_proxy": "proxy", "NODE_USE_ENV_PROXY": "1",
		"SSL_CERT_FILE": bundle, "REQUESTS_CA_BUNDLE": bundle, "CURL_CA_BUNDLE": bundle, "GIT_SSL_CAINFO": bundle,
		"NODE_EXTRA_CA_CERTS": bundle, "PIP_CERT": bundle, "AWS_CA_BUNDLE": "", "CODEX_CA_CERTIFICATE": bundle,
		"DENO_CERT": bundle, "GRPC_DEFAULT_SSL_ROOTS_FILE_PATH": bundle, "HTTPLIB2_CA_CERTS": bundle,
		"NO_PROXY": "a, b", "OTHER": "x=y", identityKeyVariable: "",
	} {
		if got := env.get(name); got != want {
			t.Errorf("%s is %q, want %q", name, got, want)
		}
	}
	if slices.Contains(env, "https_proxy=old") {
		t.Error("a variable is there twice")
	}
}

func TestInheritedRoots(t *testing.T) {
	rig, dir := newUpstreamRig(t), t.TempDir()
	first, second := rig.servers.rootPEM(), newUpstreamRig(t).servers.rootPEM()
	key := pem.EncodeToMemory(&pem.Block{Type: "PRIVATE" + " KEY", Bytes: []byte("x")})
	one, both := filepath.Join(dir, "one"), filepath.Join(dir, "both")
	noError(t, os.WriteFile(one, bytes.TrimSpace(first), 0o600))
	noError(t, os.WriteFile(both, slices.Concat(key, first, second), 0o600))

	got := environment{"SSL_CERT_FILE=" + one, "GIT_SSL_CAINFO=" + both, "CURL_CA_BUNDLE=" + filepath.Join(dir, "gone")}.inheritedRoots()
	if !bytes.Equal(got, slices.Concat(first, second)) {
		t.Errorf("with SSL_CERT_FILE, the roots are\n%s", got)
	}
	got = environment{"SSL_CERT_FILE=" + one, "REQUESTS_CA_BUNDLE=" + dir}.inheritedRoots()
	if !bytes.Equal(got, slices.Concat(first, second)) {
		t.Errorf("with a folder, the roots are\n%s", got)
	}
	got = environment{"NODE_EXTRA_CA_CERTS=" + one}.inheritedRoots()
	system, _ := pem.Decode(must(os.ReadFile(systemBundles[slices.IndexFunc(systemBundles, exists)])))
	if !bytes.HasPrefix(got, first) || !bytes.Contains(got, pem.EncodeToMemory(system)) {
		t.Error("NODE_EXTRA_CA_CERTS does not add to the system's roots")
	}
}

func TestAuthorityPassesStrictValidators(t *testing.T) {
	rig, dir := newUpstreamRig(t), t.TempDir()
	root, leaf := filepath.Join(dir, "root.pem"), filepath.Join(dir, "leaf.pem")
	noError(t, os.WriteFile(root, rig.servers.rootPEM(), 0o600))
	for _, name := range []string{"example.com", "127.0.0.1", "::1", "my_service", strings.Repeat("long.", 20) + "example.com"} {
		certificate, err := rig.servers.certificate(name)
		noError(t, err)
		if _, err := certificate.Leaf.Verify(x509.VerifyOptions{DNSName: name, Roots: authorityPool(rig.servers)}); err != nil {
			t.Errorf("%s: %v", name, err)
		}
		noError(t, os.WriteFile(leaf, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: certificate.Leaf.Raw}), 0o600))
		openssl := exec.Command(needProgram(t, "openssl"), "verify", "-x509_strict", "-purpose", "sslserver", "-auth_level", "3", "-CAfile", root, leaf)
		if out, err := openssl.CombinedOutput(); err != nil {
			t.Errorf("%s: %s", name, out)
		}
	}
}

func TestTheUsersGoSettingsComeLast(t *testing.T) {
	equal(t, "alone", environment{}.withGoSetting("a=1").get("GODEBUG"), "a=1")
	equal(t, "with the user's", environment{"GODEBUG=a=0,b=1"}.withGoSetting("a=1").get("GODEBUG"), "a=1,a=0,b=1")
}

func TestExemptHosts(t *testing.T) {
	const loopback = "localhost, 127.0.0.1,::1,[::1],localhost:3000,.localhost,127.0.0.0/8,::1/128,,"
	env := environment{"no_proxy=" + loopback + ".corp.test", "NO_PROXY=*,.corp.test 10.0.0.0/8,127.0.0.0/1"}
	equal(t, "hosts", strings.Join(env.exemptHosts(), " "), ".corp.test * 10.0.0.0/8 127.0.0.0/1")
}

func TestTrustFolderTakesTheFirstPlaceThatWorks(t *testing.T) {
	h := home(t.TempDir())
	places := trustFolderPlaces(h)
	equal(t, "the last places", fmt.Sprint(places[len(places)-2:]), fmt.Sprint([]string{h.path("runs"), os.TempDir()}))

	private := filepath.Join(t.TempDir(), "wgetrc")
	noError(t, os.WriteFile(private, []byte("tries = 2"), 0o600))
	folder := must(writeTrustFolder([]string{private, h.path("runs")}, []byte("roots"), environment{"SYSTEM_WGETRC=" + private}))
	equal(t, "the place", filepath.Dir(string(folder)), h.path("runs"))
	equal(t, "the bundle", string(must(os.ReadFile(folder.bundle()))), "roots")
	equal(t, "wget's settings", string(must(os.ReadFile(folder.wgetrc()))), "tries = 2\nca_certificate = "+folder.bundle()+"\n")
	equal(t, "their mode", must(os.Stat(folder.wgetrc())).Mode(), 0o600)

	_, err := writeTrustFolder([]string{private}, nil, nil)
	contains(t, fmt.Sprint(err), "set TMPDIR")
}
