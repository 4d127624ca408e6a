//go:build ceph

package ceph_test

import (
	"fmt"
	"os"
	"strings"
	"testing"

	"flubber/test/internal/rig"
)

// cluster is one monitor and one OSD on loopback, with its data in memory.
type cluster struct {
	t      *testing.T
	dir    string
	config string
}

const clusterConfig = `[global]
fsid = %[1]s
mon_host = %[2]s
public_addr = 127.0.0.1
cluster_addr = 127.0.0.1
run_dir = %[3]s
mon_data = %[3]s/monitor
osd_data = %[3]s/store
log_file = %[3]s/$name.log
mon_cluster_log_to_file = false
mon_data_avail_crit = 0
osd_objectstore = memstore
osd_pool_default_size = 1
auth_client_required = none
auth_cluster_required = none
auth_service_required = none
`

func startCluster(t *testing.T) *cluster {
	dir := rig.Dir(t)
	c := &cluster{t, dir, dir + "/ceph.conf"}
	t.Setenv("CEPH_CONF", c.config)

	address := rig.FreeAddress(t)
	monitor := fmt.Sprintf("[v2:%s]", address)
	id := strings.TrimSpace(rig.ReadFile(t, "/proc/sys/kernel/random/uuid"))
	rig.WriteFile(t, c.config, fmt.Sprintf(clusterConfig, id, monitor, dir))

	rig.Run(t, "monmaptool", "--create", "--addv", "only", monitor, "--fsid", id, dir+"/map")
	rig.Run(t, "ceph-mon", "--id", "only", "--mkfs", "--monmap", dir+"/map")
	rig.Start(t, "ceph-mon", "--id", "only", "--foreground")

	osd := strings.TrimSpace(rig.Run(t, "ceph", "osd", "create"))
	rig.Check(t, os.Mkdir(dir+"/store", 0o700))
	rig.Run(t, "ceph-osd", "--id", osd, "--mkfs")
	rig.Start(t, "ceph-osd", "--id", osd, "--foreground")
	rig.Run(t, "ceph", "osd", "pool", "create", "vms", "8")
	return c
}

// export makes an RBD image and returns the URI at which qemu-nbd serves it.
func (c *cluster) export(name string) string {
	rig.Run(c.t, "rbd", "create", "--size", imageSize, "vms/"+name)
	return c.serve(name)
}

// serve starts a qemu-nbd, as each host that uses an image does.
func (c *cluster) serve(name string) string {
	socket := rig.Dir(c.t) + "/" + name + ".sock"
	rig.Start(c.t, "qemu-nbd", "--format=raw", "--cache=none", "--discard=unmap", "--persistent", "--socket="+socket,
		"rbd:vms/"+name+":conf="+c.config)
	rig.AwaitSocket(c.t, socket)
	return "nbd+unix:///?socket=" + socket
}
