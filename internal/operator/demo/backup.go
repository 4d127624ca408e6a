package demo

import (
	"context"
	"errors"
	"net/url"
	"sync"
	"sync/atomic"
	"time"

	"flubber/blk"
	"flubber/internal/nbd"
	"flubber/internal/storage/nbdclient"
	"flubber/tapdisk"
	"flubber/vbc"
	"flubber/vlc"
)

const (
	backupBlock = blk.MiB
	backupDepth = 4
)

// backup reads a volume from its start over NBD, as fast as it is allowed to.
// The NBD client is a device, so it is driven by a thread that schedules nothing.
type backup struct {
	client *nbdclient.Client
	loop   *tapdisk.Loop
	port   blk.Port

	copied   atomic.Int64 // bytes since the last window
	since    time.Time
	stopping atomic.Bool
	streams  sync.WaitGroup

	// Owned by the thread.
	next blk.Bytes
	err  error
}

func startBackup(ctx context.Context, socket, volume string) (*backup, error) {
	uri, err := nbd.ParseURI("nbd+unix:///" + volume + "?socket=" + url.PathEscape(socket))
	if err != nil {
		return nil, err
	}
	b := &backup{since: time.Now()}
	if b.client, err = nbdclient.Dial(ctx, uri, nbdclient.Options{ReadOnly: true}); err != nil {
		return nil, err
	}
	if b.loop, err = tapdisk.Start(tapdisk.Config{VBC: vbc.None, VLC: vlc.FIFO}); err != nil {
		return nil, errors.Join(err, b.client.Close(ctx))
	}
	source := &blk.Volume{Device: b.client.Device(b.loop)}
	b.streams.Add(backupDepth)
	return b, b.loop.Call(context.Background(), func(now blk.Time, s *tapdisk.Scheduler) {
		b.port = b.loop.Port(s.AddVM(now, blk.SLO{}), source, nil)
		for range backupDepth {
			b.read(make([]byte, backupBlock))
		}
	})
}

func (b *backup) read(buffer []byte) {
	b.port.Submit(&blk.Request{IO: blk.IO{Op: blk.Read, Offset: b.next, Length: backupBlock, Data: [][]byte{buffer}}, Source: b})
	b.next = (b.next + backupBlock) % imageSize
}

// Complete makes backup a blk.Source.
func (b *backup) Complete(r *blk.Request, err error) {
	if b.err = errors.Join(b.err, err); err != nil || b.stopping.Load() {
		b.streams.Done()
		return
	}
	b.copied.Add(int64(r.Length))
	b.loop.Do(func() { b.read(r.Data[0]) })
}

// window returns the rate since it was last called.
func (b *backup) window() blk.Bandwidth {
	elapsed := time.Since(b.since)
	b.since = b.since.Add(elapsed)
	return blk.Bandwidth(float64(b.copied.Swap(0)) / elapsed.Seconds())
}

func (b *backup) stop() error {
	b.stopping.Store(true)
	b.streams.Wait()
	defer b.loop.Close()
	return errors.Join(b.err, b.client.Close(context.Background()))
}
