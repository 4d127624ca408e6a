// Package chart lays out line and scatter charts. It only works out shapes:
// a template turns them into SVG, and escapes their text.
package chart

import (
	"fmt"
	"math"
	"strings"
)

// The margins around the plot, in pixels.
const (
	marginLeft   = 62
	marginRight  = 16
	marginTop    = 26
	marginBottom = 22
)

// Point is a pair of values. A Y that is NaN breaks a line.
type Point struct{ X, Y float64 }

// Chart is a titled plot, in pixels from its top left corner.
type Chart struct {
	Title         string
	Width, Height int
	Paths         []Path
	Labels        []Label

	x, y Axis
}

// Path is an SVG path. Its Class picks its style and its Title names it.
type Path struct{ Class, Title, Data string }

// Label is a piece of text.
type Label struct {
	Class, Text string
	X, Y        int
}

// New returns a chart with its grid and the labels of its axes.
func New(title string, width, height int, x, y Axis) *Chart {
	c := &Chart{Title: title, Width: width, Height: height, x: x, y: y}
	var grid strings.Builder
	for _, tick := range y.ticks {
		at := round(c.pixelY(tick))
		fmt.Fprintf(&grid, "M%d %d.5H%d", marginLeft, at, width-marginRight)
		c.Labels = append(c.Labels, Label{"tick end", y.label(tick), marginLeft - 6, at + 4})
	}
	for _, tick := range x.ticks {
		at := round(c.pixelX(tick))
		fmt.Fprintf(&grid, "M%d.5 %dv4", at, height-marginBottom)
		c.Labels = append(c.Labels, Label{"tick middle", x.label(tick), at, height - 5})
	}
	c.Paths = append(c.Paths, Path{Class: "grid", Data: grid.String()})
	return c
}

func (c *Chart) pixelX(v float64) float64 {
	return marginLeft + c.x.place(v)*float64(c.Width-marginLeft-marginRight)
}

func (c *Chart) pixelY(v float64) float64 {
	return marginTop + (1-c.y.place(v))*float64(c.Height-marginTop-marginBottom)
}

func round(pixel float64) int { return int(math.Round(pixel)) }

// Line joins points. One that stands alone becomes a dot.
func (c *Chart) Line(class, title string, points []Point) {
	var data strings.Builder
	drawing := false
	for _, p := range points {
		switch {
		case math.IsNaN(p.Y):
		case drawing:
			fmt.Fprintf(&data, "L%.4g %.4g", c.pixelX(p.X), c.pixelY(p.Y))
		default:
			fmt.Fprintf(&data, "M%.4g %.4gh0", c.pixelX(p.X), c.pixelY(p.Y))
		}
		drawing = !math.IsNaN(p.Y)
	}
	c.add(class, title, data.String())
}

// Dots marks points, each pixel once.
func (c *Chart) Dots(class, title string, points []Point) {
	var data strings.Builder
	marked := map[[2]int]bool{}
	for _, p := range points {
		if pixel := [2]int{round(c.pixelX(p.X)), round(c.pixelY(p.Y))}; !marked[pixel] {
			marked[pixel] = true
			fmt.Fprintf(&data, "M%d %dh0", pixel[0], pixel[1])
		}
	}
	c.add(class, title, data.String())
}

func (c *Chart) add(class, title, data string) {
	if data != "" {
		c.Paths = append(c.Paths, Path{class, title, data})
	}
}

// Caption puts a few words opposite the title.
func (c *Chart) Caption(class, text string) {
	c.Labels = append(c.Labels, Label{class + " end", text, c.Width - marginRight, 13})
}
