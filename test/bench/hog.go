package main

import (
	"fmt"
	"time"

	"flubber/blk"
	"flubber/internal/serve/vhost/frontend"
	"flubber/test/internal/rig"
)

// tenants are two guests with targets, and last a hog with none.
var tenants = [...]struct {
	name, slo string
	load      frontend.Load
}{
	{"reader", "iops = 1000\nlatency = \"1ms\"", frontend.Load{Op: blk.Read, Random: true, Depth: 1}},
	{"writer", "iops = 4000\nlatency = \"2ms\"", frontend.Load{Op: blk.Write, Random: true, Depth: 8}},
	{"hog", "", frontend.Load{Op: blk.Read, BlockSize: blk.MiB, Depth: 32}},
}

// settling lets a daemon that has just started learn the disk.
const settling = time.Second

// landlord is a server of the tenants, with what they got in each of its turns.
type landlord struct {
	name  string
	start func(t rig.T) (sockets []string)
	turns [][len(tenants)]frontend.Result
}

// besideAHog measures guests that compete for the real disk, which gives the scheduler work to do.
func (b *bench) besideAHog() {
	image := b.image(disk)
	all := landlords(image)
	for round := 1; round <= *rounds; round++ {
		b.t.Logf("guests/hog: round %d of %d", round, *rounds)
		for _, l := range all {
			evict(b.t, image)
			b.turn(l.measure)
		}
	}
	printHeader("beside a hog", "reader, IOPS", "mean, ms", "p99, ms", "writer, IOPS", "mean, ms", "p99, ms", "hog, MiB/s")
	for _, l := range all {
		printRow(l.cells()...)
	}
}

func landlords(image string) (all []*landlord) {
	var slos []string
	for _, tenant := range tenants {
		slos = append(slos, tenant.slo)
	}
	for _, each := range builds() {
		all = append(all, &landlord{name: each.name, start: func(t rig.T) []string {
			_, sockets := each.serveGuests(t, configureEach(t, image, slos), len(slos))
			return sockets
		}})
	}
	if *alone {
		return all
	}
	for _, mode := range directModes {
		var blockdevs []string
		for i, size := 0, sliceSize(len(tenants)); i < len(tenants); i++ {
			blockdevs = append(blockdevs, fmt.Sprintf("driver=raw,offset=%d,size=%d,cache.direct=on,file.driver=file,file.locking=off,file.filename=%s,file.aio=%s",
				blk.Bytes(i)*size, size, image, mode))
		}
		all = append(all, &landlord{name: storageDaemon + " " + parenthesize(mode), start: func(t rig.T) []string {
			_, sockets := exportEach(t, blockdevs...)
			return sockets
		}})
	}
	return all
}

func (l *landlord) measure(t rig.T) {
	var runs []*frontend.Run
	for i, socket := range l.start(t) {
		run, err := attach(t, socket, false).Queue(0).Start(tenants[i].load)
		rig.Check(t, err)
		runs = append(runs, run)
	}
	time.Sleep(settling)
	for _, run := range runs {
		run.Window()
	}
	time.Sleep(*window)
	var got [len(tenants)]frontend.Result
	for i, run := range runs {
		if got[i] = run.Window(); got[i].Errors != 0 {
			t.Fatalf("%s: %d of the %s's requests failed", l.name, got[i].Errors, tenants[i].name)
		}
	}
	for _, run := range runs {
		rig.Check(t, run.Stop())
	}
	l.turns = append(l.turns, got)
}

func (l *landlord) cells() []string {
	cells := []string{l.name}
	add := func(tenant int, format string, figure func(frontend.Result) float64) {
		var values []float64
		for _, got := range l.turns {
			values = append(values, figure(got[tenant]))
		}
		cells = append(cells, fmt.Sprintf(format, median(values)))
	}
	const hog = len(tenants) - 1
	for tenant := range hog {
		add(tenant, "%.0f", func(r frontend.Result) float64 { return float64(r.IOPS()) })
		add(tenant, "%.2f", func(r frontend.Result) float64 { return 1000 * r.Mean.Seconds() })
		add(tenant, "%.2f", func(r frontend.Result) float64 { return 1000 * r.P99.Seconds() })
	}
	add(hog, "%.0f", func(r frontend.Result) float64 { return float64(r.Bandwidth()) / float64(blk.MiB) })
	return cells
}
