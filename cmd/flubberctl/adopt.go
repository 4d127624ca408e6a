package main

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"path/filepath"
	"strings"

	"github.com/spf13/cobra"

	"flubber/internal/operator/adopt"
	"flubber/internal/operator/cli"
	"flubber/internal/operator/libvirt"
)

type adoptOptions struct {
	libvirt           libvirt.Client
	undo, yes, dryRun bool
	skip              []string
}

func newAdoptCommand(o *options) *cobra.Command {
	a := &adoptOptions{}
	cmd := &cobra.Command{
		Use:   "adopt DOMAIN",
		Short: "Move a libvirt domain's disks to Flubber, or back",
		Long: `Move a libvirt domain's disks to Flubber, or back.

The domain must be shut off. Its images stay where and as they are. The command
shows what it will change and asks first, and changes nothing if a step fails.`,
		Example:           "  flubberctl adopt db\n  flubberctl adopt db --undo",
		Args:              arguments(1),
		ValidArgsFunction: completeFirst(a.domainNames),
		RunE:              func(cmd *cobra.Command, args []string) error { return a.run(cmd, o, args[0]) },
	}
	flags := cmd.Flags()
	flags.BoolVar(&a.undo, "undo", false, "give the disks back to QEMU")
	flags.BoolVarP(&a.yes, "yes", "y", false, "do not ask")
	flags.BoolVar(&a.dryRun, "dry-run", false, "only show what would change")
	flags.StringSliceVar(&a.skip, "skip", nil, "leave the disks with these `targets`, such as vdb, to QEMU")
	addConnectFlag(cmd, &a.libvirt)
	return cmd
}

func addConnectFlag(cmd *cobra.Command, client *libvirt.Client) {
	cmd.Flags().StringVarP(&client.URI, "connect", "c", "", "the `URI` of this host's libvirt, if it is not virsh's default")
}

func (a *adoptOptions) domainNames(cmd *cobra.Command) []string {
	names, _ := a.libvirt.Domains(cmd.Context()) // with no libvirt there is nothing to offer
	return names
}

func (a *adoptOptions) run(cmd *cobra.Command, o *options, domain string) error {
	plan, err := a.plan(cmd, o, domain)
	if err != nil {
		return err
	}
	if a.dryRun {
		return show(cmd, o, plan, printPlan)
	}
	forPeople := cmd.OutOrStdout()
	if o.json {
		forPeople = cmd.ErrOrStderr()
	}
	if err := printPlan(forPeople, plan); err != nil {
		return err
	}
	if !a.yes && !confirm(cmd, "Go ahead?") {
		return errors.New("nothing was changed: answer y, or give --yes")
	}
	if err := plan.Apply(cmd.Context()); err != nil {
		return err
	}
	return show(cmd, o, plan, func(w io.Writer, p *adopt.Plan) error {
		if a.undo {
			return printLines(w, []string{"", p.Domain + " has its disks back."})
		}
		return printLines(w, []string{"", fmt.Sprintf(`%s is adopted. Start it, and when it has worked for a while run "flubberctl slo suggest %s".`, p.Domain, p.VM)})
	})
}

func (a *adoptOptions) plan(cmd *cobra.Command, o *options, domain string) (*adopt.Plan, error) {
	if a.undo && len(a.skip) > 0 {
		return nil, cli.Usagef("--undo gives back all the disks, so it takes no --skip")
	}
	runDir, err := filepath.Abs(o.runDir)
	if err != nil {
		return nil, err
	}
	host := adopt.Host{Flubber: o.client(), RunDir: runDir, Libvirt: a.libvirt}
	if a.undo {
		return host.Undo(cmd.Context(), domain)
	}
	return host.Adopt(cmd.Context(), domain, a.skip)
}

func printPlan(w io.Writer, p *adopt.Plan) error {
	lines := []string{fmt.Sprintf("Changes to domain %s, which is Flubber's VM %s:", p.Domain, p.VM)}
	list := func(items []string) {
		for _, item := range items {
			lines = append(lines, "  - "+item)
		}
	}
	list(p.Changes)
	lines = append(lines, "", "What it gives up:")
	list(p.GivenUp)
	return printLines(w, append(lines, warningLines(p.Warnings)...))
}

// confirm takes the end of the input, or an interrupt, for a no.
func confirm(cmd *cobra.Command, question string) bool {
	cmd.PrintErrf("\n%s [y/N] ", question)
	answer := make(chan string, 1)
	go func() {
		line, _ := bufio.NewReader(cmd.InOrStdin()).ReadString('\n')
		answer <- strings.ToLower(strings.TrimSpace(line))
	}()
	select {
	case word := <-answer:
		return word == "y" || word == "yes"
	case <-cmd.Context().Done():
		return false
	}
}
