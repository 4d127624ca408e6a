package guest

import (
	"cmp"
	"encoding/json"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"flubber/test/internal/rig"
)

// QEMU is the emulator's command.
const QEMU = "qemu-system-x86_64"

// CommandLine is the kernel's. It leaves out the work and the timing checks
// that are slow, or fail by chance, under emulation on a busy host.
const CommandLine = "console=ttyS0 loglevel=4 panic=-1 no_timer_check tsc=reliable nowatchdog " +
	"cryptomgr.notests mitigations=off init_on_alloc=0 rcupdate.rcu_cpu_stall_suppress=1"

// Options describe a guest. The zero value is one with one vCPU and no disk.
type Options struct {
	CPUs     int
	Modules  []string // beyond those for virtio disks
	Programs []string // of the host; see Root.AddPrograms
	Kernel   string   // added to CommandLine
	Args     []string // for QEMU, such as those of VhostDisk
}

// Guest is a running QEMU. Its methods are for one goroutine at a time.
type Guest struct {
	*Shell
	t              rig.T
	qemu           *rig.Process
	console        string // path of the log
	monitor        net.Conn
	monitorReplies *json.Decoder
}

// Boot starts a guest and waits until it takes commands.
func Boot(t rig.T, options Options) *Guest {
	t.Helper()
	g := Launch(t, slices.Concat(Machine(options.CPUs), DirectBoot(t, options), options.Args)...)
	g.AwaitBoot()
	return g
}

// Machine returns QEMU's arguments for a machine whose memory a back end can map.
func Machine(cpus int) []string {
	return []string{
		"-machine", "q35,memory-backend=ram", "-smp", strconv.Itoa(cmp.Or(cpus, 1)),
		"-m", "512M", "-object", "memory-backend-memfd,id=ram,size=512M,share=on",
	}
}

// DirectBoot returns QEMU's arguments for booting with no boot loader.
func DirectBoot(t rig.T, options Options) []string {
	t.Helper()
	return []string{"-kernel", Kernel(t).ELF, "-initrd", Initramfs(t, options), "-append", CommandLine + " " + options.Kernel}
}

// Initramfs returns the path of a root with the modules and programs of options, and the agent.
func Initramfs(t rig.T, options Options) string {
	t.Helper()
	root := NewRoot(t)
	root.AddModules(append([]string{"virtio_pci", "virtio_blk"}, options.Modules...)...)
	root.AddPrograms(options.Programs...)
	return root.Pack(Agent("/dev/ttyS1"))
}

// VhostDisk returns QEMU's arguments for a vhost-user-blk disk that reconnects.
// Properties, such as "bootindex=0", are added to the device.
func VhostDisk(id, socket string, properties ...string) []string {
	device := strings.Join(append([]string{"vhost-user-blk-pci", "id=" + id + "-device", "chardev=" + id}, properties...), ",")
	return []string{"-chardev", fmt.Sprintf("socket,id=%s,path=%s,reconnect=1", id, socket), "-device", device}
}

// Launch starts QEMU, which emulates unless args say otherwise, with the
// console on the first serial port and the agent on the second. It does not wait
// for the boot. If t fails, the console and QEMU's messages are shown.
func Launch(t rig.T, args ...string) *Guest {
	t.Helper()
	return LaunchWith(t, QEMU, args...)
}

// LaunchWith is Launch with another build of QEMU.
func LaunchWith(t rig.T, qemu string, args ...string) *Guest {
	t.Helper()
	dir := rig.Dir(t)
	g := &Guest{t: t, console: filepath.Join(dir, "console")}
	agent, monitor := filepath.Join(dir, "agent"), filepath.Join(dir, "monitor")
	// QEMU waits for each connection in turn, so nothing that the guest says is missed.
	g.qemu = rig.Start(t, qemu, append([]string{
		"-nodefaults", "-display", "none", "-nic", "none",
		"-chardev", "socket,id=rig-agent,server=on,path=" + agent,
		"-chardev", "socket,id=rig-monitor,server=on,path=" + monitor,
		"-serial", "file:" + g.console, "-serial", "chardev:rig-agent", "-mon", "chardev=rig-monitor,mode=control",
	}, args...)...)
	t.Cleanup(func() {
		if t.Failed() {
			t.Logf("%s\n%s\nthe guest's console:\n%s", g.qemu, rig.Tail(g.qemu.Output(), 30), rig.Tail(g.printed(), 60))
		}
	})

	g.Shell, g.monitor = NewShell(t, g.dial(agent)), g.dial(monitor)
	g.monitorReplies = json.NewDecoder(g.monitor)
	g.QMP("qmp_capabilities", nil, nil)
	return g
}

// PowerOff has the guest shut down, and waits for QEMU to exit.
func (g *Guest) PowerOff() {
	g.t.Helper()
	g.BeginPowerOff()
	g.qemu.Succeed()
}

// Quit ends QEMU, whatever its guest is doing.
func (g *Guest) Quit() {
	g.t.Helper()
	if !g.qemu.Exited() {
		g.qemu.Stop()
	}
}

// Exited reports whether QEMU has ended.
func (g *Guest) Exited() bool { return g.qemu.Exited() }

func (g *Guest) dial(socket string) net.Conn {
	g.t.Helper()
	var conn net.Conn
	rig.Eventually(g.t, "QEMU to listen", func() bool {
		if g.qemu.Exited() {
			g.t.Fatalf("QEMU exited on starting")
		}
		var err error
		conn, err = net.Dial("unix", socket)
		return err == nil
	})
	g.t.Cleanup(func() { _ = conn.Close() })
	return conn
}

// printed returns what the guest has printed on its console.
func (g *Guest) printed() string {
	text, _ := os.ReadFile(g.console) // it is missing if QEMU failed early
	return string(text)
}
