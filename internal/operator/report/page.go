package report

import (
	"bytes"
	"embed"
	"fmt"
	"html/template"
	"io"
	"os"
	"strings"

	"flubber/internal/operator/chart"
	"flubber/internal/operator/columns"
	"flubber/internal/operator/trace"
)

// These keep a page under 5 MB, whatever it shows. A card is one VM in one run.
const (
	maxRuns     = 32
	maxCards    = 120
	maxRows     = 600
	maxWarnings = 20
	pageDots    = 100_000
	labelCells  = 48
)

// The page's width and the gap between its cards, in pixels, as in the style sheet.
const (
	pageWidth = 1160
	cardFrame = 38
)

//go:embed templates
var templateFiles embed.FS

var templates = template.Must(template.ParseFS(templateFiles, "templates/*"))

type page struct {
	Title, NearLimit string
	UntimedNote      string
	Compared         bool // there are several runs
	Warnings         []string
	Runs             []runView
	Rows             []rowView
	Legend           []nameView
	Groups           []groupView
	RunColumns       int
	VMColumns        int
	Unlisted         int // VMs that the table has no room for
	Uncharted        int
}

type runView struct {
	Name, Summary, Verdict string
	Missed                 bool
	Figures                seekFigures
	ZeroEnd, NearEnd       float64 // of the bar, in percent
	Seeks, Addresses       *chart.Chart
}

type nameView struct{ Name, Colour string }

// rowView is one VM in one run.
type rowView struct {
	nameView
	vmFigures
	Run    string
	First  bool    // of the VM's rows
	Queued float64 // percent of its latency
}

// groupView is a row of cards: one VM in each run, or with one run all VMs.
type groupView struct {
	nameView
	Cards []cardView
}

type cardView struct {
	nameView
	Charts []*chart.Chart
}

// writeHTML writes a page that sets the runs side by side. It needs no other
// file and has no script.
func writeHTML(w io.Writer, title string, runs []*Run) error {
	if len(runs) == 0 || len(runs) > maxRuns {
		return fmt.Errorf("a page shows from 1 to %d runs, not %d", maxRuns, len(runs))
	}
	p := &page{Title: trace.ShortName(title), NearLimit: nearLimit, UntimedNote: untimedNote(runs), Compared: len(runs) > 1}
	lines, names := compare(runs), shortNames(runs)
	for i := range names {
		names[i] = columns.Squeeze(names[i], labelCells)
	}
	p.addRuns(runs, names, lines)
	p.addRows(names, lines)
	p.addCards(runs, names, lines)
	return templates.ExecuteTemplate(w, "page.html", p)
}

// checkPagePath refuses a file that holds anything but an earlier page.
func checkPagePath(path string) error {
	if info, err := os.Stat(path); err != nil || info.Mode()&(os.ModeNamedPipe|os.ModeCharDevice) != 0 {
		return nil // writing will say what is wrong with the path
	}
	file, err := os.Open(path)
	if err != nil {
		return err
	}
	defer file.Close()
	head, err := io.ReadAll(io.LimitReader(file, 64))
	if err == nil && len(head) > 0 && !bytes.HasPrefix(bytes.TrimSpace(head), []byte("<!DOCTYPE html>")) {
		return fmt.Errorf("%s exists and is not a page: choose another name", path)
	}
	return err
}

// SaveHTML writes the page to a file, which it leaves alone if there is no page.
func SaveHTML(path, title string, runs []*Run) error {
	if err := checkPagePath(path); err != nil {
		return err
	}
	var page bytes.Buffer
	if err := writeHTML(&page, title, runs); err != nil {
		return err
	}
	return os.WriteFile(path, page.Bytes(), 0o666)
}

// layOut returns how many of n cards go in a row, and how wide their charts are.
func layOut(n, most int) (perRow, width int) {
	rows := max(1, (n+most-1)/most)
	perRow = max(2, (n+rows-1)/rows)
	return perRow, pageWidth/perRow - cardFrame
}

// chartedVMs returns how many of the lines get a colour and charts.
func chartedVMs(lines []*line) (n int) {
	for n < len(lines) && (n+1)*len(lines[n].vms) <= maxCards && (lines[n].requests > 0 || lines[n].missed) {
		n++
	}
	return n
}

func (p *page) addRuns(runs []*Run, names []string, lines []*line) {
	var width int
	p.RunColumns, width = layOut(len(runs), 3)
	charts := newDiskCharts(runs, lines, width, pageDots/2/len(runs))
	for i, run := range runs {
		view := runView{
			Name: names[i], Summary: run.summary(), Figures: run.seekFigures(),
			ZeroEnd: percent(run.Seeks.ZeroShare), NearEnd: percent(run.Seeks.ZeroShare + run.Seeks.NearShare),
			Seeks: charts.seeks(i, run.Seeks), Addresses: charts.addresses(i),
		}
		view.Verdict, view.Missed = run.verdict()
		p.Runs = append(p.Runs, view)
		for _, warning := range run.Warnings[:min(len(run.Warnings), maxWarnings-len(p.Warnings))] {
			p.Warnings = append(p.Warnings, columns.Squeeze(warning, 300))
		}
	}
}

func percent(share float64) float64 { return float64(int(1000*share+0.5)) / 10 }

// verdict says who missed a target. It is empty if nobody was judged.
func (r *Run) verdict() (text string, missed bool) {
	const named = 5
	var judged int
	var names []string
	for _, vm := range r.VMs {
		if len(vm.targets) == 1 && vm.Target.owes() {
			judged++
		}
		if vm.Missed.any() {
			names = append(names, columns.Squeeze(vm.label, labelCells))
		}
	}
	switch {
	case len(names) > named:
		return fmt.Sprintf("%d of %d VMs missed a target", len(names), judged), true
	case len(names) > 0:
		return "Missed a target: " + strings.Join(names, ", "), true
	case judged > 0:
		return "No target was missed", false
	default:
		return "", false
	}
}

func (p *page) addRows(runs []string, lines []*line) {
	listed, charted := min(len(lines), maxRows/len(runs)), chartedVMs(lines)
	p.Unlisted = len(lines) - listed
	for n, l := range lines[:listed] {
		name, first := nameView{columns.Squeeze(l.label, labelCells), "rest"}, true
		if n < charted {
			name.Colour = colour(n)
			p.Legend = append(p.Legend, name)
		}
		for i, vm := range l.vms {
			if vm != nil {
				p.Rows = append(p.Rows, rowView{name, vm.figures(), runs[i], first, percent(ratio(vm.QueueWaitSeconds, vm.LatencySeconds))})
				first = false
			}
		}
	}
}

func (p *page) addCards(runs []*Run, names []string, lines []*line) {
	var width int
	p.Uncharted = len(lines) - len(p.Legend)
	if p.VMColumns, width = layOut(len(runs), 4); !p.Compared {
		p.VMColumns, width = layOut(len(p.Legend), 4)
		p.Groups = []groupView{{}}
	}
	for n, name := range p.Legend {
		cards := make([]cardView, len(runs))
		for _, m := range lines[n].measures() {
			for i, plot := range m.charts(runs, lines[n], name.Colour, width) {
				if cards[i].Name = names[i]; plot != nil {
					cards[i].Charts = append(cards[i].Charts, plot)
				}
			}
		}
		if p.Compared {
			p.Groups = append(p.Groups, groupView{name, cards})
		} else {
			cards[0].nameView = name
			p.Groups[0].Cards = append(p.Groups[0].Cards, cards[0])
		}
	}
}
