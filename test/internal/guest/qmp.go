package guest

import (
	"encoding/json"
	"fmt"
	"time"

	"flubber/test/internal/rig"
)

// Arguments are those of a QMP command.
type Arguments map[string]any

// QMP gives QEMU a command that must succeed. Both args and reply may be nil.
func (g *Guest) QMP(command string, args Arguments, reply any) {
	g.t.Helper()
	rig.Check(g.t, g.TryQMP(command, args, reply))
}

// TryQMP gives QEMU a command and returns its refusal.
func (g *Guest) TryQMP(command string, args Arguments, reply any) error {
	g.t.Helper()
	rig.Check(g.t, g.monitor.SetDeadline(time.Now().Add(rig.Timeout)))
	rig.Check(g.t, json.NewEncoder(g.monitor).Encode(struct {
		Execute   string    `json:"execute"`
		Arguments Arguments `json:"arguments,omitempty"`
	}{command, args}))

	// The greeting and events are neither a return nor an error.
	for {
		var message struct {
			Return json.RawMessage
			Error  *struct{ Desc string }
		}
		if err := g.monitorReplies.Decode(&message); err != nil {
			g.t.Fatalf("QEMU did not answer %s: %v", command, err)
		}
		switch {
		case message.Error != nil:
			return fmt.Errorf("%s: %s", command, message.Error.Desc)
		case message.Return != nil && reply != nil:
			return json.Unmarshal(message.Return, reply)
		case message.Return != nil:
			return nil
		}
	}
}
