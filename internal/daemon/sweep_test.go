package daemon

import (
	"os"
	"path/filepath"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"
)

func TestSweepGoesOnPastCallsThatHang(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var calls [1000]atomic.Int32
		var items []int
		for i := range calls {
			items = append(items, i)
		}
		hang := make(event)
		defer close(hang)
		sweep(items, func(i int) {
			if calls[i].Add(1); i%2 == 0 {
				<-hang
			}
		})
		time.Sleep(monitorEvery / 4)
		for i := range calls {
			if n := calls[i].Load(); n != 1 {
				t.Fatalf("item %d had %d calls", i, n)
			}
		}
	})
}

func TestDirWatchSettlesAndSeesEachChange(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "watched")
	synctest.Test(t, func(t *testing.T) {
		var w dirWatch
		for i, change := range []func() error{
			func() error { return os.Mkdir(dir, 0o700) },
			func() error { return os.Chtimes(dir, time.Time{}, time.Unix(1, 0)) },
			func() error { return os.WriteFile(filepath.Join(dir, "entry"), nil, 0o600) },
		} {
			if err := change(); err != nil {
				t.Fatal(err)
			}
			// The second look is for a change within the same tick of the file system's clock.
			for look, want := range []bool{true, true, false, false} {
				if got := w.changed(dir); got != want {
					t.Errorf("change %d, look %d: got %v", i, look, got)
				}
				time.Sleep(monitorEvery)
			}
		}
		if err := os.RemoveAll(dir); err != nil || !w.changed(dir) {
			t.Errorf("the directory's removal went unseen (%v)", err)
		}
	})
}
