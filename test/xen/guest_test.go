package xen

import (
	"encoding/base64"
	"fmt"
	"strings"

	"flubber/test/internal/guest"
	"flubber/test/internal/rig"
)

// domUInit runs each script that comes on the console, and answers with its
// status and output. Scripts and outputs are in base64.
const domUInit = `
stty raw -echo
printf '\nanswer 0\n'
while read -r script; do
	echo "$script" | base64 -d >/tmp/script
	sh -e -o pipefail /tmp/script >/tmp/output 2>&1 </dev/null
	printf '\nanswer %d %s\n' $? "$(base64 -w0 /tmp/output)"
done`

// domURoot returns the path of a guest's initramfs.
func domURoot(t rig.T, programs ...string) string {
	t.Helper()
	root := guest.NewRoot(t)
	root.AddModules("xen-blkfront", "crc32c_generic", "ext4")
	root.AddPrograms(programs...)
	return root.Pack(domUInit)
}

// domU is a guest.
type domU struct {
	host    *host
	name    string
	console string // dom0's end of it
}

// create boots a paravirtual guest on the volume of the same name, with the line
// that flubberctl prints for it. Settings are further lines of xl.cfg, which override those.
func (h *host) create(name string, settings ...string) *domU {
	h.t.Helper()
	u := h.launch(name, settings...)
	u.awaitBoot()
	return u
}

// launch is create without the wait for the guest to boot.
func (h *host) launch(name string, settings ...string) *domU {
	h.t.Helper()
	h.Run(fmt.Sprintf(`cat >/domU/%[1]s.cfg <<END
name = '%[1]s'
type = 'pv'
memory = %[2]d
kernel = '/domU/kernel'
ramdisk = '/domU/initramfs'
extra = '%[3]s'
$(flubberctl attach %[1]s --for xen 2>/dev/null)
%[4]s
END
xl create -q /domU/%[1]s.cfg >/dev/console 2>&1`, name, h.guestMemory, kernelLog, strings.Join(settings, "\n")))
	return &domU{host: h, name: name}
}

func (u *domU) id() string { return u.host.Run("xl domid " + u.name) }

func (u *domU) findConsole() {
	u.host.t.Helper()
	node := "/local/domain/" + u.id() + "/console/tty"
	u.host.await(fmt.Sprintf(`[ -n "$(xenstore-read %s 2>/dev/null)" ]`, node))
	u.console = u.host.Run("xenstore-read " + node)
}

func (u *domU) awaitBoot() {
	u.host.t.Helper()
	u.findConsole()
	u.answer("")
	u.awaitDisk("xvda")
}

// attach adds a disk to the running guest.
func (u *domU) attach(name, spec string) {
	u.host.t.Helper()
	u.host.Run(fmt.Sprintf("xl block-attach %s vdev=%s,%s", u.name, name, spec))
	u.awaitDisk(name)
}

func (u *domU) detach(name string) {
	u.host.t.Helper()
	u.host.Run(fmt.Sprintf("xl block-detach %s %s", u.name, name))
	u.run("until [ ! -e /sys/block/" + name + " ]; do sleep 0.1; done")
}

func send(script string) string { return "echo " + base64.StdEncoding.EncodeToString([]byte(script)) }

func (u *domU) awaitDisk(name string) {
	u.host.t.Helper()
	u.run("until [ -b /dev/" + name + " ]; do sleep 0.1; done")
}

// run runs a script that must succeed, and returns its output.
func (u *domU) run(script string) string {
	u.host.t.Helper()
	output, ok := u.try(script)
	if !ok {
		u.host.t.Fatalf("guest %s failed to run:\n%s\noutput:\n%s", u.name, script, output)
	}
	return output
}

func (u *domU) try(script string) (output string, ok bool) {
	u.host.t.Helper()
	return u.answer(send(script) + " >&3")
}

// answer runs first in dom0 and waits for the guest's next answer. It blocks on the
// console, as polling would take the one emulated CPU from the guest. It does
// so several times, since an HVM guest's boot can outlast any one command.
func (u *domU) answer(first string) (output string, ok bool) {
	u.host.t.Helper()
	for range 8 {
		answer := u.host.Run(fmt.Sprintf(`exec 3<>%s
			%s
			while read -t %.0f -r mark rest <&3; do
				[ "$mark" != answer ] || { echo "$rest"; exit; }
				[ -z "$mark" ] || echo "$mark $rest" >/dev/console
			done`, u.console, first, rig.Timeout.Seconds()/2))
		if first = ""; answer != "" {
			status, encoded, _ := strings.Cut(answer, " ")
			text, err := base64.StdEncoding.DecodeString(encoded)
			rig.Check(u.host.t, err)
			return strings.TrimSpace(string(text)), status == "0"
		}
	}
	u.host.t.Fatalf("guest %s does not answer", u.name)
	return "", false
}
