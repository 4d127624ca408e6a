package reconnect

import (
	"fmt"
	"net"
	"os"
	"regexp"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"
)

// process identifies a process even after its ID has been used again.
type process struct {
	pid     int
	started uint64 // clock ticks since boot
}

// peerOf fails for a process outside the daemon's PID namespace.
func peerOf(conn net.Conn) (_ process, visible bool) {
	socket, isUnix := conn.(*net.UnixConn)
	if !isUnix {
		return process{}, false
	}
	var peer *unix.Ucred
	raw, err := socket.SyscallConn()
	if err != nil || raw.Control(func(fd uintptr) { peer, err = unix.GetsockoptUcred(int(fd), unix.SOL_SOCKET, unix.SO_PEERCRED) }) != nil || err != nil {
		return process{}, false
	}
	return find(int(peer.Pid))
}

func find(pid int) (_ process, found bool) {
	const state, startTime = 0, 19 // fields of proc_pid_stat(5), counted from the end of the name
	stat := read(pid, "stat")
	fields := strings.Fields(stat[strings.LastIndexByte(stat, ')')+1:])
	if len(fields) <= startTime || fields[state] == "Z" {
		return process{}, false
	}
	started, err := strconv.ParseUint(fields[startTime], 10, 64)
	return process{pid, started}, err == nil
}

func (p process) runs() bool {
	now, found := find(p.pid)
	return found && now == p
}

var qemuGuestName = regexp.MustCompile(`\x00--?name\x00(?:guest=)?([^,\x00]+)`)

// String names the guest too, if its hypervisor's command line does.
func (p process) String() string {
	program := fmt.Sprintf("%q (pid %d)", strings.TrimSpace(read(p.pid, "comm")), p.pid)
	if name := qemuGuestName.FindStringSubmatch(read(p.pid, "cmdline")); name != nil {
		return fmt.Sprintf("guest %q in %s", name[1], program)
	}
	return program
}

// read returns nothing for a process that has gone.
func read(pid int, file string) string {
	text, _ := os.ReadFile(fmt.Sprintf("/proc/%d/%s", pid, file))
	return string(text)
}
