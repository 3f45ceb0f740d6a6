package main

import (
	"crypto/x509"
	"encoding/pem"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
)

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
