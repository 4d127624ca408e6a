package nbd

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
)

// LoadAuthority reads ca-cert.pem from dir. The files have the names that QEMU and libnbd use.
func LoadAuthority(dir string) (*x509.CertPool, error) {
	path := filepath.Join(dir, "ca-cert.pem")
	text, err := os.ReadFile(path)
	if err != nil {
		return nil, fmt.Errorf("read the certificate authority: %w", err)
	}
	pool := x509.NewCertPool()
	if !pool.AppendCertsFromPEM(text) {
		return nil, fmt.Errorf("%s holds no certificate in PEM format", path)
	}
	return pool, nil
}

// LoadKeyPair reads ROLE-cert.pem and ROLE-key.pem from dir.
func LoadKeyPair(dir, role string) (tls.Certificate, error) {
	certificate, key := role+"-cert.pem", role+"-key.pem"
	pair, err := tls.LoadX509KeyPair(filepath.Join(dir, certificate), filepath.Join(dir, key))
	if err != nil {
		return pair, fmt.Errorf("load %s and %s from %s: %w", certificate, key, dir, err)
	}
	return pair, nil
}

// tlsConfig reads the files afresh, so that a renewed certificate needs no restart.
func (u URI) tlsConfig() (*tls.Config, error) {
	config := &tls.Config{MinVersion: tls.VersionTLS12, ServerName: u.hostname}
	if u.certificates == "" {
		return config, nil
	}
	var err error
	if config.RootCAs, err = LoadAuthority(u.certificates); err != nil {
		return nil, err
	}
	own, err := LoadKeyPair(u.certificates, "client")
	if err == nil {
		config.Certificates = []tls.Certificate{own}
	} else if !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	return config, nil
}
