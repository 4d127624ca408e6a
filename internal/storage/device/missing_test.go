package device

import (
	"fmt"
	"path/filepath"
	"strings"
	"testing"
)

func TestOnlyAMissingImageIsToldToBeMade(t *testing.T) {
	dir := t.TempDir()
	for path, want := range map[string]string{
		"iscsi://127.0.0.1/iqn.2026-01.example:a/1": "does not speak iscsi",
		filepath.Join(dir, "rbd:pool/image"):        "--socket=SOCKET rbd:pool/image",
		filepath.Join(dir, "nbd:127.0.0.1:10809"):   "is not an NBD URI",
		"file:///absent.img":                        "write the path alone",
		"/dev/absent/lv":                            "activate the device",
		filepath.Join(dir, "at-12:00.img"):          "truncate",
	} {
		_, err := Inspect(Spec{Path: path})
		if got := fmt.Sprint(err); !strings.Contains(got, want) || strings.Contains(got, "truncate") != (want == "truncate") {
			t.Errorf("%s: got %v, want %q", path, err, want)
		}
	}
}
