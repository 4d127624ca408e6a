package main

import (
	"fmt"
	"path/filepath"
	"slices"
	"strings"

	"flubber/blk"
	"flubber/test/internal/rig"
)

// server is a running back end.
type server struct {
	pid    int
	socket string
}

type starter func(t rig.T, c benchCase, image, setting string) server

// configure gives each of n guests an SLO and an equal slice of the image.
func configure(t rig.T, image string, n int) *rig.Daemon {
	return configureEach(t, image, slices.Repeat([]string{fmt.Sprintf("iops = %d\nlatency = \"20ms\"", 1000/n)}, n))
}

func configureEach(t rig.T, image string, slos []string) *rig.Daemon {
	var config strings.Builder
	size := sliceSize(len(slos))
	for i, slo := range slos {
		fmt.Fprintf(&config, "[vm.%[1]s]\n%[2]s\n[volume.%[1]s]\npath = %[3]q\n", guestName(i), slo, image)
		if filepath.Ext(image) == ".qcow2" {
			config.WriteString("format = \"qcow2\"\n")
		} else {
			fmt.Fprintf(&config, "offset = %d\nsize = %d\n", blk.Bytes(i)*size, size)
		}
	}
	d := rig.NewDaemon(t)
	d.Configure(config.String())
	return d
}

func sliceSize(guests int) blk.Bytes { return imageSize / blk.Bytes(guests) / blk.MiB * blk.MiB }

func guestName(i int) string { return fmt.Sprint("guest", i) }

func (c benchCase) socketOf(d *rig.Daemon) string {
	if c.protocol == nbd {
		return d.NBD(guestName(0))
	}
	return d.Vhost(guestName(0))
}

func startFlubberd(t rig.T, c benchCase, image, _ string) server {
	d := configure(t, image, 1)
	return server{serve(t, d, ""), c.socketOf(d)}
}

func startBaseline(t rig.T, c benchCase, image, _ string) server {
	d := configure(t, image, 1)
	return server{serve(t, d, *baseline), c.socketOf(d)}
}

// serve starts d for the turn, from the programs in dir or else from the checkout.
func serve(t rig.T, d *rig.Daemon, dir string) (pid int) {
	d.BinDir = dir
	d.Start()
	t.Cleanup(d.Stop)
	return d.Pid()
}

func launch(t rig.T, socket, program string, args ...string) server {
	p := rig.Start(t, program, args...)
	rig.Eventually(t, program+" to listen", func() bool {
		if p.Exited() {
			t.Fatalf("%s exited:\n%s", p, p.Output())
		}
		return rig.Listening(t, socket)
	})
	return server{p.Pid(), socket}
}

func newSocket(t rig.T) string { return filepath.Join(rig.Dir(t), "socket") }

// qemuFile opens the image without the raw format's layer. AIO insists on
// O_DIRECT, which tmpfs takes only since Linux 6.6.
func qemuFile(c benchCase, image, mode string) string {
	direct := "on"
	if c.medium == tmpfs && mode != "native" {
		direct = "off"
	}
	if c.medium == qcow2 {
		return fmt.Sprintf("driver=qcow2,cache.direct=on,file.driver=file,file.filename=%s,file.aio=%s", image, mode)
	}
	return fmt.Sprintf("driver=file,filename=%s,cache.direct=%s,aio=%s", image, direct, mode)
}

func startStorageDaemon(t rig.T, c benchCase, image, mode string) server {
	pid, sockets := exportEach(t, qemuFile(c, image, mode))
	return server{pid, sockets[0]}
}

// exportEach has one qemu-storage-daemon serve the block devices, each from an iothread of its own.
func exportEach(t rig.T, blockdevs ...string) (pid int, sockets []string) {
	var args []string
	for i, blockdev := range blockdevs {
		name := guestName(i)
		sockets = append(sockets, newSocket(t))
		args = append(args, "--object", "iothread,id=io-"+name, "--blockdev", "node-name="+name+","+blockdev, "--export",
			fmt.Sprintf("type=vhost-user-blk,id=export-%[1]s,node-name=%[1]s,writable=on,iothread=io-%[1]s,fixed-iothread=on,addr.type=unix,addr.path=%[2]s", name, sockets[i]))
	}
	return launch(t, sockets[len(sockets)-1], storageDaemon, args...).pid, sockets
}

func startQEMUNBD(t rig.T, c benchCase, image, mode string) server {
	socket := newSocket(t)
	return launch(t, socket, "qemu-nbd", "--persistent", "--shared=2", "--socket", socket, "--image-opts", qemuFile(c, image, mode))
}

// startNBDKit cannot ask for O_DIRECT. On a disk it has nbdkit drop what it has
// read from the page cache, or the run would measure memory.
func startNBDKit(t rig.T, c benchCase, image, threads string) server {
	socket := newSocket(t)
	args := []string{"--foreground", "--unix", socket, "--" + threads, "file", image}
	if c.medium == disk {
		args = append(args, "cache=none", "fadvise=random")
	}
	return launch(t, socket, "nbdkit", args...)
}
