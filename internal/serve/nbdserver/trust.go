package nbdserver

import (
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"net"
	"slices"

	"flubber/internal/nbd"
)

// Trust says which other hosts may use which volumes.
type Trust struct {
	tls   *tls.Config
	peers map[string][]string
}

// LoadTrust reads ca-cert.pem, server-cert.pem and server-key.pem from dir.
// peers lists the volumes for each name that a client's certificate may bear.
func LoadTrust(dir string, peers map[string][]string) (*Trust, error) {
	authority, err := nbd.LoadAuthority(dir)
	if err != nil {
		return nil, err
	}
	own, err := nbd.LoadKeyPair(dir, "server")
	if err != nil {
		return nil, err
	}
	return &Trust{peers: peers, tls: &tls.Config{
		MinVersion:             tls.VersionTLS13,
		Certificates:           []tls.Certificate{own},
		ClientAuth:             tls.RequireAndVerifyClientCert,
		ClientCAs:              authority,
		SessionTicketsDisabled: true,
	}}, nil
}

// identity is the certificates that a client proved to be its own, the leaf
// first. A client on a local socket has none.
type identity []*x509.Certificate

func (who identity) names() []string {
	return append([]string{who[0].Subject.CommonName}, who[0].DNSNames...)
}

func (who identity) equal(other identity) bool {
	if who == nil || other == nil {
		return who == nil && other == nil
	}
	return slices.Equal(who.names(), other.names())
}

// refusal does not say whether the volume exists.
func (who identity) refusal(volume string) *nbd.Refusal {
	return nbd.Refuse(nbd.RepPolicy, fmt.Sprintf(
		"the certificate for %.64q does not allow volume %.64q; list it in the serving host's [peer.NAME] table",
		who.names(), volume))
}

func (t *Trust) allows(who identity, volume string) bool {
	return t != nil && slices.ContainsFunc(who.names(), func(name string) bool {
		return name != "" && slices.Contains(t.peers[name], volume)
	})
}

// vouchesFor reports whether the authority signed a certificate that may have
// been accepted under an earlier one.
func (t *Trust) vouchesFor(who identity) bool {
	between := x509.NewCertPool()
	for _, certificate := range who[1:] {
		between.AddCert(certificate)
	}
	_, err := who[0].Verify(x509.VerifyOptions{
		Roots: t.tls.ClientCAs, Intermediates: between, KeyUsages: []x509.ExtKeyUsage{x509.ExtKeyUsageClientAuth},
	})
	return err == nil
}

func (s *Server) admits(who identity, volume string) bool {
	return who == nil || s.trust.Load().allows(who, volume)
}

// SetTrust changes who may use ServeRemote, and drops the connections that are
// no longer allowed. With nil, nobody may.
func (s *Server) SetTrust(t *Trust) {
	s.trust.Store(t)
	for _, name := range s.names() {
		if e, _ := s.lookUp(name); e != nil {
			e.do(func() { e.review(t) })
		}
	}
}

// review checks the export's peers against t. Signatures are too slow for the thread.
func (e *Export) review(t *Trust) {
	for _, c := range e.conns() {
		switch {
		case c.who == nil:
		case !t.allows(c.who, e.name):
			c.abort()
		default:
			go func() {
				if !t.vouchesFor(c.who) {
					e.do(c.abort)
				}
			}()
		}
	}
}

// ServeRemote serves other hosts, over TLS and as SetTrust allows, until l is closed.
func (s *Server) ServeRemote(l net.Listener) {
	door{
		log: s.log, handshakes: maxSharedShakes, trust: s.trust.Load,
		names: func(who identity) []string {
			return slices.DeleteFunc(s.names(), func(name string) bool { return !s.admits(who, name) })
		},
		find: func(who identity, name string) (*Export, *nbd.Refusal) {
			if !s.admits(who, name) {
				return nil, who.refusal(name)
			}
			return s.find(name, false)
		},
	}.serve(l)
}
