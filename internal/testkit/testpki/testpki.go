// Package testpki makes certificates for tests of TLS between hosts.
package testpki

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"net"
	"os"
	"path/filepath"
	"time"
)

// T is the part of testing.TB that the package needs.
type T interface {
	Helper()
	Fatalf(format string, args ...any)
}

// Authority signs certificates.
type Authority struct {
	t           T
	key         *ecdsa.PrivateKey
	certificate *x509.Certificate
}

// New returns an authority with a key of its own.
func New(t T) *Authority {
	t.Helper()
	a := &Authority{t: t}
	a.certificate, a.key = a.issue(&x509.Certificate{
		Subject: pkix.Name{CommonName: "test authority"},
		IsCA:    true, KeyUsage: x509.KeyUsageCertSign,
	})
	return a
}

// Anonymous fills dir for a client that trusts the authority and has no certificate. It returns dir.
func (a *Authority) Anonymous(dir string) string {
	a.t.Helper()
	a.check(os.MkdirAll(dir, 0o700))
	a.write(filepath.Join(dir, "ca-cert.pem"), "CERTIFICATE", a.certificate.Raw)
	return dir
}

// Server fills dir for a server on loopback. It returns dir.
func (a *Authority) Server(dir string) string {
	a.t.Helper()
	return a.fill(dir, "server", &x509.Certificate{
		Subject:  pkix.Name{CommonName: "localhost"},
		DNSNames: []string{"localhost"}, IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)},
		ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth},
	})
}

// Client fills dir for the client of that name. It returns dir.
func (a *Authority) Client(dir, name string) string {
	a.t.Helper()
	return a.fill(dir, "client", &x509.Certificate{
		Subject:     pkix.Name{CommonName: name},
		ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageClientAuth},
	})
}

func (a *Authority) fill(dir, role string, template *x509.Certificate) string {
	a.Anonymous(dir)
	template.KeyUsage = x509.KeyUsageDigitalSignature
	certificate, key := a.issue(template)
	encoded, err := x509.MarshalPKCS8PrivateKey(key)
	a.check(err)
	a.write(filepath.Join(dir, role+"-cert.pem"), "CERTIFICATE", certificate.Raw)
	a.write(filepath.Join(dir, role+"-key.pem"), "PRIVATE KEY", encoded)
	return dir
}

// issue signs with the new key itself while the authority has none.
func (a *Authority) issue(template *x509.Certificate) (*x509.Certificate, *ecdsa.PrivateKey) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	a.check(err)
	template.NotBefore, template.NotAfter = time.Now().Add(-time.Hour), time.Now().Add(24*time.Hour)
	template.BasicConstraintsValid = true
	parent, signer := a.certificate, a.key
	if parent == nil {
		parent, signer = template, key
	}
	encoded, err := x509.CreateCertificate(rand.Reader, template, parent, &key.PublicKey, signer)
	a.check(err)
	certificate, err := x509.ParseCertificate(encoded)
	a.check(err)
	return certificate, key
}

func (a *Authority) write(path, kind string, encoded []byte) {
	a.check(os.WriteFile(path, pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: encoded}), 0o600))
}

func (a *Authority) check(err error) {
	if err != nil {
		a.t.Fatalf("make a certificate: %v", err)
	}
}
