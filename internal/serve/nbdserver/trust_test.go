package nbdserver

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"flubber/blk"
	"flubber/internal/nbd"
	"flubber/internal/testkit/nbdtest"
	"flubber/internal/testkit/testpki"
)

// remoteHost serves the volumes "a" and "b" over TLS; the peer "one" may use "a".
type remoteHost struct {
	*host
	address   string
	authority *testpki.Authority
}

func newRemoteHost(t *testing.T) *remoteHost {
	h := &remoteHost{host: newHost(t, 4*blk.MiB), authority: testpki.New(t)}
	h.add(Volume{Name: "b", Size: blk.MiB})
	h.trust(h.authority, "a")
	h.address = nbdtest.Listen(h.t, "tcp", "127.0.0.1:0", h.server.ServeRemote)
	return h
}

func (h *remoteHost) trust(authority *testpki.Authority, volumes ...string) {
	trust, err := LoadTrust(authority.Server(h.t.TempDir()), map[string][]string{"one": volumes, "two": {"b"}})
	nbdtest.Must(h.t, err)
	h.server.SetTrust(trust)
}

func (h *remoteHost) uri(volume, certificates string) string {
	return fmt.Sprintf("nbds://%s/%s?tls-certificates=%s", h.address, volume, certificates)
}

func parseURI(t testing.TB, text string) nbd.URI {
	uri, err := nbd.ParseURI(text)
	nbdtest.Must(t, err)
	return uri
}

func (h *remoteHost) secure(name string) *peer {
	p := dialPeer(h.t, "tcp", h.address)
	nbdtest.Must(h.t, p.Greet())
	nbdtest.Must(h.t, p.StartTLS(parseURI(h.t, h.uri("", h.authority.Client(h.t.TempDir(), name)))))
	return p
}

func TestPeerUsesItsVolumeOverTLS(t *testing.T) {
	h := newRemoteHost(t)
	p, data := h.secure("one"), nbdtest.Noise(1, 3*blk.MiB)
	nbdtest.Must(t, p.Choose("a"))
	p.write(5, data)
	if !bytes.Equal(p.read(5, 3*blk.MiB), data) {
		t.Error("the data came back changed")
	}
	if !attachPeer(t, h.backSocket).Info.Flags.Has(nbd.FlagReadOnly) {
		t.Error("the peer does not count as a guest")
	}
	p.Disconnect()
	nbdtest.Eventually(t, "the peer has left", func() bool { guests, _ := h.export.Clients(); return guests == 0 })
}

func TestPeersWithoutTheRightCertificateAreRefused(t *testing.T) {
	h, other := newRemoteHost(t), testpki.New(t)
	one := h.authority.Client(t.TempDir(), "one")
	for _, c := range []struct{ uri, want string }{
		{"nbd://" + h.address + "/a", "needs TLS"},
		{h.uri("a", h.authority.Anonymous(t.TempDir())), "certificate required"},
		{h.uri("a", h.authority.Anonymous(other.Client(t.TempDir(), "one"))), "tls: "},
		{h.uri("a", h.authority.Client(t.TempDir(), "two")), "does not allow"},
		{h.uri("a", h.authority.Client(t.TempDir(), "")), "does not allow"},
		{h.uri("b", one), "does not allow"},
		{h.uri("missing", one), "does not allow"},
		{h.uri("a", other.Client(t.TempDir(), "one")), "unknown authority"},
		{h.uri("a", one) + "&tls-hostname=elsewhere.invalid", "not elsewhere.invalid"},
	} {
		if _, err := nbd.Connect(t.Context(), parseURI(t, c.uri), nbd.ClientID{}); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%s: got %v, want %q", c.uri, err, c.want)
		}
	}
}

func TestNothingIsToldBeforeTLSOrBeyondTheCertificate(t *testing.T) {
	h := newRemoteHost(t)
	plain := dialPeer(t, "tcp", h.address)
	nbdtest.Must(t, plain.Greet())
	for _, o := range []nbd.Option{nbd.OptList, nbd.OptInfo, nbd.OptGo, nbd.OptDMClock, 99} {
		expectRefusal(t, plain.Ask(o, nil), nbd.RepTLSRequired)
	}
	nbdtest.Must(t, plain.Send(nbd.OptExportName, []byte("a")))
	plain.expectHangUp()

	p := h.secure("one")
	if names := p.listNames(); !slices.Equal(names, []string{"a"}) {
		t.Errorf("it lists %q", names)
	}
	expectRefusal(t, p.Ask(nbd.OptStartTLS, nil), nbd.RepInvalid)
	expectRefusal(t, p.Ask(nbd.OptInfo, append(nbd.EncodeName("b"), 0, 0)), nbd.RepPolicy)
	nbdtest.Must(t, p.Send(nbd.OptExportName, []byte("b")))
	p.expectHangUp()
}

func TestChangeOfTrustDropsOnlyThoseWhoLoseIt(t *testing.T) {
	h := newRemoteHost(t)
	one, two, local := h.secure("one"), h.secure("two"), attachPeer(t, h.guestSocket)
	nbdtest.Must(t, one.Choose("a"))
	nbdtest.Must(t, two.Choose("b"))
	h.trust(h.authority)
	one.expectHangUp()
	two.read(0, 512)
	h.trust(testpki.New(t))
	two.expectHangUp()
	local.read(0, 512)
}

func TestLoadTrustNamesTheBadFile(t *testing.T) {
	for _, name := range []string{"ca-cert.pem", "server-cert.pem", "server-key.pem"} {
		dir := testpki.New(t).Server(t.TempDir())
		nbdtest.Must(t, os.WriteFile(filepath.Join(dir, name), []byte("not PEM"), 0o600))
		if _, err := LoadTrust(dir, nil); err == nil || !strings.Contains(err.Error(), name) {
			t.Errorf("with a bad %s: %v", name, err)
		}
	}
}
