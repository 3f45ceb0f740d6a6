package main

// The certificate authority of one run. Its key is never encoded, so it cannot
// leave the process.

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"net"
	"strings"
	"sync"
	"time"
)

const maxCachedCertificates = 1000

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
