package main

import (
	"os"

	"github.com/spf13/cobra"

	"flubber/internal/operator/cli"
	"flubber/internal/operator/report"
	"flubber/internal/sim/scenario"
)

const simulateHelp = `Show what each policy would give some VMs on a modelled disk.

The daemon's own scheduler runs in virtual time, so no daemon is needed and the
same file always gives the same figures. A SCENARIO holds the config's [vm]
tables, a workload for each VM, and one disk:

  [disk.sata]
  model = "hdd"          # or ssd, array, flash, network and more

  [vm.db]
  iops = 120
  latency = "60ms"       # or p99_latency, or both

  [workload.db]
  block_size = "16KiB"
  random = true
  depth = 8

  [workload.web]
  trace = "yesterday"    # from trace record or blktrace
  trace_process = "web"`

func newSimulateCommand(o *options) *cobra.Command {
	var page string
	var names []string
	cmd := &cobra.Command{
		Use:     "simulate SCENARIO",
		Short:   "Show what each policy would give some VMs on a modelled disk",
		Long:    simulateHelp,
		Example: "  flubberctl simulate crowd.toml --policy credit,mclock --html crowd.html",
		Args:    cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			policies, err := parsePolicies(names)
			if err != nil {
				return err
			}
			return simulate(cmd, o, args[0], policies, page)
		},
	}
	cmd.Flags().StringVar(&page, "html", "", "also write a page with charts to `OUT`")
	cmd.Flags().StringSliceVar(&names, "policy", nil, "simulate only these `policies`, each a vbc or vbc+vlc")
	return cmd
}

func parsePolicies(names []string) (policies []scenario.Policy, _ error) {
	for _, name := range names {
		policy, err := scenario.ParsePolicy(name)
		if err != nil {
			return nil, cli.Usagef("--policy: %v", err)
		}
		policies = append(policies, policy)
	}
	return policies, nil
}

func simulate(cmd *cobra.Command, o *options, file string, policies []scenario.Policy, page string) error {
	s, err := scenario.Load(file)
	if err != nil {
		return err
	}
	if out, err := os.Stat(page); err == nil && s.Reads(out) {
		return cli.Usagef("--html would overwrite %s, which the simulation reads", page)
	}
	for _, warning := range s.Warnings {
		cmd.PrintErrln("warning:", warning)
	}
	if len(policies) == 0 {
		policies = s.Policies()
	}

	meter := newMeter(cmd, "simulating")
	comparison, err := s.Compare(cmd.Context(), policies, meter.show)
	meter.clear()
	if err != nil {
		return err
	}
	if err := show(cmd, o, comparison, scenario.WriteText); err != nil || page == "" {
		return err
	}
	return report.SaveHTML(page, "Flubber simulation of "+file, comparison.Runs())
}
