package guest

import (
	"slices"
	"strings"

	"flubber/test/internal/rig"
)

// PackSystemd is Pack for a root with just enough of this machine's Debian for
// systemd and dpkg. The script runs as a service.
func (r *Root) PackSystemd(script string) string {
	r.t.Helper()
	rig.Tool(r.t, "systemctl")
	programs := strings.Fields(`/lib/systemd/systemd /lib/systemd/systemd-journald /bin/systemctl /bin/journalctl
		/usr/bin/systemd-analyze /usr/bin/dpkg /usr/bin/dpkg-deb /usr/bin/dpkg-split /usr/bin/tar /sbin/ldconfig
		/usr/bin/perl /usr/bin/deb-systemd-helper /usr/bin/deb-systemd-invoke`)
	data := []string{"/lib/systemd/system", "/usr/share/dpkg", "/usr/lib/x86_64-linux-gnu/perl-base"}
	rig.Run(r.t, "env", slices.Concat([]string{"--chdir=/", "cp", "--archive", "--parents"}, programs, data, []string{r.Dir})...)
	r.AddLibraries(programs...)
	for path, text := range map[string]string{
		"/etc/passwd":                "root:x:0:0::/:/bin/sh\n",
		"/etc/group":                 "root:x:0:\nnogroup:x:65534:\n",
		"/etc/os-release":            "ID=debian\n",
		"/etc/machine-id":            "",
		"/var/lib/dpkg/status":       "",
		"/var/log/dpkg.log":          "",
		"/etc/systemd/journald.conf": "[Journal]\nForwardToConsole=yes\n",
		"/agent":                     "export PATH=$PATH:/busybox\n" + script,
		// Debian's own sysinit.target starts much that this root lacks.
		"/etc/systemd/system/sysinit.target": "[Unit]\nDefaultDependencies=no\nWants=systemd-journald.service\n",
		"/etc/systemd/system/agent.service":  "[Unit]\nAfter=systemd-journald.service\n[Service]\nExecStart=/bin/sh /agent\n",
	} {
		rig.WriteFile(r.t, r.path(path), text)
	}
	return r.Pack("rm -rf /lib/systemd/system/*.wants /lib/systemd/system/flubber*\nexec /lib/systemd/systemd --unit=agent.service")
}
