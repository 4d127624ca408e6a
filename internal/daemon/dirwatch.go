package daemon

import (
	"os"
	"time"
)

// coarsestTimestamp is how far apart two changes can be and still give a directory the same time.
const coarsestTimestamp = time.Second

// dirWatch tells whether a directory's entries may have changed, which saves looking at each of them.
type dirWatch struct {
	last os.FileInfo
	seen time.Time // when it was first found so
	sure bool      // it has been reported since, late enough that any further change must show
}

// changed is false only if the entries are as they were before an earlier call that gave true.
func (w *dirWatch) changed(dir string) bool {
	now := time.Now()
	info, err := os.Stat(dir)
	if err != nil || w.last == nil || !os.SameFile(info, w.last) || !info.ModTime().Equal(w.last.ModTime()) {
		*w = dirWatch{last: info, seen: now}
		return true
	}
	wasSure := w.sure
	w.sure = now.Sub(w.seen) >= coarsestTimestamp
	return !wasSure
}
