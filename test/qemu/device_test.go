package qemu

import (
	"crypto/rand"
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"

	"flubber/test/internal/guest"
	"flubber/test/internal/rig"
)

// TestAttachSnippetGivesAWorkingDisk boots with nothing for memory or the first disk but what flubberctl prints.
func TestAttachSnippetGivesAWorkingDisk(t *testing.T) {
	t.Parallel()
	d := serve(t, `
		[volume.db]
		path = "db.img"
		serial = "twenty-byte-serial-1"
		[volume.golden]
		path = "golden.img"
		read_only = true`, "db.img", "golden.img")
	snippet := shellWords(t, d.Ctl("attach", "db", "--for", "qemu"))
	g := guest.Launch(t, slices.Concat(
		guest.DirectBoot(t, guest.Options{}), snippet, guest.VhostDisk("golden", d.Vhost("golden")))...)
	g.AwaitBoot()

	t.Log("serial numbers")
	expect(t, g, "cat /sys/block/vda/serial", "twenty-byte-serial-1")
	expect(t, g, "cat /sys/block/vdb/serial", d.Status().Volumes[1].Serial)

	t.Log("read-only")
	expect(t, g, "cat /sys/block/vda/ro /sys/block/vdb/ro | xargs", "0 1")
	g.Run("cmp -n 65536 /dev/vdb /dev/zero")
	if output, status := g.Try("echo change | dd of=/dev/vdb conv=fsync"); status == 0 {
		t.Errorf("the guest wrote to a read-only volume:\n%s", output)
	}

	t.Log("resizing, before and after a restart")
	d.Ctl("volume", "resize", "db", "96MiB")
	useNewEnd(t, g, d.Path("db.img"), 96*mib)
	d.Restart()
	g.Run("dd if=/dev/vda of=/dev/null count=1 iflag=direct")
	d.Ctl("volume", "resize", "db", "128MiB")
	useNewEnd(t, g, d.Path("db.img"), 128*mib)
	expectQuietKernel(t, g)
	if strings.Contains(d.Log(), "share=on") {
		t.Error("the daemon took shared memory for private")
	}
}

// useNewEnd waits for the guest to see the size, and has it write the last sector.
func useNewEnd(t *testing.T, g *guest.Guest, image string, size int64) {
	t.Helper()
	text := rand.Text()
	g.Run(fmt.Sprintf(`
		until [ $(blockdev --getsize64 /dev/vda) = %d ]; do sleep 0.05; done
		printf %s | dd of=/dev/vda seek=%d conv=fsync`, size, text, size/512-1))

	file, err := os.Open(image)
	rig.Check(t, err)
	defer file.Close()
	got := make([]byte, len(text))
	_, err = file.ReadAt(got, size-512)
	rig.Check(t, err)
	if string(got) != text {
		t.Errorf("the last sector of the image begins %q, want %q", got, text)
	}
}

func TestMemoryWithoutShareIsNamed(t *testing.T) {
	t.Parallel()
	for name, backend := range map[string]string{
		"anonymous":     "memory-backend-ram",
		"private memfd": "memory-backend-memfd,share=off",
		"private file":  "memory-backend-file,mem-path=" + rig.Dir(t),
	} {
		t.Run(name, func(t *testing.T) {
			d := serve(t, "[volume.db]\npath = 'db.img'", "db.img")
			// The firmware starts the disk, so no kernel is needed.
			guest.Launch(t, append(guest.VhostDisk("disk", d.Vhost("db"), "bootindex=0"),
				"-object", backend+",id=ram,size=128M", "-machine", "q35,memory-backend=ram")...)
			rig.Eventually(t, "the log to name share=on", func() bool { return strings.Contains(d.Log(), "share=on") })
		})
	}
}
