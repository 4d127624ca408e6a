package daemon

import (
	"errors"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/rs/zerolog"
	"go.uber.org/goleak"

	"flubber/blk"
	"flubber/internal/daemon/config"
	"flubber/internal/daemon/control"
	"flubber/internal/daemon/state"
	"flubber/internal/serve/vhost/frontend"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func must[T any](value T, err error) func(*testing.T) T {
	return func(t *testing.T) T {
		t.Helper()
		check(t, err)
		return value
	}
}

// tempDir is short enough for sockets, which t.TempDir may not be.
func tempDir(t *testing.T) string {
	t.Helper()
	dir := must(os.MkdirTemp("", "flubber"))(t)
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	return dir
}

func eventually(t *testing.T, what string, done func() bool) {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); !done(); time.Sleep(5 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting until %s", what)
		}
	}
}

// host is a daemon in a directory with the images a.img, b.img and c.img.
type host struct {
	*control.Client
	t      *testing.T
	dir    string
	daemon *Daemon
}

func newHost(t *testing.T, text string) *host {
	t.Helper()
	t.Parallel()
	h := &host{t: t, dir: tempDir(t)}
	h.Client = control.NewClient(h.path("run"))
	for _, name := range []string{"a.img", "b.img", "c.img"} {
		check(t, os.WriteFile(h.path(name), make([]byte, blk.MiB), 0o600))
	}
	h.configure(text)
	h.start()
	t.Cleanup(func() { check(t, h.daemon.Close()) })
	return h
}

func (h *host) path(name string) string { return filepath.Join(h.dir, name) }

func (h *host) configure(text string) {
	check(h.t, os.WriteFile(h.path("f.toml"), []byte("run_dir = 'run'\nstate_dir = 'state'\n"+text), 0o600))
}

func (h *host) start() {
	h.t.Helper()
	h.daemon = must(Start(h.t.Context(), must(config.Load(h.path("f.toml")))(h.t), zerolog.Nop()))(h.t)
}

func (h *host) restart() {
	h.t.Helper()
	check(h.t, h.daemon.Close())
	h.start()
}

func (h *host) reload(text string) error {
	h.configure(text)
	return h.daemon.Reload(h.path("f.toml"))
}

func (h *host) status() control.Status {
	h.t.Helper()
	return must(h.Status(h.t.Context()))(h.t)
}

func (h *host) warns(text string) bool {
	return strings.Contains(strings.Join(h.status().Warnings, "\n"), text)
}

func (h *host) awaitServed(name string) {
	h.t.Helper()
	eventually(h.t, name+" is served", func() bool { return must(h.Volume(h.t.Context(), name))(h.t).Error == "" })
}

func (h *host) attach(volume string) *frontend.Disk {
	h.t.Helper()
	h.awaitServed(volume)
	disk := must(frontend.Dial(h.t.Context(), h.path("run/vhost/"+volume+".sock"), frontend.Options{}))(h.t)
	h.t.Cleanup(disk.Close)
	return disk
}

func expectRefusal(t *testing.T, err error, code int, text string) {
	t.Helper()
	if refusal, ok := errors.AsType[*control.Error](err); !ok || refusal.Code != code || !strings.Contains(refusal.Message, text) {
		t.Errorf("got %#v, want status %d and %q", err, code, text)
	}
}

const (
	volumeA = "[volume.a]\npath = 'a.img'\n"
	volumeB = "[volume.b]\npath = 'b.img'\n"
	volumeC = "[volume.c]\npath = 'c.img'\n"
)

func TestVolumesAreFoundToShareTheirDisk(t *testing.T) {
	h := newHost(t, volumeA+volumeB+"disk = 'named'\n"+volumeC+"disk = 'toy'\n[disk.toy]\nmodel = 'ssd'\n")
	var disks []string
	for _, v := range h.status().Volumes {
		disks = append(disks, v.Disk)
	}
	if got := strings.Join(disks, " "); got != "named named toy" {
		t.Errorf("the volumes are on %s", got)
	}
}

func TestMissingVolumeDoesNotKeepOthersFromComingBack(t *testing.T) {
	h := newHost(t, volumeA+volumeB)
	check(t, os.Rename(h.path("a.img"), h.path("away.img")))
	h.restart()
	check(t, h.attach("b").Flush())
	eventually(t, "status warns of a", func() bool { return h.warns("a.img: no such file") })
	check(t, os.Rename(h.path("away.img"), h.path("a.img")))
	check(t, h.attach("a").Flush())
}

func TestGuestThatWritesAQcow2HeaderIsNotLockedOut(t *testing.T) {
	h := newHost(t, volumeA)
	header := make([]byte, blk.Sector)
	copy(header, "QFI\xfb\x00\x00\x00\x03")
	must(h.attach("a").WriteAt(header, 0))(t)
	h.restart()
	h.awaitServed("a")

	check(t, os.WriteFile(h.path("b.img"), header, 0o600))
	_, err := h.AddVolume(t.Context(), control.NewVolume{Name: "b", Path: h.path("b.img")})
	expectRefusal(t, err, http.StatusUnprocessableEntity, "qcow2")
	must(h.AddVolume(t.Context(), control.NewVolume{Name: "b", Path: h.path("b.img"), Format: "raw"}))(t)
}

func TestVolumeInUseIsNotTakenFromItsGuest(t *testing.T) {
	h := newHost(t, volumeA+volumeB)
	a, b := h.attach("a"), h.attach("b")
	_, err := h.RemoveVolume(t.Context(), "b", false)
	expectRefusal(t, err, http.StatusConflict, "in use")

	check(t, h.reload(volumeB))
	check(t, errors.Join(a.Flush(), b.Flush()))
	if !h.warns("volume a has changed in the config file or left it") {
		t.Errorf("the warnings are %q", h.status().Warnings)
	}
	a.Close()
	must(h.RemoveVolume(t.Context(), "b", true))(t)
	eventually(t, "both volumes and their disk are gone", func() bool { s := h.status(); return len(s.Volumes)+len(s.Disks) == 0 })
}

func TestSliceGrowsOnlyIntoFreeBytesAndStaysGrown(t *testing.T) {
	h := newHost(t, volumeA+"size = '64KiB'\n[volume.next]\npath = 'a.img'\noffset = '256KiB'\n")
	guest := h.attach("a")
	_, err := h.ResizeVolume(t.Context(), "a", control.Resize{SizeBytes: 512 << 10})
	expectRefusal(t, err, http.StatusUnprocessableEntity, "overlaps volume next")
	must(h.ResizeVolume(t.Context(), "a", control.Resize{SizeBytes: 256 << 10}))(t)
	eventually(t, "the guest sees the new size", func() bool { return guest.Size() == 256*blk.KiB })
	must(guest.WriteAt(make([]byte, blk.Sector), 255<<10))(t)
	guest.Close()
	h.restart()
	if size := h.attach("a").Size(); size != 256*blk.KiB {
		t.Errorf("after a restart the slice has %d bytes", size)
	}
}

func TestRemovalIsForgottenOnceTheFileDropsTheVolume(t *testing.T) {
	h := newHost(t, volumeA)
	must(h.RemoveVolume(t.Context(), "a", false))(t)
	check(t, h.reload(volumeA))
	if volumes := h.status().Volumes; len(volumes) != 0 {
		t.Errorf("a reload brought back %v", volumes)
	}
	check(t, errors.Join(h.reload(""), h.reload(volumeA)))
	h.awaitServed("a")
}

func TestCostModelIsSavedAndUsedAgain(t *testing.T) {
	h := newHost(t, volumeA+"disk = 'toy'\n[disk.toy]\nmodel = 'ssd'\n")
	run := must(h.attach("a").Queue(0).Start(frontend.Load{Op: blk.Read, Depth: 4, Random: true}))(t)
	eventually(t, "the disk is measured", func() bool { return h.status().Disks[0].Measured })
	check(t, run.Stop())
	learned := h.status().Disks[0].Model
	h.restart()
	h.awaitServed("a")
	if saved := must(state.OpenModels(h.path("state")))(t).Get(); len(saved) != 1 {
		t.Errorf("the saved models are %v", saved)
	}
	if got := h.status().Disks[0].Model.Read; got != learned.Read {
		t.Errorf("it starts from %+v, having learned %+v", got, learned.Read)
	}
}

func TestChangeThatCannotBeSavedIsNotMade(t *testing.T) {
	h := newHost(t, volumeA)
	check(t, os.MkdirAll(h.path("state/state.json.new/full"), 0o700))
	_, err := h.SetSLO(t.Context(), "a", control.SLOPatch{MaxIOPS: new(5.0)})
	expectRefusal(t, err, http.StatusInternalServerError, "state_dir")
	_, err = h.AddVolume(t.Context(), control.NewVolume{Name: "b", Path: h.path("b.img")})
	expectRefusal(t, err, http.StatusInternalServerError, "state_dir")
	if s := h.status(); len(s.Volumes) != 1 || s.VMs[0].Target.MaxIOPS != 0 {
		t.Errorf("the status became %+v", s)
	}
}

func TestAPIRefusesBadRequests(t *testing.T) {
	h := newHost(t, volumeA)
	for _, c := range []struct{ method, path, body, says string }{
		{http.MethodPatch, "/v1/vms/a/slo", `{"max_ops": 5}`, "max_ops"},
		{http.MethodPatch, "/v1/vms/a/slo", `{"iops": -1}`, "out of range"},
		{http.MethodPatch, "/v1/vms/a/slo", `{"latency_seconds": 1e300}`, "out of range"},
		{http.MethodPatch, "/v1/vms/a/slo", strings.Repeat(" ", 1<<17) + "{}", "not the JSON"},
		{http.MethodPost, "/v1/volumes", `{"name": "../b", "path": "/b.img"}`, "cannot be a name"},
		{http.MethodPost, "/v1/volumes", `{"name": "b", "path": "b.img"}`, "relative"},
		{http.MethodDelete, "/v1/volumes/a?force=please", "", "true or false"},
	} {
		response, err := h.Do(t.Context(), c.method, c.path, strings.NewReader(c.body))
		if err == nil {
			_ = response.Body.Close()
		}
		expectRefusal(t, err, http.StatusBadRequest, c.says)
	}
}

func TestCommandsAndReloadsAtOnce(t *testing.T) {
	h := newHost(t, volumeA)
	var operators sync.WaitGroup
	repeat := func(command func(round int) error) {
		operators.Go(func() {
			for round := range 10 {
				if err := command(round); err != nil {
					t.Error(err)
				}
			}
		})
	}
	for _, name := range []string{"b", "c"} {
		repeat(func(int) error {
			_, addErr := h.AddVolume(t.Context(), control.NewVolume{Name: name, VM: "a", Path: h.path(name + ".img"), Disk: "other"})
			_, resizeErr := h.ResizeVolume(t.Context(), name, control.Resize{SizeBytes: 2 << 20})
			_, removeErr := h.RemoveVolume(t.Context(), name, false)
			return errors.Join(addErr, resizeErr, removeErr)
		})
	}
	repeat(func(round int) error { return h.reload(fmt.Sprintf("%s[vm.a]\niops = %d\n", volumeA, round)) })
	repeat(func(round int) error {
		_, err := h.SetSLO(t.Context(), "a", control.SLOPatch{Burst: &round})
		return err
	})
	operators.Wait()
	if s := h.status(); len(s.Volumes) != 1 || len(s.Disks) != 1 || s.VMs[0].Target != (control.SLO{IOPS: 9, Burst: 9}) {
		t.Errorf("the status ended as %+v", s)
	}
}
