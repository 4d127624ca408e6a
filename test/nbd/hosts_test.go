package nbd_test

import (
	"fmt"
	"strings"
	"testing"

	"flubber/internal/testkit/testpki"
	"flubber/test/internal/rig"
)

// storageHost is a daemon that serves volume "a" to the peer "one", and "b" to "two".
type storageHost struct {
	*rig.Daemon
	address   string
	authority *testpki.Authority
}

func startStorageHost(t *testing.T) *storageHost {
	address := rig.FreeAddress(t)
	h := &storageHost{rig.NewDaemon(t), address, testpki.New(t)}
	h.authority.Server(h.Path("pki"))
	rig.Image(t, h.Path("a.img"), size)
	rig.Image(t, h.Path("b.img"), size)
	h.allowOne("a")
	h.Start()
	return h
}

func (h *storageHost) allowOne(volume string) {
	h.Configure(fmt.Sprintf(`
		[remote]
		listen = %q
		certificates = "pki"
		[peer.one]
		volumes = [%q]
		[peer.two]
		volumes = ["b"]
		[volume.a]
		path = "a.img"
		[volume.b]
		path = "b.img"`, h.address, volume))
}

func (h *storageHost) uri(volume, peer string) string {
	return h.uriWith(volume, h.authority.Client(h.Path(peer), peer))
}

func (h *storageHost) uriWith(volume, certificates string) string {
	return fmt.Sprintf("nbds://%s/%s?tls-certificates=%s", h.address, volume, certificates)
}

func TestVolumeOnAnotherHostSurvivesItsRestarts(t *testing.T) {
	storage := startStorageHost(t)
	compute := rig.StartDaemon(t, fmt.Sprintf("[volume.a]\npath = %q", storage.uri("a", "one")))
	for _, stop := range []func(){storage.Kill, storage.Stop} {
		// The cap keeps fio from finishing before the restart.
		compute.Ctl("slo", "set", "a", "--max-iops", "50")
		before := storage.VM("a").Total.Requests.Write
		fio := fioVerify(t, compute.NBDURI("a"))
		rig.Eventually(t, "writes to arrive", func() bool { return storage.VM("a").Total.Requests.Write > before+10 })
		stop()
		compute.Ctl("slo", "clear", "a")
		storage.Start()
		fio.Succeed()
	}
	compute.Stop()
	fioVerify(t, storage.NBDURI("a"), "--verify_only").Succeed()
}

func TestOnlyAPeerWithTheVolumesCertificateIsServed(t *testing.T) {
	h := startStorageHost(t)
	source := patchwork(t, h.Path("source"), 1)
	rig.Run(t, "nbdcopy", "--flush", source, h.uri("a", "one"))
	expectSameFile(t, source, h.Path("a.img"))

	for name, c := range map[string]struct{ uri, want string }{
		"no TLS":           {"nbd://" + h.address + "/a", "needs TLS"},
		"no certificate":   {h.uriWith("a", h.authority.Anonymous(h.Path("anonymous"))), "certificate required"},
		"another volume's": {h.uri("a", "two"), "does not allow"},
		"an unlisted name": {h.uri("a", "three"), "does not allow"},
	} {
		if r := rig.Exec(t, "nbdinfo", "--size", c.uri); r.Status == 0 {
			t.Errorf("%s: libnbd was served", name)
		}
		if r := h.TryCtl("volume", "add", "loop", c.uri); r.Status != 1 || !strings.Contains(r.Stderr, c.want) {
			t.Errorf("%s: adding the volume ended with %+v, want %q", name, r, c.want)
		}
	}

	h.allowOne("b")
	h.Reload()
	rig.Eventually(t, "the reload", func() bool { return rig.Exec(t, "nbdinfo", "--size", h.uri("b", "one")).Status == 0 })
	if rig.Exec(t, "nbdinfo", "--size", h.uri("a", "one")).Status == 0 {
		t.Error("the peer kept a volume that was taken from it")
	}
}
