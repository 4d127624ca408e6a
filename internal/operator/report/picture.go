package report

import (
	"io"

	"flubber/internal/operator/chart"
)

// The picture's layout, in pixels.
const (
	pictureChart   = 216 // a chart's width
	pictureMargin  = 16
	pictureHeading = 24
)

type picture struct {
	Title         string
	Width, Height int
	Headings      []chart.Label
	Charts        []placedChart
}

type placedChart struct {
	X, Y int
	*chart.Chart
}

// WriteSVG draws the page's charts of each VM as one picture, with a column for each run.
func WriteSVG(w io.Writer, title string, runs []*Run) error {
	lines, across := compare(runs), 0
	for _, l := range lines {
		across = max(across, len(l.measures()))
	}
	column := across*pictureChart + 2*pictureMargin
	p := picture{Title: title, Width: len(runs) * column, Height: pictureMargin + pictureHeading}
	for i, run := range runs {
		p.Headings = append(p.Headings, chart.Label{Class: "run", Text: run.Name, X: pictureMargin + i*column, Y: p.Height - 10})
	}
	for n, l := range lines {
		p.Height += pictureHeading
		for i := range runs {
			p.Headings = append(p.Headings, chart.Label{Class: "vm " + colour(n), Text: l.label, X: pictureMargin + i*column, Y: p.Height - 6})
		}
		for j, m := range l.measures() {
			for i, plot := range m.charts(runs, l, colour(n), pictureChart) {
				if plot != nil {
					p.Charts = append(p.Charts, placedChart{pictureMargin + i*column + j*pictureChart, p.Height, plot})
				}
			}
		}
		p.Height += vmChartHeight + pictureMargin/2
	}
	return templates.ExecuteTemplate(w, "picture.html", p)
}
