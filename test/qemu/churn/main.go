// Churn runs inside a guest. It writes and verifies the start of a disk, with
// many requests in flight, until it gets SIGTERM. Every sector that it writes
// carries its address and a version, so a write that is lost, misplaced or
// repeated after a later one is seen. It exits with status 1 on any fault.
package main

import (
	"bytes"
	"context"
	"encoding/binary"
	"flag"
	"fmt"
	"log"
	"math/rand/v2"
	"os"
	"os/signal"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/ncw/directio"
)

const (
	sectorSize = 512
	blockSize  = 8 << 10
	blocks     = 1024
)

type churn struct {
	disk     *os.File
	depth    int
	versions [blocks]uint64 // 0 until written; each belongs to one worker

	finished atomic.Int64
	// overtaken counts requests that lasted for over two rounds of the others, which a FIFO would not allow.
	overtaken atomic.Int64

	pause        time.Duration
	began        time.Time
	lastFinished atomic.Int64 // nanoseconds after began
}

func main() {
	depth := flag.Int("depth", 32, "requests in flight")
	pause := flag.Duration("pause", time.Hour, "print each time of at least this length in which no request ended")
	flag.Parse()
	log.SetFlags(0)
	disk, err := directio.OpenFile(flag.Arg(0), os.O_RDWR, 0)
	if err != nil {
		log.Fatal(err)
	}
	c := &churn{disk: disk, depth: *depth, pause: *pause, began: time.Now()}

	ctx, stop := signal.NotifyContext(context.Background(), syscall.SIGTERM)
	defer stop()
	var workers sync.WaitGroup
	for worker := range c.depth {
		workers.Go(func() { c.work(ctx, worker) })
	}
	workers.Wait()

	all := directio.AlignedBlock(blocks * blockSize)
	c.transfer(disk.ReadAt, all, 0)
	for block := range blocks {
		c.verify(block, all[block*blockSize:][:blockSize])
	}
	fmt.Println(c.finished.Load(), "requests,", c.overtaken.Load(), "overtaken")
}

// work writes and reads the blocks whose number is worker modulo the depth.
func (c *churn) work(ctx context.Context, worker int) {
	// Only the device writes to got, so a migration that misses such a write leaves it stale.
	buffer, got, last := directio.AlignedBlock(blockSize), directio.AlignedBlock(blockSize), make([]byte, blockSize)
	for ctx.Err() == nil {
		block := rand.IntN(blocks/c.depth)*c.depth + worker
		c.versions[block] = rand.Uint64() | 1
		c.stamp(block, buffer)
		c.transfer(c.disk.WriteAt, buffer, block)
		if !bytes.Equal(got, last) {
			log.Fatal("what was read has since changed in memory")
		}
		c.transfer(c.disk.ReadAt, got, block)
		c.verify(block, got)
		copy(last, got)
	}
}

func (c *churn) transfer(op func([]byte, int64) (int, error), buffer []byte, block int) {
	before := c.finished.Load()
	if _, err := op(buffer, int64(block)*blockSize); err != nil {
		log.Fatalf("block %d: %v", block, err)
	}
	now := time.Since(c.began)
	if last := time.Duration(c.lastFinished.Swap(int64(now))); last > 0 && now-last >= c.pause {
		fmt.Println("paused", now-last)
	}
	if c.finished.Add(1)-before > int64(2*c.depth) {
		c.overtaken.Add(1)
	}
}

func (c *churn) stamp(block int, buffer []byte) {
	for at := 0; at < blockSize; at += sectorSize {
		binary.BigEndian.PutUint64(buffer[at:], uint64(block*blockSize+at))
		binary.BigEndian.PutUint64(buffer[at+sectorSize-8:], c.versions[block])
	}
}

func (c *churn) verify(block int, got []byte) {
	if c.versions[block] == 0 {
		return
	}
	var want [blockSize]byte
	c.stamp(block, want[:])
	for at := 0; at < blockSize; at += sectorSize {
		if sector := got[at:][:sectorSize]; !bytes.Equal(sector, want[at:][:sectorSize]) {
			log.Fatalf("byte %d should have version %x, but the disk gave byte %d of version %x", block*blockSize+at,
				c.versions[block], binary.BigEndian.Uint64(sector), sector[sectorSize-8:])
		}
	}
}
