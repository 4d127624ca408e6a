package blk

// Parker is a Thread that lets a device wait for something other than the disk,
// such as a server that is away or space that has run out, while the disk's
// other volumes go on. Call it on the thread, but not from Source.Complete.
type Parker interface {
	// Park takes a command that the device still owes out of the disk's window.
	// The device ends it with Finish as usual, and its time teaches nothing.
	Park(c *Command)
	// Pause parks all of a volume's commands, and keeps from the device the
	// requests that have not begun. Port.Cancel can still take those back.
	Pause(v *Volume)
	// Resume undoes Pause, and has the requests scheduled afresh.
	Resume(v *Volume)
}

// Recaller is a Device that can give up a parked command, so that Port.Cancel reaches it.
type Recaller interface {
	// Recall reports whether the device has dropped c, and will not finish it.
	Recall(c *Command) bool
}
