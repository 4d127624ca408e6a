//go:build xen

package xen

import (
	"fmt"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"flubber/test/internal/rig"
)

// A fast disk would answer in order and at once, and so never need the ledger.
const slowConfig = `
[volume.db]
path = "/mnt/db.img"
disk = "slow"
[disk.slow]
model = "hdd-ncq"
`

// killAndRestart prints the clock at the old daemon's death and at the new one's launch.
const killAndRestart = `
read -r killed _ </proc/uptime
kill -KILL $(cat /run/flubberd.pid)
sleep 1.5
read -r launched _ </proc/uptime
flubberd >/dev/console 2>&1 & echo $! >/run/flubberd.pid
echo $killed $launched`

func TestGuestResumesWithinASecondOfEachOfTwentyKills(t *testing.T) {
	const kills = 20
	h := bootHost(t, machine{config: slowConfig, counted: true, programs: []string{rig.Build(t, "test/qemu/churn")}})
	h.Run("truncate -s 16M /mnt/db.img")
	h.startDaemon()
	l := h.create("db").churn("xvda", 32)

	var outages []time.Duration
	for range kills {
		awaitProgress(l)
		clocks := strings.Fields(h.Run(killAndRestart))
		outages = append(outages, time.Duration((h.number(clocks[1])-h.number(clocks[0]))*float64(time.Second)))
	}
	awaitProgress(l)
	output := l.finish()
	if strings.HasSuffix(output, " 0 overtaken") {
		t.Error("the disk answered in order")
	}

	pauses := regexp.MustCompile(`paused (\S+)`).FindAllStringSubmatch(output, -1)
	if len(pauses) != kills {
		t.Fatalf("the guest paused %d times in %d kills:\n%s", len(pauses), kills, output)
	}
	var delays []time.Duration
	for i, match := range pauses {
		pause, err := time.ParseDuration(match[1])
		rig.Check(t, err)
		delays = append(delays, (pause - outages[i]).Round(10*time.Millisecond))
	}
	summary := fmt.Sprintf("the guest resumed %v to %v after the daemon was launched", slices.Min(delays), slices.Max(delays))
	if t.Log(summary); slices.Max(delays) > time.Second {
		t.Error("want a second at most")
	}
	h.Run("xl destroy db")
	h.expectNoTrace()
}
