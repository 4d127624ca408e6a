package slowfile

import (
	"os"
	"testing"
	"time"

	"flubber/blk"
	"flubber/internal/sim/diskmodel"
)

// Only a lower bound is asserted: a busy machine can make the file slower, never faster.
func TestFileIsAsSlowAsItsModel(t *testing.T) {
	model, _ := diskmodel.Preset("hdd")
	disk, err := Mount(t.TempDir(), Options{Size: 1000 * blk.GiB, Model: &model})
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = disk.Close() }()
	file, err := os.OpenFile(disk.Path(), os.O_RDWR, 0)
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = file.Close() }()

	const far, rounds = int64(500 * blk.GiB), 5
	got := make([]byte, 3)
	began := time.Now()
	for range rounds {
		if _, err := file.WriteAt([]byte("far"), far+511); err != nil {
			t.Fatal(err)
		}
		if _, err := file.ReadAt(got, 0); err != nil {
			t.Fatal(err)
		}
	}
	if took := time.Since(began); took < 2*rounds*model.Seek {
		t.Errorf("%d long seeks took %v", 2*rounds, took)
	}
	if _, err := file.ReadAt(got, far+511); err != nil || string(got) != "far" {
		t.Errorf("read %q, %v", got, err)
	}
}
