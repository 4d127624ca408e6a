// Package vbc is level one, virtual bandwidth control: a queue for each VM and
// the policies that release requests from them. It has no clock, lock or I/O.
//
// The files named level, caps, vm and usage are what all policies share. Each
// policy has the files that begin with its name, and keeps its own state for each
// VM. twophase.go is the order of service that mclock and maxmin both put prices on.
package vbc

// Kind names a policy as the config file does.
type Kind string

// The policies. The empty Kind is Credit.
const (
	Credit      Kind = "credit"
	CreditPaper Kind = "credit-paper"
	MClock      Kind = "mclock"
	MaxMin      Kind = "maxmin"
	None        Kind = "none"
)
