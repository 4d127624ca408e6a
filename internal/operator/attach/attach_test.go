package attach

import (
	"encoding/json"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"flubber/blk"
	"flubber/internal/daemon/control"
)

// awkwardDir has a character that is special to each of a shell, QEMU, XML and xl.
const awkwardDir = "/srv/a b,c'&<d"

func guestIn(runDir string, names ...string) Guest {
	g := Guest{Memory: 2 * blk.GiB, Host: Host{Arch: "amd64", KVM: true}}
	for _, name := range names {
		g.Volumes = append(g.Volumes, control.Volume{
			Name: name, VM: "db", ReadOnly: name == "iso",
			VhostSocket: runDir + "/vhost/" + name + ".sock", NBDSocket: runDir + "/nbd/" + name + ".sock",
		})
	}
	return g
}

func mustWrite(t *testing.T, h Hypervisor, g Guest) Snippet {
	t.Helper()
	s, err := Write(h, g)
	if err != nil {
		t.Fatal(err)
	}
	return s
}

func TestSnippets(t *testing.T) {
	usual := guestIn("/run/flubber", "db-log", "iso")
	for _, c := range []struct {
		hypervisor Hypervisor
		guest      Guest
		want       string
	}{
		{"qemu", usual, "-m 2048M -object memory-backend-memfd,id=flubber-ram,size=2048M,share=on -machine memory-backend=flubber-ram" +
			" -chardev socket,id=flubber_db_log,path=/run/flubber/vhost/db-log.sock,reconnect=1 -device vhost-user-blk-pci,chardev=flubber_db_log" +
			" -chardev socket,id=flubber_iso,path=/run/flubber/vhost/iso.sock,reconnect=1 -device vhost-user-blk-pci,chardev=flubber_iso"},
		{"cloud-hypervisor", usual, "--memory size=2048M,shared=on --disk" +
			" vhost_user=on,socket=/run/flubber/vhost/db-log.sock,id=flubber_db_log" +
			" vhost_user=on,socket=/run/flubber/vhost/iso.sock,id=flubber_iso"},
		{"xen", usual, "disk = ['vdev=xvda,script=block-flubber,target=db-log', 'vdev=xvdb,access=ro,script=block-flubber,target=iso']"},
		{"xen", guestIn(awkwardDir, "db"), `disk = ['vdev=xvda,script=block-flubber,target=/srv/a b,c\'&<d/nbd/db.sock']`},
	} {
		if got := mustWrite(t, c.hypervisor, c.guest).Text; got != c.want+"\n" {
			t.Errorf("%s:\n got %swant %s", c.hypervisor, got, c.want)
		}
	}
}

func TestShellReadsTheSameArguments(t *testing.T) {
	s := mustWrite(t, "qemu", guestIn(awkwardDir, "db"))
	words, err := exec.Command("sh", "-c", `printf '%s\n' `+s.Text).Output()
	if err != nil {
		t.Fatal(err)
	}
	if got := strings.Split(strings.TrimSpace(string(words)), "\n"); !slices.Equal(got, s.Args) {
		t.Errorf("the shell read %q, want %q", got, s.Args)
	}
	if !strings.Contains(s.Text, "a b,,c") {
		t.Errorf("the comma is not doubled for QEMU: %s", s.Text)
	}
}

func TestReconnectSuitsTheInstalledQEMU(t *testing.T) {
	for version, want := range map[string]string{
		"7.2.19 (Debian)": "reconnect=1", "9.1.0": "reconnect=1", "9.2.0": "reconnect-ms=250", "10.0.3": "reconnect-ms=250", "?": "reconnect=1",
	} {
		dir := t.TempDir()
		script := "#!/bin/sh\necho 'QEMU emulator version " + version + "'\n"
		if err := os.WriteFile(filepath.Join(dir, "qemu-kvm"), []byte(script), 0o755); err != nil {
			t.Fatal(err)
		}
		t.Setenv("PATH", dir)
		if got := InstalledQEMU(t.Context()).reconnect(); got != want {
			t.Errorf("QEMU %s: got %s, want %s", version, got, want)
		}
	}
}

func TestLibvirtAcceptsTheDomain(t *testing.T) {
	for _, runDir := range []string{"/run/flubber", awkwardDir} {
		path := filepath.Join(t.TempDir(), "domain.xml")
		if err := os.WriteFile(path, []byte(mustWrite(t, "libvirt", guestIn(runDir, "db", "iso")).Text), 0o644); err != nil {
			t.Fatal(err)
		}
		// The schema allows more than libvirt does, so its own parser has a look too.
		for _, check := range [][]string{
			{"virt-xml-validate", path, "domain"},
			{"virsh", "--connect", "test:///default", "define", "--validate", retype(t, path)},
		} {
			if output, err := exec.Command(check[0], check[1:]...).CombinedOutput(); err != nil {
				t.Errorf("%s (from libvirt-clients): %v\n%s", check[0], err, output)
			}
		}
	}
}

// retype copies a domain for libvirt's built-in mock hypervisor.
func retype(t *testing.T, path string) string {
	t.Helper()
	text, err := os.ReadFile(path)
	if err == nil {
		err = os.WriteFile(path+".test", []byte(strings.Replace(string(text), "type='kvm'", "type='test'", 1)), 0o644)
	}
	if err != nil {
		t.Fatal(err)
	}
	return path + ".test"
}

func TestFirecrackerDrivesAreDistinctAndFlush(t *testing.T) {
	var config map[string][]firecrackerDrive
	if err := json.Unmarshal([]byte(mustWrite(t, "firecracker", guestIn("/r", "a-b", "a.b")).Text), &config); err != nil {
		t.Fatal(err)
	}
	want := []firecrackerDrive{
		{ID: "flubber_a_b", Socket: "/r/vhost/a-b.sock", Root: true, Cache: "Writeback"},
		{ID: "flubber_a_b_", Socket: "/r/vhost/a.b.sock", Cache: "Writeback"},
	}
	if !slices.Equal(config["drives"], want) {
		t.Errorf("got %+v, want %+v", config["drives"], want)
	}
}

func TestCloudHypervisorRefusesAPathThatItWouldSplit(t *testing.T) {
	if _, err := Write("cloud-hypervisor", guestIn(awkwardDir, "db")); err == nil {
		t.Error("a path with a comma was accepted")
	}
}

func TestLibvirtDomainSuitsTheHost(t *testing.T) {
	for host, want := range map[Host][]string{
		{Arch: "amd64", KVM: true}: {"<domain type='kvm'>", "<type>hvm</type>"},
		{Arch: "amd64"}:            {"<domain type='qemu'>"},
		{Arch: "arm64", KVM: true}: {"<domain type='kvm'>", "<os firmware='efi'>", "machine='virt'", "secure-boot", "<cpu mode='maximum'/>"},
	} {
		g := guestIn("/run/flubber", "db")
		g.Host = host
		text := mustWrite(t, "libvirt", g).Text
		for _, part := range want {
			if !strings.Contains(text, part) {
				t.Errorf("%+v lacks %s:\n%s", host, part, text)
			}
		}
		path := filepath.Join(t.TempDir(), "domain.xml")
		if err := os.WriteFile(path, []byte(text), 0o644); err != nil {
			t.Fatal(err)
		}
		if output, err := exec.Command("virt-xml-validate", path, "domain").CombinedOutput(); err != nil {
			t.Errorf("%+v: %v\n%s", host, err, output)
		}
	}
}

func TestVolumesOfAVMGetDifferentTargets(t *testing.T) {
	all := guestIn("/r", "archive", "db", "log", "tmp").Volumes
	all[2].Attached = true
	for _, c := range []struct {
		named []control.Volume
		want  string
	}{
		{all[1:2], "vda"}, {all[2:3], "vdb"}, {all[:1], "vdc"}, {all[3:], "vdd"},
		{all[2:], "vdb vdd"}, {all, "vda vdb vdc vdd"},
	} {
		if got := (Guest{Volumes: c.named, Disks: GuessDisks(c.named, all)}).targets(); strings.Join(got, " ") != c.want {
			t.Errorf("from %s on: got %s, want %s", c.named[0].Name, got, c.want)
		}
	}
	known := Guest{Volumes: all[:3], Disks: []Disk{{Target: "vda"}, {"vdc", all[1].VhostSocket}}}
	if got := known.targets(); strings.Join(got, " ") != "vdb vdc vdd" {
		t.Errorf("beside a domain's disks: got %s", got)
	}
}

func TestDiskLetters(t *testing.T) {
	for n, want := range map[int]string{0: "a", 25: "z", 26: "aa", 27: "ab", 701: "zz", 702: "aaa"} {
		if got := letters(n); got != want {
			t.Errorf("disk %d is %q, want %q", n, got, want)
		}
	}
}
