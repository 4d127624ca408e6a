package blkif

import (
	"sync/atomic"

	"github.com/rs/zerolog"

	"flubber/blk"
	"flubber/internal/storage/health"
)

// Volume is what an export serves.
type Volume struct {
	Name          string
	Port          blk.Port
	Size          blk.Bytes
	ReadOnly      bool
	SectorSize    blk.Bytes // may be zero, for 512; requests count in 512 bytes regardless
	PhysicalBlock blk.Bytes // a hint to guests; may be zero
	Log           zerolog.Logger
	Health        *health.Report

	// Attach is called for each disk that is given to the volume, whether or not its
	// guest has opened it. While it fails, the guest waits. detach is called once
	// the disk's last request has ended. Neither runs on the disk's thread.
	Attach func() (detach func(), err error)
}

// Export is one volume, as guests' rings reach it. Any goroutine may use it.
type Export struct {
	backend *Backend
	volume  Volume
	sectors atomic.Uint64
	// writing is set until a writer's last request has ended, lest it land on top of its successor's.
	writing atomic.Bool
}

// Add serves a volume. The disks that are waiting for it have attached when it returns.
func (b *Backend) Add(v Volume) *Export {
	v.SectorSize = max(v.SectorSize, blk.Sector)
	e := &Export{backend: b, volume: v}
	e.sectors.Store(uint64(v.Size / blk.Sector))
	b.mu.Lock()
	b.exports[v.Name] = e
	b.mu.Unlock()
	e.rebindDisks()
	return e
}

// Resize tells the guests that the volume has size bytes.
func (e *Export) Resize(size blk.Bytes) {
	e.sectors.Store(uint64(size / blk.Sector))
	for _, d := range e.backend.disksOf(e.volume.Name) {
		d.wake()
	}
}

// Close waits for the requests that are at the disk, whose thread must still be
// running. The guests see nothing: their requests wait until the volume is served again.
func (e *Export) Close() {
	e.backend.mu.Lock()
	delete(e.backend.exports, e.volume.Name)
	e.backend.mu.Unlock()
	e.rebindDisks()
}

func (e *Export) rebindDisks() {
	for _, d := range e.backend.disksOf(e.volume.Name) {
		d.mu.Lock()
		_ = d.bind() // the disk's next step tries again, and reports a failure
		d.mu.Unlock()
		d.wake()
	}
}

// holds reports whether count sectors from first on lie within the volume.
func (e *Export) holds(first, count uint64) bool {
	sectors := e.sectors.Load()
	return first <= sectors && count <= sectors-first
}
