package control

import (
	"context"
	"net/http"
	"net/url"
	"time"
)

// CheckpointState says what a checkpoint is still good for.
type CheckpointState string

// The states, from best to worst.
const (
	Kept     CheckpointState = "kept"     // it can be read
	Released CheckpointState = "released" // its data was given up, and changes since it are still tracked
	Failed   CheckpointState = "failed"   // like Released, but nobody asked for that
	Lost     CheckpointState = "lost"     // it cannot be read, and changes since it are not known
)

// Checkpoint is one instant across a VM's volumes. Its state is the worst of theirs.
type Checkpoint struct {
	VM           string             `json:"vm"`
	Name         string             `json:"name"`
	ID           string             `json:"id"` // never used again, unlike the name
	Created      time.Time          `json:"created"`
	Temporary    bool               `json:"temporary"`
	State        CheckpointState    `json:"state"`
	Reason       string             `json:"reason"` // why it has failed or is lost
	ScratchBytes int64              `json:"scratch_bytes"`
	Volumes      []CheckpointVolume `json:"volumes"`
}

// CheckpointVolume is one volume's part of a checkpoint.
type CheckpointVolume struct {
	Name         string          `json:"name"`
	Export       string          `json:"export"` // on background.sock, while it is kept
	SizeBytes    int64           `json:"size_bytes"`
	State        CheckpointState `json:"state"`
	Reason       string          `json:"reason"`
	ScratchBytes int64           `json:"scratch_bytes"`
}

// NewCheckpoint is the body of POST /v1/vms/{vm}/checkpoints.
type NewCheckpoint struct {
	Name string `json:"name"`
	// Temporary has the daemon remove it if it is still kept after minutes without a reader.
	Temporary bool `json:"temporary,omitempty"`
}

// Checkpointer is what the routes for checkpoints lead to. Client has the same methods.
type Checkpointer interface {
	Checkpoints(ctx context.Context) ([]Checkpoint, error)
	CreateCheckpoint(ctx context.Context, vm string, request NewCheckpoint) (Checkpoint, error)
	ReleaseCheckpoint(ctx context.Context, vm, name string) (Checkpoint, error)
	RemoveCheckpoint(ctx context.Context, vm, name string) (Checkpoint, error)
}

// RouteCheckpoints adds the routes for checkpoints.
func RouteCheckpoints(mux *http.ServeMux, d Checkpointer) {
	route(mux, "GET /v1/checkpoints", func(r *http.Request) ([]Checkpoint, error) {
		return d.Checkpoints(r.Context())
	})
	routeWithBody(mux, "POST /v1/vms/{vm}/checkpoints", func(r *http.Request, request NewCheckpoint) (Checkpoint, error) {
		return d.CreateCheckpoint(r.Context(), r.PathValue("vm"), request)
	})
	route(mux, "POST /v1/vms/{vm}/checkpoints/{name}/release", func(r *http.Request) (Checkpoint, error) {
		return d.ReleaseCheckpoint(r.Context(), r.PathValue("vm"), r.PathValue("name"))
	})
	route(mux, "DELETE /v1/vms/{vm}/checkpoints/{name}", func(r *http.Request) (Checkpoint, error) {
		return d.RemoveCheckpoint(r.Context(), r.PathValue("vm"), r.PathValue("name"))
	})
}

// Checkpoints lists the checkpoints by VM, oldest first.
func (c *Client) Checkpoints(ctx context.Context) ([]Checkpoint, error) {
	return call[[]Checkpoint](ctx, c, http.MethodGet, "/v1/checkpoints", nil)
}

// CreateCheckpoint keeps all of a VM's volumes as they are at this instant.
func (c *Client) CreateCheckpoint(ctx context.Context, vm string, request NewCheckpoint) (Checkpoint, error) {
	return send[Checkpoint](ctx, c, http.MethodPost, checkpointsPath(vm), request)
}

// ReleaseCheckpoint gives up a checkpoint's data, and goes on tracking changes since it.
func (c *Client) ReleaseCheckpoint(ctx context.Context, vm, name string) (Checkpoint, error) {
	return call[Checkpoint](ctx, c, http.MethodPost, checkpointsPath(vm)+"/"+url.PathEscape(name)+"/release", nil)
}

// RemoveCheckpoint forgets a checkpoint, and returns it as it was.
func (c *Client) RemoveCheckpoint(ctx context.Context, vm, name string) (Checkpoint, error) {
	return call[Checkpoint](ctx, c, http.MethodDelete, checkpointsPath(vm)+"/"+url.PathEscape(name), nil)
}

func checkpointsPath(vm string) string { return "/v1/vms/" + url.PathEscape(vm) + "/checkpoints" }
