// Scribble writes to a vhost-user disk from pages that it keeps changing, as ext4
// and Windows do, and prints how many of the blocks then cannot be read.
package main

import (
	"context"
	"fmt"
	"os"
	"sync"

	"flubber/blk"
	"flubber/internal/serve/vhost/frontend"
)

const blocks, blockSize = 100, 64 * blk.KiB

func main() {
	if err := run(context.Background(), os.Args[1]); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

func run(ctx context.Context, socket string) error {
	disk, err := frontend.Dial(ctx, socket, frontend.Options{Memory: 8 * blk.MiB})
	if err != nil {
		return err
	}
	defer disk.Close()
	if err := write(ctx, disk); err != nil {
		return err
	}
	unreadable := 0
	for i := range blk.Bytes(blocks) {
		if _, err := disk.ReadAt(make([]byte, blockSize), int64(i*blockSize)); err != nil {
			unreadable++
		}
	}
	fmt.Println(unreadable)
	return nil
}

func write(ctx context.Context, disk *frontend.Disk) error {
	pages, err := disk.Alloc(blockSize)
	if err != nil {
		return err
	}
	ctx, stop := context.WithCancel(ctx)
	var scribbling sync.WaitGroup
	defer scribbling.Wait()
	defer stop()
	scribbling.Go(func() {
		for ctx.Err() == nil {
			for i := 0; i < len(pages); i += int(blk.Sector) {
				pages[i]++
			}
		}
	})
	queue := disk.Queue(0)
	for i := range blk.Bytes(blocks) {
		if err := queue.Add(frontend.Request{Op: blk.Write, Offset: i * blockSize, Data: pages}); err != nil {
			return err
		}
		queue.Kick()
		if _, err := queue.Wait(ctx); err != nil {
			return err
		}
	}
	return disk.Flush()
}
