package attach

import (
	"encoding/json"
	"fmt"
	"strings"
)

func cloudHypervisor(g Guest) (Snippet, error) {
	args := []string{"--memory", fmt.Sprintf("size=%dM,shared=on", g.memoryMiB()), "--disk"}
	for n, id := range g.ids() {
		socket := g.Volumes[n].VhostSocket
		if strings.ContainsAny(socket, `,"[]`) {
			return Snippet{}, fmt.Errorf("cloud-hypervisor would misread the path %s: choose a plainer run_dir", socket)
		}
		args = append(args, fmt.Sprintf("vhost_user=on,socket=%s,id=%s", socket, id))
	}
	return commandLine(args,
		"Add these to cloud-hypervisor's command line in place of its own --memory.",
		"Cloud Hypervisor reconnects by itself, but gives up if flubberd is away for 60 s."), nil
}

type firecrackerDrive struct {
	ID     string `json:"drive_id"`
	Socket string `json:"socket"`
	Root   bool   `json:"is_root_device"`
	Cache  string `json:"cache_type"`
}

func firecracker(g Guest) (Snippet, error) {
	var drives []firecrackerDrive
	for n, id := range g.ids() {
		// Only with Writeback does Firecracker let the guest flush.
		drives = append(drives, firecrackerDrive{ID: id, Socket: g.Volumes[n].VhostSocket, Root: n == 0, Cache: "Writeback"})
	}
	text, err := json.MarshalIndent(map[string][]firecrackerDrive{"drives": drives}, "", "  ")
	return Snippet{
		Text: string(text) + "\n",
		Notes: []string{
			"Merge this into the file given to --config-file, or PUT each drive to /drives/ID. The first is the root device.",
			"Firecracker shares the guest's memory by itself. It cannot reconnect: stop its guests before restarting flubberd.",
		},
	}, err
}
