package control

import (
	"context"
	"net/http"
)

// Protocol is a way by which a guest reaches a volume.
type Protocol string

// The protocols. A Xen guest that blkback serves comes by NBD.
const (
	NBD       Protocol = "nbd"
	VhostUser Protocol = "vhost-user"
	XenRing   Protocol = "xen-ring"
)

// XenRingPath is the route that succeeds if the daemon can serve Xen's block ring.
const XenRingPath = "/v1/xen/ring"

// ProbeXenRing returns an *Error that says why, if the daemon cannot serve Xen's block ring.
func (c *Client) ProbeXenRing(ctx context.Context) error {
	ctx, cancel := context.WithTimeoutCause(ctx, answerTimeout, errSilent)
	defer cancel()
	response, err := c.Do(ctx, http.MethodGet, XenRingPath, nil)
	if err != nil {
		return err
	}
	return response.Body.Close()
}
