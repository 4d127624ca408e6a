package qemu

import (
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"flubber/test/internal/guest"
	"flubber/test/internal/rig"
)

// TestREADMEGuestBootsThroughSeaBIOSAndReboots runs the README's config and QEMU
// command as printed, except that their absolute paths move under a temporary directory, and the
// guest is emulated: a virtual machine can have a /dev/kvm that opens and cannot run one.
func TestREADMEGuestBootsThroughSeaBIOSAndReboots(t *testing.T) {
	t.Parallel()
	d := rig.NewDaemon(t)
	readme := strings.NewReplacer("/run/flubber", d.RunDir, "/srv/", d.Path("srv")+"/", "accel=kvm:tcg", "accel=tcg").
		Replace(rig.ReadFile(t, filepath.Join(rig.Checkout(t), "README.md")))
	config := excerpt(t, readme, "(?s)```toml\n(.*?)```")
	command := excerpt(t, readme, guest.QEMU+`((?:.*\\\n)*.*)`)

	makeBootable(t, excerpt(t, config, `path *= *"(.*?)"`), guest.Options{})
	d.Configure(config)
	d.Start()
	g := guest.Launch(t, shellWords(t, command)...)
	g.AwaitBoot()

	// The file system leaves the last sector unused.
	const lastSector = "$(($(blockdev --getsz /dev/vda) - 1))"
	g.Run("test ! -d /sys/firmware/efi; printf 'first boot' | dd of=/dev/vda conv=fsync seek=" + lastSector)
	g.Reboot()
	expect(t, g, "dd if=/dev/vda status=none skip="+lastSector+" | head -c 10", "first boot")
	expectQuietKernel(t, g)

	vm := d.VM(excerpt(t, config, `\[vm\.(.*?)\]`))
	if vm.Target.IOPS == 0 || vm.Total.Requests.Read == 0 {
		t.Errorf("the guest did not run under an SLO: %+v", vm)
	}
}

// excerpt returns the first group of the first match of pattern.
func excerpt(t *testing.T, text, pattern string) string {
	t.Helper()
	match := regexp.MustCompile(pattern).FindStringSubmatch(text)
	if match == nil {
		t.Fatalf("the README has nothing that matches %q", pattern)
	}
	return match[1]
}
