package device

import (
	"fmt"
	"regexp"
	"strings"
)

// foreignPath is a URI, or one of QEMU's protocols, which may have been taken for a relative path.
var foreignPath = regexp.MustCompile(`^(([a-zA-Z][\w+]*)://.*)|/((rbd|iscsi|iser|gluster|nfs|ssh|json|nbd):.*)`)

// explainMissing says what to do about a path that leads nowhere.
func explainMissing(spec Spec, err error) error {
	if m := foreignPath.FindStringSubmatch(spec.Path); m != nil {
		given, protocol := m[1]+m[3], m[2]+m[4]
		if strings.HasPrefix(strings.ToLower(protocol), "nbd") {
			return fmt.Errorf("%s is not an NBD URI: write it like nbd://HOST/EXPORT or nbd+unix:///?socket=PATH", given)
		} else if protocol == "file" {
			return fmt.Errorf("%s is a URI: write the path alone", given)
		}
		return fmt.Errorf("flubberd does not speak %s: give the block device that the host maps it to, or run "+
			"\"qemu-nbd --persistent --format=raw --socket=SOCKET %s\" and give nbd+unix:///?socket=SOCKET", protocol, given)
	}
	switch {
	case strings.HasPrefix(spec.Path, "/dev/") && !strings.HasPrefix(spec.Path, "/dev/shm/"):
		return fmt.Errorf("%s: %w; correct the path, or attach or activate the device", spec.Path, err)
	case spec.Qcow2Socket != "":
		return fmt.Errorf("%s: %w; correct the path, or make an image with: qemu-img create -f qcow2 %[1]s 20G", spec.Path, err)
	}
	return fmt.Errorf("%s: %w; correct the path, or make an image with: truncate -s 20G %[1]s", spec.Path, err)
}
