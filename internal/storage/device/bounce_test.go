package device

import (
	"fmt"
	"os"
	"runtime"
	"strings"
	"testing"

	"github.com/ncw/directio"

	"flubber/blk"
)

// writeCalls returns how many system calls this thread has made to write.
func writeCalls(t *testing.T) (calls int) {
	t.Helper()
	counts, err := os.ReadFile("/proc/thread-self/io")
	check(t, err)
	_, rest, _ := strings.Cut(string(counts), "syscw:")
	_, err = fmt.Sscan(rest, &calls)
	check(t, err)
	return calls
}

func TestCopiedDataGoesInAsFewPiecesAsItCan(t *testing.T) {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	for size, pieces := range map[blk.Bytes]int{bounceSize: 1, blk.MiB: 1, largeBounceSize + blk.MiB: 2} {
		path := newImage(t, onDisk, 8*blk.MiB)
		opened, err := directio.OpenFile(path, os.O_RDWR, 0)
		check(t, err)
		f := &file{fd: int(opened.Fd()), block: page, memoryAlign: page, copies: true}
		f.end.Store(int64(8 * blk.MiB))
		f.stored.Store(int64(8 * blk.MiB))
		want, before := noise(1, size), writeCalls(t)
		write := transfer(blk.Write, 0, want)
		check(t, f.do(&write))
		if got := writeCalls(t) - before; got != pieces {
			t.Errorf("%d bytes went in %d pieces, want %d", size, got, pieces)
		}
		check(t, opened.Close())
		wantBytes(t, "the file", contents(t, path)[:size], want)
	}
}
