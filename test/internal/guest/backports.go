package guest

import (
	"os"
	"path/filepath"

	"flubber/test/internal/rig"
)

// The lists are apt's own for this one source, so the machine's are left alone.
const unpackBackports = `
cd "$1"
mkdir -p apt/lists/partial apt/archives/partial
mirror=$(apt-get indextargets --format '$(REPO_URI)' 'Codename: bookworm' | head -n 1)
echo "deb [signed-by=/usr/share/keyrings/debian-archive-keyring.gpg] $mirror bookworm-backports main" >apt/sources.list
set -- -qq -o Dir::Etc::sourcelist="$1/apt/sources.list" -o Dir::Etc::sourceparts=- -o Dir::State::lists="$1/apt/lists" -o Dir::Cache="$1/apt"
apt-get "$@" update
for package in qemu-system-x86 qemu-system-common qemu-system-data seabios; do
	apt-get "$@" download $package/bookworm-backports
	dpkg-deb --extract ${package}_*.deb .
done
rm -r apt ./*.deb`

const runUnpacked = `#!/bin/sh
usr=$(dirname "$0")/usr
QEMU_MODULE_DIR=$usr/lib/x86_64-linux-gnu/qemu exec "$usr/bin/` + QEMU + `" -L "$usr/share/qemu" -L "$usr/share/seabios" "$@"
`

// BackportedQEMU returns the command of the QEMU in Debian 12's backports, which is version 10.
func BackportedQEMU(t rig.T) string {
	t.Helper()
	return filepath.Join(once(t, "qemu-backports", func(dir string) {
		rig.Run(t, "sh", "-ec", unpackBackports, "sh", dir)
		rig.Check(t, os.WriteFile(filepath.Join(dir, QEMU), []byte(runUnpacked), 0o755))
	}), QEMU)
}
