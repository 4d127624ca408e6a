package shares_test

import (
	"fmt"
	"testing"

	"flubber/blk"
	"flubber/internal/testkit/testpki"
	"flubber/test/internal/rig"
)

func TestMClock(t *testing.T) {
	for capacity, want := range map[blk.IOPS][]float64{800: {250, 250, 300}, 1200: {250, 380, 570}, 2400: {467, 933, 1000}} {
		t.Run(fmt.Sprint(capacity), func(t *testing.T) {
			t.Parallel()
			d := rig.NewDaemon(t)
			d.Configure(modelled(inBlocks(capacity), "vbc = 'mclock'") +
				guest(t, d, "desktop", "weight = 1", "iops = 250") +
				guest(t, d, "oltp", "weight = 2", "iops = 250") +
				guest(t, d, "migration", "weight = 3", "max_iops = 1000"))
			d.Start()
			expect(t, "the paper's allocation", 0.03, near("IOPS", 1, want...),
				start(t, d, busy, "desktop"), start(t, d, busy, "oltp"), start(t, d, busy, "migration"))
		})
	}
}

// startServer starts a daemon that serves a volume of each VM over TLS, and returns its address.
func startServer(t *testing.T, authority *testpki.Authority) (*rig.Daemon, string) {
	address := rig.FreeAddress(t)
	d := rig.NewDaemon(t)
	d.Configure(modelled(inBlocks(1500), "vbc = 'mclock'") +
		guest(t, d, "a", "weight = 1", "iops = 800") +
		guest(t, d, "b", "weight = 4", "iops = 1000") +
		guest(t, d, "c", "weight = 6", "iops = 100") +
		fmt.Sprintf("[remote]\nlisten = %q\ncertificates = %q\n[peer.compute]\nvolumes = ['a', 'b', 'c']\n", address, authority.Server(d.Path("pki"))))
	d.Start()
	return d, address
}

func TestDMClockOnThreeServersOfWhichOneIsRestarted(t *testing.T) {
	t.Parallel()
	authority := testpki.New(t)
	certificates := authority.Client(rig.Dir(t), "compute")
	var servers []*rig.Daemon
	var config string
	for i := range 3 {
		server, address := startServer(t, authority)
		servers = append(servers, server)
		config += fmt.Sprintf("[disk.server%d]\nvbc = 'none'\nvlc = 'fifo'\n", i)
		for _, name := range []string{"a", "b", "c"} {
			config += fmt.Sprintf("[volume.%s%d]\nvm = %[1]q\ndisk = 'server%[2]d'\npath = 'nbds://%s/%[1]s?tls-certificates=%[4]s'\n", name, i, address, certificates)
		}
	}
	compute := rig.StartDaemon(t, config)
	vms := []vm{start(t, compute, busy, "a0", "a1", "a2"), start(t, compute, busy, "b0", "b1", "b2"), start(t, compute, busy, "c0", "c1", "c2")}

	want := near("IOPS", 1, 800, 1480, 2220)
	expect(t, "the paper's allocation", 0.05, want, vms...)
	servers[1].Kill()
	expect(t, "the reservations on two servers", 0.05, near("IOPS", 1, 800, 1000, 1200), vms...)
	servers[1].Start()
	expect(t, "the allocation after the restart", 0.05, want, vms...)
}
