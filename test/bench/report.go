package main

import (
	"fmt"
	"slices"
	"strings"
)

// printResults begins a new table wherever the contenders change.
func printResults(results []result) {
	var header []string
	for _, r := range results {
		titles, cells := r.columns()
		if !slices.Equal(titles, header) {
			header = titles
			printHeader(titles...)
		}
		printRow(cells...)
	}
}

// columns gives each contender's rate, flubberd's ratios to them, and the CPU times.
func (r result) columns() (titles, cells []string) {
	add := func(title, cell string) { titles, cells = append(titles, title), append(cells, cell) }
	add("case", r.name())
	var bestPeer float64
	var cpu []string
	for _, c := range r.contenders {
		s := c.settings[0]
		add(c.name, strings.TrimSpace(r.rate(s.iops())+" "+parenthesize(s.name)))
		cpu = append(cpu, fmt.Sprintf("%.1f", s.median(func(x sample) float64 { return x.cpu })))
		if c.role == peer {
			bestPeer = max(bestPeer, s.iops())
		}
	}
	own := r.contenders[0].settings[0]
	if bestPeer > 0 {
		add("÷ best peer", fmt.Sprintf("%.2f", own.iops()/bestPeer))
	}
	for _, c := range r.contenders {
		if c.role == reference {
			add("÷ "+c.name, fmt.Sprintf("%.2f", own.iops()/c.settings[0].iops()))
		}
	}
	add("CPU µs a request, in that order", strings.Join(cpu, " / "))
	add("generator busy", fmt.Sprintf("%.0f%%", 100*own.median(func(x sample) float64 { return x.generator })))
	return titles, cells
}

func (c benchCase) rate(iops float64) string {
	if c.workload.random() {
		return thousands(iops) + "k"
	}
	return fmt.Sprintf("%.0f MiB/s", iops)
}

func thousands(n float64) string { return fmt.Sprintf("%.1f", n/1000) }

func parenthesize(s string) string {
	if s == "" {
		return ""
	}
	return "(" + s + ")"
}

func printHeader(titles ...string) {
	fmt.Println()
	printRow(titles...)
	fmt.Println("| --- |" + strings.Repeat(" ---: |", len(titles)-1))
}

func printRow(cells ...string) { fmt.Println("| " + strings.Join(cells, " | ") + " |") }
