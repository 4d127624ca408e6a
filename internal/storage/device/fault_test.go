package device

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"golang.org/x/sys/unix"

	"flubber/blk"
	"flubber/internal/testkit/slowfile"
)

const page = 4 * blk.KiB

// forEachEngine runs a test on a FUSE file: as it is, and under a loop device with each kernel queue.
func forEachEngine(t *testing.T, test func(t *testing.T, engine string, disk *slowfile.Disk, path string)) {
	for engine := range engines {
		t.Run(engine, func(t *testing.T) {
			disk := newSlowFile(t, slowfile.Options{Size: 4 * blk.MiB})
			path := disk.Path()
			if engine != "threads" {
				path = newLoop(t, path, 512)
				// The kernel's own merging would fail a bad sector's neighbours with it.
				setQueue(t, path, "nomerges", "2")
			}
			test(t, engine, disk, path)
		})
	}
}

func setQueue(t *testing.T, device, setting, value string) {
	path := filepath.Join("/sys/block", filepath.Base(device), "queue", setting)
	before := contents(t, path)
	check(t, os.WriteFile(path, []byte(value), 0))
	t.Cleanup(func() { check(t, os.WriteFile(path, before, 0)) })
}

func failAt(bad blk.Bytes, errno unix.Errno) func(blk.IO) error {
	return func(io blk.IO) error {
		if io.Offset <= bad && bad < io.Offset+io.Length {
			return errno
		}
		return nil
	}
}

// Two guests send runs of neighbours that the scheduler can merge, and one request has a bad sector.
func TestErrorReachesOnlyItsRequest(t *testing.T) {
	const run, bad = 8, 5
	forEachEngine(t, func(t *testing.T, engine string, disk *slowfile.Disk, path string) {
		h := newHost(t, setup{engine: engine})
		guests := []guest{h.guest(h.open(Spec{Path: path, Size: run * page})), h.guest(h.open(Spec{Path: path, Offset: run * page}))}
		for op, errno := range map[blk.Op]unix.Errno{blk.Read: unix.EIO, blk.Write: unix.ENOSPC} {
			var jobs []job
			for i := range blk.Bytes(2 * run) {
				jobs = append(jobs, job{guests[i/run], transfer(op, i%run*page, noise(uint64(i), page))})
			}
			disk.Fail(failAt(bad*page, errno))
			errs := h.start(jobs...)()
			disk.Fail(nil)
			for i, j := range jobs {
				if i == bad {
					// A loop device of an older kernel turns every error into EIO.
					if !errors.Is(errs[i], errno) && (engine == "threads" || !errors.Is(errs[i], unix.EIO)) {
						t.Errorf("%s of the bad sector gave %v, want %v", op, errs[i], errno)
					}
					continue
				}
				check(t, errs[i])
				wantBytes(t, fmt.Sprint(op, " ", i), j.guest.read(j.Offset, page), j.Data[0])
			}
		}
		check(t, guests[1].do(blk.IO{Op: blk.Flush}))
	})
}

func TestFullFileSystemFailsOnlyTheGuestThatNeedsRoom(t *testing.T) {
	for engine := range engines {
		dir := newFileSystem(t, newLoop(t, newImage(t, onTmpfs, 8*blk.MiB), 512))
		thick := newImage(t, dir, 0)
		run(t, "fallocate", "-l", "1M", thick)
		h := newHost(t, setup{engine: engine})
		settled, growing := h.guest(h.open(Spec{Path: thick})), h.guest(h.open(Spec{Path: newImage(t, dir, 8*blk.MiB)}))
		if err := growing.do(transfer(blk.Write, 0, noise(1, 8*blk.MiB))); !errors.Is(err, unix.ENOSPC) {
			t.Errorf("%s: a write larger than the file system gave %v", engine, err)
		}
		data := noise(2, blk.MiB)
		check(t, settled.do(transfer(blk.Write, 0, data)))
		check(t, settled.do(blk.IO{Op: blk.Flush}))
		wantBytes(t, engine, settled.read(0, blk.MiB), data)
	}
}

func TestShortReadIsAnError(t *testing.T) {
	for engine := range engines {
		for _, under := range []string{onDisk, onTmpfs} {
			path := newImage(t, under, 4*page)
			h := newHost(t, setup{engine: engine})
			g := h.guest(h.open(Spec{Path: path}))
			check(t, os.Truncate(path, int64(2*page)))
			errs := h.start(job{g, transfer(blk.Read, 0, noise(0, page))}, job{g, transfer(blk.Read, page, noise(0, 2*page))})()
			if errs[0] != nil || !errors.Is(errs[1], unix.EIO) {
				t.Errorf("%s in %s: reads before and across the end of a shrunken file gave %v", engine, under, errs)
			}
		}
	}
}

func TestFailedFlushIsNotForgotten(t *testing.T) {
	forEachEngine(t, func(t *testing.T, engine string, disk *slowfile.Disk, path string) {
		h := newHost(t, setup{engine: engine})
		v, err := h.disk.Open(t.Context(), Spec{Path: path, Size: page})
		check(t, err)
		g, neighbour := h.guest(v), h.guest(h.open(Spec{Path: path, Offset: page}))
		check(t, g.do(transfer(blk.Write, 0, noise(1, page))))
		disk.Fail(func(blk.IO) error { return unix.EIO })
		wantError(t, g.do(blk.IO{Op: blk.Flush}), "input/output error")
		disk.Fail(nil)
		wantError(t, g.do(blk.IO{Op: blk.Flush}), "writes may be lost")
		wantError(t, v.Close(), "writes may be lost")
		check(t, neighbour.do(blk.IO{Op: blk.Flush}))
		check(t, h.guest(h.open(Spec{Path: path, Size: page})).do(blk.IO{Op: blk.Flush}))
	})
}

// The commands go straight to the device, more than its queue and its workers hold.
func TestHungDiskDoesNotBlockItsThread(t *testing.T) {
	forEachEngine(t, func(t *testing.T, engine string, disk *slowfile.Disk, path string) {
		h := newHost(t, setup{})
		thread := &bareThread{Thread: h.loop, finished: make(chan error, 1000)}
		d := NewDisk(thread, Options{})
		d.queues = engines[engine]
		defer d.Close()
		v, err := d.Open(t.Context(), Spec{Path: path})
		check(t, err)
		resume := disk.Hang()
		h.loop.Do(func() {
			for i := range blk.Bytes(cap(thread.finished) / 4) {
				for _, io := range []blk.IO{
					transfer(blk.Write, 2*i*page, noise(0, page)), transfer(blk.Read, 2*i*page, noise(0, page)),
					{Op: blk.WriteZeroes, Offset: (2*i + 1) * page, Length: 100}, {Op: blk.Flush},
				} {
					v.Blk().Device.Start(&blk.Command{IO: io})
				}
			}
		})
		healthy := h.guest(h.open(Spec{Path: newImage(t, onTmpfs, page)}))
		for range 10 {
			healthy.read(0, page)
		}
		resume()
		for range cap(thread.finished) {
			check(t, receive(thread.finished))
		}
		check(t, v.Close())
	})
}

// bareThread finishes commands that no scheduler made.
type bareThread struct {
	blk.Thread
	finished chan error
}

func (b *bareThread) Finish(_ *blk.Command, err error) { b.finished <- err }

func TestVanishedGuestMemoryFailsOnlyItsRequest(t *testing.T) {
	memory, err := os.OpenFile(newImage(t, onTmpfs, 2*page), os.O_RDWR, 0)
	check(t, err)
	mapped, err := unix.Mmap(int(memory.Fd()), 0, int(2*page), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	check(t, err)
	defer func() { check(t, unix.Munmap(mapped)) }()
	check(t, errors.Join(memory.Truncate(0), memory.Close()))

	for engine := range engines {
		for _, under := range []string{onDisk, onTmpfs} {
			h := newHost(t, setup{engine: engine})
			g := h.guest(h.open(Spec{Path: newImage(t, under, page)}))
			for _, op := range []blk.Op{blk.Read, blk.Write} {
				for _, data := range [][]byte{mapped[:page], mapped[1 : page+1]} {
					if err := g.do(transfer(op, 0, data)); !errors.Is(err, unix.EFAULT) {
						t.Errorf("%s in %s: %s gave %v", engine, under, op, err)
					}
				}
			}
			g.read(0, page)
		}
	}
}

func TestVolumeKeepsToItsBounds(t *testing.T) {
	path := newImage(t, onDisk, 3*page)
	h := newHost(t, setup{})
	slice, readOnly := h.guest(h.open(Spec{Path: path, Offset: page, Size: page})), h.guest(h.open(Spec{Path: path, Size: page, ReadOnly: true}))
	for _, offset := range []blk.Bytes{-1, 1, page, 1<<63 - 1} {
		wantError(t, slice.do(transfer(blk.Write, offset, noise(1, page))), "invalid argument")
	}
	for _, io := range []blk.IO{transfer(blk.Write, 0, noise(1, page)), {Op: blk.Discard, Length: page}, {Op: blk.WriteZeroes, Length: page}} {
		wantError(t, readOnly.do(io), "read-only")
	}
	check(t, readOnly.do(blk.IO{Op: blk.Flush}))
	wantBytes(t, "the file", contents(t, path), make([]byte, 3*page))
}
