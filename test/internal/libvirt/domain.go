package libvirt

import (
	"fmt"
	"net"
	"os"
	"path/filepath"
	"time"

	"flubber/test/internal/guest"
	"flubber/test/internal/rig"
)

// SharedMemory is what a domain with a VhostDisk needs among its Elements.
const SharedMemory = `<memoryBacking><source type='memfd'/><access mode='shared'/></memoryBacking>`

// VhostDisk returns a disk on a vhost-user socket, which reconnects.
func VhostDisk(target, socket string) string {
	return fmt.Sprintf(`<disk type='vhostuser' device='disk' snapshot='no'>
		<driver name='qemu' type='raw'/>
		<source type='unix' path='%s'><reconnect enabled='yes' timeout='1'/></source>
		<target dev='%s' bus='virtio'/>
	</disk>`, socket, target)
}

// Options describe a domain, which boots the kernel directly and runs the agent.
type Options struct {
	Guest    guest.Options // its modules and programs
	Elements string        // XML for under <domain>
	Devices  string        // XML for under <devices>
}

// Domain is a defined guest. Its shell works from Start or Resume until its QEMU exits.
type Domain struct {
	*guest.Shell
	Name string

	host  *Host
	agent *net.UnixListener
}

// Define defines a domain and leaves it shut off. If the test fails, its console and QEMU's log are shown.
func (h *Host) Define(name string, o Options) *Domain {
	h.t.Helper()
	dir := rig.Dir(h.t)
	kernel, socket, console := filepath.Join(dir, "kernel"), filepath.Join(dir, "agent"), filepath.Join(dir, "console")
	rig.Run(h.t, "cp", guest.Kernel(h.t).ELF, kernel) // libvirt changes the owner of what it is given
	initramfs := guest.Initramfs(h.t, o.Guest)
	Share(h.t, dir)
	Share(h.t, filepath.Dir(initramfs))

	agent, err := net.ListenUnix("unix", &net.UnixAddr{Name: socket})
	rig.Check(h.t, err)
	rig.Check(h.t, os.Chmod(socket, 0o666))
	h.t.Cleanup(func() {
		_ = agent.Close()
		if h.t.Failed() {
			for _, path := range []string{h.path("log/qemu/" + name + ".log"), console} {
				text, _ := os.ReadFile(path) // it is missing if the domain never started
				h.t.Logf("%s:\n%s", path, rig.Tail(string(text), 20))
			}
		}
	})
	h.Virsh("define", h.File(fmt.Sprintf(`<domain type='qemu'>
		<name>%s</name>
		<memory unit='MiB'>256</memory>
		<os><type machine='q35'>hvm</type><kernel>%s</kernel><initrd>%s</initrd><cmdline>%s %s</cmdline></os>
		<features><acpi/></features>
		%s
		<devices>
			<serial type='file'><source path='%s' append='on'/></serial>
			<serial type='unix'><source mode='connect' path='%s'/></serial>
			<controller type='usb' model='none'/><memballoon model='none'/>
			%s
		</devices>
	</domain>`, name, kernel, initramfs, guest.CommandLine, o.Guest.Kernel, o.Elements, console, socket, o.Devices)))
	return &Domain{Name: name, host: h, agent: agent}
}

// Start boots the domain and waits until it takes commands.
func (d *Domain) Start() {
	d.host.t.Helper()
	d.Resume()
	d.AwaitBoot()
}

// Resume starts a domain that was saved with managedsave.
func (d *Domain) Resume() {
	d.host.t.Helper()
	d.host.Virsh("start", d.Name)
	d.Accept()
}

// Accept moves the shell to a QEMU that was started by other means, such as "virsh restore".
func (d *Domain) Accept() {
	t := d.host.t
	t.Helper()
	rig.Check(t, d.agent.SetDeadline(time.Now().Add(rig.Timeout)))
	conn, err := d.agent.Accept()
	rig.Check(t, err)
	t.Cleanup(func() { _ = conn.Close() })
	d.Shell = guest.NewShell(t, conn)
}

// PowerOff has the guest shut down, and waits until libvirt has seen that.
func (d *Domain) PowerOff() {
	d.host.t.Helper()
	d.BeginPowerOff()
	rig.Eventually(d.host.t, d.Name+" to shut off", func() bool { return d.host.Virsh("domstate", d.Name) == "shut off" })
}

// XML returns the definition that the domain's next start uses.
func (d *Domain) XML() string {
	d.host.t.Helper()
	return d.host.Virsh("dumpxml", "--inactive", "--security-info", d.Name)
}
