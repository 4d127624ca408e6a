// Commit runs inside a guest. Like a database's log, it writes a little to a file
// and calls fsync, over and over, until it gets SIGTERM. It then prints how many
// commits it made, and their mean and 99th percentile in nanoseconds.
package main

import (
	"bytes"
	"context"
	"fmt"
	"log"
	"os"
	"os/signal"
	"slices"
	"syscall"
	"time"
)

const recordSize = 16 << 10

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), syscall.SIGTERM)
	took, err := commit(ctx, os.Args[1])
	if stop(); err != nil {
		log.Fatal(err)
	}
	var sum time.Duration
	for _, t := range took {
		sum += t
	}
	slices.Sort(took)
	fmt.Printf("%d %d %d\n", len(took), sum/time.Duration(len(took)), took[len(took)*99/100])
}

func commit(ctx context.Context, path string) (took []time.Duration, _ error) {
	file, err := os.Create(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	record := bytes.Repeat([]byte{'c'}, recordSize)
	for len(took) == 0 || ctx.Err() == nil {
		began := time.Now()
		if _, err := file.Write(record); err != nil {
			return nil, err
		}
		if err := file.Sync(); err != nil {
			return nil, err
		}
		took = append(took, time.Since(began))
	}
	return took, nil
}
