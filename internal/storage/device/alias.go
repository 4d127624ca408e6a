package device

import (
	"context"

	"flubber/internal/nbd"
)

// Aliases is Conflicts for two volumes whose URIs name one NBD server in different ways. It may block.
func (i Info) Aliases(ctx context.Context, other Info) bool {
	if i.export == "" || other.export == "" || i.export == other.export {
		return false
	}
	own, _ := nbd.ParseURI(i.Path) // Inspect has read both
	theirs, _ := nbd.ParseURI(other.Path)
	other.export = i.export
	return own.Export == theirs.Export && i.Conflicts(other) && own.SameServer(ctx, theirs)
}
