package main

// What leads the command to the sidecar and makes it trust that: the variables
// of its environment, the roots that it inherits, and the run's own authority.

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"net"
	"os"
	"runtime"
	"slices"
	"strings"
	"sync"
	"time"
)

// An environment is a list of NAME=VALUE, as from os.Environ.
type environment []string

func isVariable(entry, name string) bool {
	found, _, _ := strings.Cut(entry, "=")
	return found == name || runtime.GOOS == "windows" && strings.EqualFold(found, name)
}

func (env environment) get(name string) string {
	for _, entry := range slices.Backward(env) {
		if isVariable(entry, name) {
			_, value, _ := strings.Cut(entry, "=")
			return value
		}
	}
	return ""
}

func (env environment) without(name string) environment {
	return slices.DeleteFunc(slices.Clone(env), func(entry string) bool { return isVariable(entry, name) })
}

func (env environment) with(name, value string) environment {
	return append(env.without(name), name+"="+value)
}

var (
	proxyVariables  = []string{"HTTP_PROXY", "HTTPS_PROXY", "http_proxy", "https_proxy"}
	bundleVariables = []string{"SSL_CERT_FILE", "REQUESTS_CA_BUNDLE", "CURL_CA_BUNDLE", "GIT_SSL_CAINFO", "NODE_EXTRA_CA_CERTS"}

	// Where one of these is set, its program prefers it to those above.
	overridingBundleVariables = []string{
		"AWS_CA_BUNDLE", "CARGO_HTTP_CAINFO", "CLOUDSDK_CORE_CUSTOM_CA_CERTS_FILE", "DENO_CERT",
		"GRPC_DEFAULT_SSL_ROOTS_FILE_PATH", "HTTPLIB2_CA_CERTS", "NIX_SSL_CERT_FILE", "PIP_CERT",
	}

	systemBundles = []string{
		"/etc/ssl/certs/ca-certificates.crt", // Debian, Arch, Alpine
		"/etc/pki/tls/certs/ca-bundle.crt",   // Fedora, RHEL
		"/etc/pki/ca-trust/extracted/pem/tls-ca-bundle.pem",
		"/etc/ssl/ca-bundle.pem", // openSUSE
		"/etc/ssl/cert.pem",      // macOS, the BSDs
	}
)

const identityKeyVariable = "AUTHSOME_IDENTITY_PRIVATE_KEY"

// behindSidecar returns the command's environment.
func (env environment) behindSidecar(proxyURL, bundlePath string) environment {
	out := env.without(identityKeyVariable).with("NODE_USE_ENV_PROXY", "1")
	for _, name := range proxyVariables {
		out = out.with(name, proxyURL)
	}
	for _, name := range bundleVariables {
		out = out.with(name, bundlePath)
	}
	for _, name := range overridingBundleVariables {
		if env.get(name) != "" {
			out = out.with(name, bundlePath)
		}
	}
	return out
}

// inheritedRoots returns, as PEM, the certificates in the files that env
// names, and the system's unless SSL_CERT_FILE takes their place. Nothing else
// is copied, since such a file may hold a private key too.
func (env environment) inheritedRoots() []byte {
	var paths []string
	for _, name := range slices.Concat(bundleVariables, overridingBundleVariables) {
		if path := env.get(name); path != "" && !slices.Contains(paths, path) {
			paths = append(paths, path)
		}
	}
	if i := slices.IndexFunc(systemBundles, exists); i >= 0 && !exists(env.get("SSL_CERT_FILE")) {
		paths = append(paths, systemBundles[i])
	}
	var roots []byte
	seen := map[string]bool{}
	for _, path := range paths {
		text, _ := os.ReadFile(path) // a file that cannot be read gave the command no roots either
		for block, rest := pem.Decode(text); block != nil; block, rest = pem.Decode(rest) {
			if strings.HasSuffix(block.Type, "CERTIFICATE") && !seen[string(block.Bytes)] {
				seen[string(block.Bytes)] = true
				roots = append(roots, pem.EncodeToMemory(block)...)
			}
		}
	}
	return roots
}

// trustedPool adds roots to those that this process was started with.
func trustedPool(roots []byte) *x509.CertPool {
	pool, err := x509.SystemCertPool()
	if err != nil {
		pool = x509.NewCertPool()
	}
	pool.AppendCertsFromPEM(roots)
	return pool
}

const maxCachedCertificates = 1000

// A runAuthority is the certificate authority of one run. Its key is never
// encoded, so it cannot leave the process.
type runAuthority struct {
	root      *x509.Certificate
	key       *ecdsa.PrivateKey
	serverKey *ecdsa.PrivateKey // shared by every certificate that it issues

	mu     sync.Mutex
	issued map[string]tls.Certificate
}

// newRunAuthority names the authority after the run, so that validators can
// tell two apart when one run is inside another.
func newRunAuthority(runID string) (a *runAuthority, err error) {
	a = &runAuthority{issued: map[string]tls.Certificate{}}
	if a.key, err = ecdsa.GenerateKey(elliptic.P256(), rand.Reader); err != nil {
		return nil, err
	}
	if a.serverKey, err = ecdsa.GenerateKey(elliptic.P256(), rand.Reader); err != nil {
		return nil, err
	}
	template := &x509.Certificate{
		Subject:   pkix.Name{CommonName: "authsome " + runID},
		NotBefore: time.Now().Add(-time.Hour), NotAfter: time.Now().AddDate(1, 0, 0),
		KeyUsage: x509.KeyUsageCertSign | x509.KeyUsageCRLSign,
		IsCA:     true, BasicConstraintsValid: true, MaxPathLenZero: true,
	}
	der, err := x509.CreateCertificate(rand.Reader, template, template, &a.key.PublicKey, a.key)
	if err != nil {
		return nil, err
	}
	a.root, err = x509.ParseCertificate(der)
	return a, err
}

func (a *runAuthority) rootPEM() []byte {
	return pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: a.root.Raw})
}

// certificate returns one for a DNS name or an IP address.
func (a *runAuthority) certificate(name string) (tls.Certificate, error) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if certificate, ok := a.issued[name]; ok {
		return certificate, nil
	}
	template := &x509.Certificate{
		Subject:   pkix.Name{Organization: []string{"authsome run"}},
		NotBefore: a.root.NotBefore, NotAfter: a.root.NotAfter,
		KeyUsage: x509.KeyUsageDigitalSignature, ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth},
		BasicConstraintsValid: true, SubjectKeyId: []byte("server"),
	}
	if ip := net.ParseIP(name); ip != nil {
		template.IPAddresses = []net.IP{ip}
	} else {
		template.DNSNames = []string{strings.TrimSuffix(name, ".")}
	}
	der, err := x509.CreateCertificate(rand.Reader, template, a.root, &a.serverKey.PublicKey, a.key)
	if err != nil {
		return tls.Certificate{}, err
	}
	leaf, err := x509.ParseCertificate(der)
	if err != nil {
		return tls.Certificate{}, err
	}
	if len(a.issued) == maxCachedCertificates {
		clear(a.issued)
	}
	a.issued[name] = tls.Certificate{Certificate: [][]byte{der}, PrivateKey: a.serverKey, Leaf: leaf}
	return a.issued[name], nil
}
