package main

import (
	"fmt"
	"os"
	"regexp"
	"strconv"
	"time"

	"flubber/blk"
	"flubber/test/internal/rig"
)

const (
	crowd = 16
	// idleWindow spans a few of whatever the daemon does periodically.
	idleWindow = 5 * time.Second
)

// build is a flubberd to measure. Its dir is empty if it is the checkout's.
type build struct{ name, dir string }

func builds() []build {
	if *baseline == "" {
		return []build{{"flubberd", ""}}
	}
	return []build{{"flubberd", ""}, {"baseline", *baseline}}
}

// serveGuests returns once each of d's n guests can connect.
func (b build) serveGuests(t rig.T, d *rig.Daemon, n int) (pid int, sockets []string) {
	pid = serve(t, d, b.dir)
	for i := range n {
		sockets = append(sockets, d.Vhost(guestName(i)))
		rig.AwaitSocket(t, sockets[i])
	}
	return pid, sockets
}

// busyGuests compares many guests with one.
func (b *bench) busyGuests() {
	printHeader("4 KiB random reads, depth 32 each", "1 guest, kIOPS", fmt.Sprint(crowd, " guests, kIOPS"), "ratio")
	for _, m := range []medium{disk, tmpfs} {
		c, image := benchCase{vhost, m, randomRead, 32}, b.image(m)
		evict(b.t, image)
		one, many := map[build][]float64{}, map[build][]float64{}
		for range *rounds {
			for _, each := range builds() {
				measure := func(n int) (iops float64) {
					b.turn(func(t rig.T) {
						pid, sockets := each.serveGuests(t, configure(t, image, n), n)
						iops = c.driveVhost(t, pid, sockets...).iops
					})
					return iops
				}
				one[each], many[each] = append(one[each], measure(1)), append(many[each], measure(crowd))
			}
		}
		for _, each := range builds() {
			one, many := median(one[each]), median(many[each])
			printRow(string(m)+", "+each.name, thousands(one), thousands(many), fmt.Sprintf("%.2f", many/one))
		}
	}
}

// idleGuests measures the daemon with guests attached that have each read a sector.
func (b *bench) idleGuests() {
	image := b.image(disk)
	printHeader("idle guests", "start-up, ms", "status, ms", "CPU, % of a core", "resident memory, MB")
	for _, n := range []int{100, 1000} {
		for _, each := range builds() {
			b.turn(func(t rig.T) {
				d := configure(t, image, n)
				d.BinDir = each.dir
				_, _ = d.Binary("flubberd"), d.Binary("flubberctl") // building is no part of the times
				began := time.Now()
				pid, sockets := each.serveGuests(t, d, n)
				startUp := lastMade(t, append(sockets, d.Control())).Sub(began)
				for _, socket := range sockets {
					_, err := attach(t, socket, false).ReadAt(make([]byte, blk.Sector), 0)
					rig.Check(t, err)
				}
				time.Sleep(time.Second)
				began, before := time.Now(), cpuTime(t, pid)
				time.Sleep(idleWindow)
				share := (cpuTime(t, pid) - before).Seconds() / time.Since(began).Seconds()
				memory := resident(t, pid)
				printRow(fmt.Sprint(n, ", ", each.name), fmt.Sprint(startUp.Milliseconds()), fmt.Sprintf("%.0f", 1000*statusSeconds(d)),
					fmt.Sprintf("%.3f", 100*share), fmt.Sprintf("%.1f", memory/1e6))
			})
		}
	}
}

// lastMade returns when the newest of the sockets was made, which polling for them would round up.
func lastMade(t rig.T, sockets []string) (last time.Time) {
	for _, socket := range sockets {
		info, err := os.Stat(socket)
		rig.Check(t, err)
		if info.ModTime().After(last) {
			last = info.ModTime()
		}
	}
	return last
}

// statusSeconds returns how long flubberctl status takes.
func statusSeconds(d *rig.Daemon) float64 {
	var times []float64
	for range *rounds {
		began := time.Now()
		d.Ctl("status")
		times = append(times, time.Since(began).Seconds())
	}
	return median(times)
}

// resident returns a process's bytes in memory, without the shared memory of guests.
func resident(t rig.T, pid int) (bytes float64) {
	status := rig.ReadFile(t, fmt.Sprintf("/proc/%d/status", pid))
	for _, m := range regexp.MustCompile(`Rss(?:Anon|File):\s*(\d+) kB`).FindAllStringSubmatch(status, -1) {
		kibibytes, err := strconv.ParseFloat(m[1], 64)
		rig.Check(t, err)
		bytes += 1024 * kibibytes
	}
	return bytes
}
