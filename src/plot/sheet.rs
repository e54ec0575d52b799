//! Panels of lines, dots and bands, side by side.

use plotters::prelude::*;

use super::axes::TimeAxis;
use super::{Area, Drawn, FONT, Figure, INK, tick};
use crate::mesh::{Bounds, Point};

/// Okabe and Ito's colours, which stay apart for colour-blind readers.
pub const COLOURS: [RGBColor; 7] = [
    RGBColor(0, 114, 178),
    RGBColor(213, 94, 0),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(230, 159, 0),
    RGBColor(86, 180, 233),
    RGBColor(60, 60, 60),
];
pub const DARK: usize = 6;

#[derive(Clone, Copy, PartialEq)]
pub enum Mark {
    Line,
    Thin,
    Dots,
    /// A translucent polygon.
    Shade,
}

struct Trace {
    mark: Mark,
    colour: usize,
    points: Vec<Point>,
    label: Option<String>,
}

#[derive(Default)]
pub struct Panel {
    pub title: String,
    /// The times along the first axis, if it has any.
    times: Option<TimeAxis>,
    axes: [String; 2],
    traces: Vec<Trace>,
    /// Names for the whole numbers along the second axis.
    pub rows: Vec<String>,
}

impl Panel {
    pub fn new(title: impl Into<String>, axes: [&str; 2]) -> Self {
        Self {
            title: title.into(),
            axes: axes.map(String::from),
            ..Self::default()
        }
    }

    pub fn through_time(title: impl Into<String>, times: &TimeAxis, quantity: &str) -> Self {
        Self {
            times: Some(times.clone()),
            ..Self::new(title, ["", quantity])
        }
    }

    pub fn add(
        &mut self,
        mark: Mark,
        colour: usize,
        points: impl IntoIterator<Item = Point>,
    ) -> &mut Self {
        let points = points
            .into_iter()
            .filter(|point| point.iter().all(|x| x.is_finite()))
            .collect();
        self.traces.push(Trace {
            mark,
            colour: colour % COLOURS.len(),
            points,
            label: None,
        });
        self
    }

    /// Shades from `low` to `high` over each position.
    pub fn band(
        &mut self,
        colour: usize,
        spans: impl DoubleEndedIterator<Item = (f64, [f64; 2])> + Clone,
    ) -> &mut Self {
        self.add(
            Mark::Shade,
            colour,
            spans
                .clone()
                .map(|(x, [low, _])| [x, low])
                .chain(spans.rev().map(|(x, [_, high])| [x, high])),
        )
    }

    /// Puts the last trace in the legend.
    pub fn label(&mut self, label: impl Into<String>) {
        if let Some(trace) = self.traces.last_mut() {
            trace.label = Some(label.into());
        }
    }

    fn draw<B: DrawingBackend>(&self, area: &Area<B>) -> Drawn<B> {
        let all = Bounds::of(
            self.traces
                .iter()
                .flat_map(|trace| trace.points.iter().copied()),
        );
        let [across, up] = [0, 1].map(|axis| {
            let (low, high) = if all.low[axis] <= all.high[axis] {
                (all.low[axis], all.high[axis])
            } else {
                (0.0, 1.0)
            };
            let pad = if axis == 1 && !self.rows.is_empty() {
                0.6
            } else if high - low > 1e-9 * high.abs() {
                0.05 * (high - low)
            } else {
                0.1 * high.abs().max(1e-9)
            };
            low - pad..high + pad
        });
        let [width, height] = [&across, &up].map(|range| range.end - range.start);
        let title = self
            .title
            .chars()
            .take(area.dim_in_pixel().0 as usize / 8)
            .collect::<String>();
        let names = self
            .rows
            .iter()
            .map(|row| row.chars().count().min(24))
            .max();
        let mut chart = ChartBuilder::on(area)
            .margin(10)
            .margin_right(18)
            .caption(title, (FONT, 16).into_font().color(&INK))
            .x_label_area_size(38)
            .y_label_area_size(names.map_or(62, |longest| 14 + 7 * longest as u32))
            .build_cartesian_2d(across, up)?;
        let row = |y: &f64| match self
            .rows
            .get(y.round() as usize)
            .filter(|_| (y - y.round()).abs() < 1e-6 && *y > -0.5)
        {
            Some(name) => name.chars().take(24).collect(),
            None => {
                if self.rows.is_empty() {
                    tick(*y, height)
                } else {
                    String::new()
                }
            }
        };
        chart
            .configure_mesh()
            .light_line_style(TRANSPARENT)
            .bold_line_style(RGBColor(234, 234, 234))
            .x_labels(
                self.times
                    .as_ref()
                    .map_or(6, |_| area.dim_in_pixel().0 as usize / 130),
            )
            .y_labels(6.max(self.rows.len() + 2))
            .x_label_formatter(&|x| {
                self.times
                    .as_ref()
                    .map_or(tick(*x, width), |own| own.tick(*x, width))
            })
            .y_label_formatter(&row)
            .x_desc(
                self.times
                    .as_ref()
                    .map_or(self.axes[0].clone(), |own| own.title(width)),
            )
            .y_desc(&self.axes[1])
            .label_style((FONT, 13))
            .draw()?;
        for Trace {
            mark,
            colour,
            points,
            label,
        } in &self.traces
        {
            let colour = COLOURS[*colour];
            let points = points
                .iter()
                .map(|&point| <(f64, f64)>::from(point))
                .collect::<Vec<_>>();
            let drawn = match mark {
                Mark::Line => {
                    chart.draw_series([PathElement::new(points, colour.stroke_width(2))])?
                }
                Mark::Thin => chart.draw_series([PathElement::new(points, colour.mix(0.7))])?,
                Mark::Dots => chart.draw_series(
                    points
                        .into_iter()
                        .map(|point| Circle::new(point, 3, colour.filled())),
                )?,
                Mark::Shade => chart.draw_series([Polygon::new(points, colour.mix(0.22))])?,
            };
            if let Some(label) = label {
                let style = colour
                    .mix(if *mark == Mark::Shade { 0.3 } else { 1.0 })
                    .filled();
                drawn
                    .label(label)
                    .legend(move |(x, y)| Rectangle::new([(x, y - 4), (x + 8, y + 4)], style));
            }
        }
        if self.traces.iter().any(|trace| trace.label.is_some()) {
            // The legend takes the corner with the fewest points.
            let count = |right: bool, top: bool| {
                let within = |p: &&Point| {
                    ((p[0] - all.centre()[0]) / all.sides()[0] * if right { 1.0 } else { -1.0 })
                        > 0.15
                        && (p[1] > all.centre()[1]) == top
                };
                self.traces
                    .iter()
                    .flat_map(|trace| &trace.points)
                    .filter(within)
                    .count()
            };
            use SeriesLabelPosition::{LowerLeft, LowerRight, UpperLeft, UpperRight};
            let corners = [
                (count(false, true), UpperLeft),
                (count(true, true), UpperRight),
                (count(true, false), LowerRight),
                (count(false, false), LowerLeft),
            ];
            let corner = corners
                .into_iter()
                .min_by_key(|corner| corner.0)
                .map_or(UpperLeft, |corner| corner.1);
            chart
                .configure_series_labels()
                .position(corner)
                .legend_area_size(14)
                .margin(6)
                .background_style(WHITE.mix(0.75))
                .label_font((FONT, 13))
                .draw()?;
        }
        Ok(())
    }
}

pub struct Sheet {
    pub panels: Vec<Panel>,
    /// Of one panel, in pixels.
    pub size: (u32, u32),
}

impl Sheet {
    pub fn new(panels: Vec<Panel>) -> Self {
        Self {
            panels,
            size: (360, 290),
        }
    }

    fn shape(&self) -> (usize, usize) {
        let columns = if self.panels.len() == 4 {
            2
        } else {
            self.panels.len().clamp(1, 3)
        };
        (self.panels.len().div_ceil(columns).max(1), columns)
    }
}

impl Figure for Sheet {
    fn size(&self) -> (u32, u32) {
        (
            self.size.0 * self.shape().1 as u32,
            self.size.1 * self.shape().0 as u32,
        )
    }

    fn draw<B: DrawingBackend>(&self, area: &Area<B>) -> Drawn<B> {
        self.panels
            .iter()
            .zip(area.split_evenly(self.shape()))
            .try_for_each(|(panel, area)| panel.draw(&area))
    }
}
