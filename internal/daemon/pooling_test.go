package daemon

import (
	"bytes"
	"os"
	"testing"
	"time"

	"flubber/blk"
	"flubber/feedback"
	"flubber/internal/storage/area"
)

func sharedThrough(path string) string {
	return "[volume.a]\npath = 'a.img'\ndisk = 'd'\n[disk.d]\nshared = true\nshared_area = '" + path + "'\n"
}

func TestAnAreaIsUsedOnlyIfItIsBlankAndNoVolume(t *testing.T) {
	h := newHost(t, sharedThrough("area"))
	awaitWarning := func(text string) { eventually(t, "status says "+text, func() bool { return h.warns(text) }) }
	awaitWarning("truncate -s 1M")

	data := bytes.Repeat([]byte("data"), int(blk.MiB)/4)
	check(t, os.WriteFile(h.path("b.img"), data, 0o600))
	check(t, h.reload(sharedThrough("b.img")))
	awaitWarning("it holds other data")

	check(t, os.Symlink("a.img", h.path("alias")))
	check(t, h.reload(sharedThrough("alias")))
	awaitWarning("it overlaps volume a")

	check(t, h.reload(sharedThrough("c.img")))
	other := must(area.Open(t.Context(), h.path("c.img")))(t)
	defer other.Close()
	var heard []feedback.Figures
	eventually(t, "another host hears this one", func() bool {
		check(t, other.Exchange(time.Now(), func(others []feedback.Figures) (feedback.Figures, error) {
			heard = others
			return feedback.Figures{}, nil
		}))
		return len(heard) == 1
	})
	if h.warns("shared_area") {
		t.Errorf("the warnings are %q", h.status().Warnings)
	}
	if !bytes.Equal(must(os.ReadFile(h.path("b.img")))(t), data) || !bytes.Equal(must(os.ReadFile(h.path("a.img")))(t), make([]byte, blk.MiB)) {
		t.Error("a file that was refused has been written")
	}
}
