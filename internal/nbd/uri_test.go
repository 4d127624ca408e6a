package nbd

import (
	"strings"
	"testing"
)

func TestParseURI(t *testing.T) {
	tcp := func(export, host, port string) URI {
		return URI{Export: export, network: "tcp", Address: host + ":" + port, hostname: strings.Trim(host, "[]")}
	}
	for text, want := range map[string]URI{
		"nbd://localhost/disk":          tcp("disk", "localhost", "10809"),
		"NBD://LocalHost":               tcp("", "localhost", "10809"),
		"nbd:///":                       tcp("", "localhost", "10809"),
		"nbd://[::1]:99//hello%20world": tcp("/hello world", "[::1]", "99"),
		"nbd+unix:///d?socket=/a//b+c":  {Export: "d", network: "unix", Address: "/a/b+c", hostname: "localhost"},
		"nbd+unix://?socket=%00/hidden": {network: "unix", Address: "@/hidden", hostname: "localhost"},
		"nbds+unix:///?socket=/s&tls-hostname=h&tls-certificates=/pki&tls-type=x509&tls-verify-peer=1": {
			network: "unix", Address: "/s", secure: true, hostname: "h", certificates: "/pki",
		},
	} {
		if got, err := ParseURI(text); err != nil || got != want || !IsURI(text) {
			t.Errorf("%s is %+v, %v; want %+v", text, got, err, want)
		}
	}
}

func TestBadURIsNameTheFix(t *testing.T) {
	for text, want := range map[string]string{
		"nbd+unix:///disk":                      "add ?socket=PATH",
		"nbd+unix://disk?socket=/s":             "nbd+unix:///EXPORT",
		"nbd+unix:///?socket=s":                 "absolute path",
		"nbd://localhost?socket=/s":             "needs the scheme nbd+unix",
		"nbd://localhost?tls-certificates=/pki": "needs the scheme nbds",
		"nbds://localhost?tls-verify-peer=0":    "always verified",
		"nbds://localhost?tls-type=psk":         "X.509",
		"nbd://localhost?sockt=/s":              `unknown parameter "sockt"`,
		"nbd://localhost:99999":                 "not a port",
		"nbd://localhost/a#b":                   "%23",
		"nbd://localhost/a%00":                  "no NUL",
		"nbd://localhost/%zz":                   "invalid URL escape",
		"nbd+vsock://1":                         "scheme must be",
	} {
		if _, err := ParseURI(text); err == nil || !strings.Contains(err.Error(), want) || !IsURI(text) {
			t.Errorf("%s: got %v, want %q", text, err, want)
		}
	}
	for _, path := range []string{"nbd.img", "/dev/nbd0", "nbd/a.img"} {
		if IsURI(path) {
			t.Errorf("%s was taken for a URI", path)
		}
	}
}
