package guest

import (
	"bufio"
	"encoding/base64"
	"fmt"
	"net"
	"strconv"
	"strings"
	"time"

	"flubber/test/internal/rig"
)

// The agent reads each script as a line of base64. These begin its own lines.
const (
	readyMark  = "@@ready"
	statusMark = "@@status "
)

// Agent returns a script that serves Run and Try on a terminal of the guest, for ever.
func Agent(tty string) string {
	// Output goes through a file, so that a background job cannot write into a later answer.
	return `exec 3<>` + tty + `
stty raw -echo <&3
printf '\n` + readyMark + `\n' >&3
while read -r script <&3; do
	echo "$script" | base64 -d >/tmp/.script
	sh -e -o pipefail /tmp/.script >/tmp/.output 2>&1 </dev/null 3>&-
	status=$?
	cat /tmp/.output >&3
	printf '\n` + statusMark + `%d\n' $status >&3
	rm /tmp/.output
done`
}

// Shell runs commands through a guest's agent. Its methods are for one goroutine at a time.
type Shell struct {
	t     rig.T
	conn  net.Conn
	lines *bufio.Reader
}

// NewShell returns the shell at the other end of the agent's terminal.
func NewShell(t rig.T, conn net.Conn) *Shell { return &Shell{t, conn, bufio.NewReader(conn)} }

// AwaitBoot waits for the agent to start. Call it after each reset of the machine.
func (s *Shell) AwaitBoot() {
	s.t.Helper()
	s.readUntil(readyMark, "boot")
}

// Run runs a shell script that must succeed, and returns its output, trimmed.
// The script stops at the first command that fails.
func (s *Shell) Run(script string) string {
	s.t.Helper()
	return s.Begin(script)()
}

// Begin starts what Run does and returns a function that finishes it.
func (s *Shell) Begin(script string) (finish func() string) {
	s.t.Helper()
	s.send(script)
	return func() string {
		s.t.Helper()
		output, status := s.answer(script)
		if status != 0 {
			s.t.Fatalf("exit status %d in the guest from:\n%s\noutput:\n%s", status, script, output)
		}
		return output
	}
}

// Try runs a shell script that may fail, and returns its output and exit status.
func (s *Shell) Try(script string) (string, int) {
	s.t.Helper()
	s.send(script)
	return s.answer(script)
}

// Reboot has the guest restart itself, and waits until it is up again.
func (s *Shell) Reboot() {
	s.t.Helper()
	s.send("reboot -f")
	s.AwaitBoot()
}

// BeginPowerOff has the guest shut down, and does not wait.
func (s *Shell) BeginPowerOff() {
	s.t.Helper()
	s.send("poweroff -f")
}

func (s *Shell) send(script string) {
	s.t.Helper()
	_, err := fmt.Fprintln(s.conn, base64.StdEncoding.EncodeToString([]byte(script)))
	rig.Check(s.t, err)
}

func (s *Shell) answer(script string) (string, int) {
	s.t.Helper()
	output, rest := s.readUntil(statusMark, "run:\n"+script)
	status, err := strconv.Atoi(rest)
	rig.Check(s.t, err)
	return output, status
}

// readUntil returns what the agent prints before a line that begins with mark, and the rest of that line.
func (s *Shell) readUntil(mark, task string) (output, rest string) {
	s.t.Helper()
	rig.Check(s.t, s.conn.SetReadDeadline(time.Now().Add(rig.Timeout)))
	var before strings.Builder
	for {
		line, err := s.lines.ReadString('\n')
		if err != nil {
			s.t.Fatalf("%v, while the guest was to %s", err, task)
		}
		if rest, found := strings.CutPrefix(line, mark); found {
			return strings.TrimSpace(before.String()), strings.TrimSpace(rest)
		}
		before.WriteString(line)
	}
}
