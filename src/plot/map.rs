//! Maps of the mean and its uncertainty, a column for each step.

use std::path::Path;

use plotters::prelude::*;
use plotters::style::colors::colormaps::ViridisRGB;

use super::{Area, Drawn, FONT, Figure, INK, aspect, tick};
use crate::error::Result;
use crate::mesh::{Bounds, Point};
use crate::model::Model;
use crate::predict::{Steps, Targets};

/// Points along each side of a map.
const POINTS: usize = 48;
const PANEL: u32 = 250;
const AXIS: u32 = 52;
const BAR: u32 = 90;

/// The mean and the standard deviation on a grid, at some steps.
#[derive(Clone)]
pub struct Maps {
    bounds: Bounds,
    geographic: bool,
    points: Vec<Point>,
    pub times: Vec<String>,
    /// The means and the standard deviations, by step and then by point, each with its colour limits.
    layers: [(Vec<f64>, [f64; 2]); 2],
    stations: Vec<Point>,
    /// Where the field moves to, as a unit vector, if it moves noticeably before it fades.
    heading: Option<Point>,
}

impl Model {
    /// Draws the mean and the standard deviation at the last observed step and at up to four of the next
    /// `ahead` steps, as PNG or SVG by the name's ending.
    pub fn plot_map(&self, path: impl AsRef<Path>, ahead: usize) -> Result<()> {
        super::check_figure(path.as_ref())?;
        let maps = Maps::new(self, 1, ahead)?;
        let mut shown: Vec<usize> = (0..=ahead.min(4)).map(|k| k * ahead / ahead.clamp(1, 4)).collect();
        shown.dedup();
        maps.select(&shown).write(path.as_ref())
    }
}

impl Maps {
    pub fn new(model: &Model, past: usize, ahead: usize) -> Result<Self> {
        let (record, derived) = (&model.sample.record, &model.report.derived);
        let table = model.tabulate(&Targets::Grid(POINTS, POINTS), Steps::Around(past, ahead))?;
        let (mut times, [east, north]) = (
            table.text("time")?,
            [table.numbers(&record.frame.names[0])?, table.numbers(&record.frame.names[1])?],
        );
        times.dedup();
        let layer = |values: Vec<f64>| {
            let Bounds { low, high } = Bounds::of(values.iter().map(|&value| [value; 2]));
            (values, [low[0], high[0].max(low[0] + 1e-9 * low[0].abs()).max(low[0] + f64::MIN_POSITIVE)])
        };
        let stations: Vec<Point> = record
            .observed()
            .into_iter()
            .map(|place| record.frame.unwrapped(record.places[place].position))
            .collect();
        Ok(Self {
            bounds: model.map_bounds(),
            geographic: record.frame.centre.is_some(),
            points: east.into_iter().zip(north).map(Point::from).take(table.rows() / times.len()).collect(),
            times,
            layers: [layer(table.numbers("mean")?), layer(table.numbers("sd")?)],
            stations: if stations.len() > 400 { Vec::new() } else { stations },
            heading: (derived.speed * derived.decay_time > 0.02 * derived.range.unwrap_or(0.0))
                .then(|| derived.velocity.map(|v| v / derived.speed)),
        })
    }

    /// Some of the steps, on the colour scales of all of them.
    pub fn select(&self, steps: &[usize]) -> Self {
        let count = self.points.len();
        let layers = self.layers.each_ref().map(|(values, limits)| {
            (steps.iter().flat_map(|step| values[step * count..][..count].to_vec()).collect(), *limits)
        });
        Self { times: steps.iter().map(|&step| self.times[step].clone()).collect(), layers, ..self.clone() }
    }

    fn panel<B: DrawingBackend>(&self, area: &Area<B>, layer: usize, step: usize) -> Drawn<B> {
        let (Bounds { low, high }, (values, limits)) = (self.bounds, &self.layers[layer]);
        let [dx, dy] = self
            .bounds
            .sides()
            .map(|side| (side / (POINTS - 1) as f64 / 2.0).max(1e-9 * (1.0 + low[0].abs())));
        let mut chart = ChartBuilder::on(area)
            .margin(6)
            .caption(
                format!("{}, {}", ["Mean", "SD"][layer], self.times[step]),
                (FONT, 15).into_font().color(&INK),
            )
            .x_label_area_size(22)
            .y_label_area_size(if step == 0 { AXIS } else { 0 })
            .build_cartesian_2d(low[0] - dx..high[0] + dx, low[1] - dy..high[1] + dy)?;
        let cell = |(&[x, y], &value): (&Point, &f64)| {
            Rectangle::new(
                [(x - dx, y - 1.1 * dy), (x + 1.1 * dx, y + dy)],
                shade(layer, value, *limits).filled(),
            )
        };
        chart.draw_series(self.points.iter().zip(&values[step * self.points.len()..]).map(cell))?;
        chart
            .configure_mesh()
            .disable_mesh()
            .x_labels(4)
            .y_labels(5)
            .x_label_formatter(&tick)
            .y_label_formatter(&tick)
            .label_style((FONT, 12))
            .draw()?;
        for style in [WHITE.filled(), BLACK.stroke_width(1)] {
            chart.draw_series(self.stations.iter().map(|&[x, y]| Circle::new((x, y), 3, style)))?;
        }
        if let Some([east, north]) = self.heading.filter(|_| layer == 0) {
            let offset = |along: f64, across: f64| {
                ((along * east - across * north) as i32, -(along * north + across * east) as i32)
            };
            let arrow = vec![
                offset(-24.0, 0.0),
                offset(24.0, 0.0),
                offset(14.0, 6.0),
                offset(24.0, 0.0),
                offset(14.0, -6.0),
            ];
            chart.draw_series([EmptyElement::at(self.bounds.centre().into())
                + PathElement::new(arrow, WHITE.stroke_width(2))])?;
        }
        Ok(())
    }

    fn colour_bar<B: DrawingBackend>(&self, area: &Area<B>, layer: usize) -> Drawn<B> {
        let limits @ [low, high] = self.layers[layer].1;
        let mut chart = ChartBuilder::on(area)
            .margin(8)
            .margin_top(30)
            .margin_bottom(28)
            .right_y_label_area_size(58)
            .build_cartesian_2d(0.0..1.0, low..high)?;
        let level = |k: i32| low + (high - low) * f64::from(k) / 64.0;
        chart.draw_series((0..64).map(|k| {
            Rectangle::new([(0.0, level(k)), (1.0, level(k + 1))], shade(layer, level(k), limits).filled())
        }))?;
        chart
            .configure_mesh()
            .disable_mesh()
            .disable_x_axis()
            .y_labels(6)
            .y_label_formatter(&tick)
            .label_style((FONT, 12))
            .draw()
    }
}

/// Perceptually uniform colours: viridis for the mean, and greys for the spread.
fn shade(layer: usize, value: f64, [low, high]: [f64; 2]) -> RGBColor {
    let share = ((value - low) / (high - low)).clamp(0.0, 1.0);
    let grey = (245.0 - 190.0 * share) as u8;
    if layer == 0 { ViridisRGB::get_color(share) } else { RGBColor(grey, grey, grey) }
}

impl Figure for Maps {
    fn size(&self) -> (u32, u32) {
        (
            AXIS + PANEL * self.times.len() as u32 + BAR,
            2 * (56 + (f64::from(PANEL - 12) * aspect(self.bounds, self.geographic)) as u32),
        )
    }

    fn draw<B: DrawingBackend>(&self, area: &Area<B>) -> Drawn<B> {
        let edges: Vec<u32> = (1..=self.times.len() as u32).map(|k| AXIS + k * PANEL).collect();
        for (layer, row) in area.split_evenly((2, 1)).iter().enumerate() {
            let panels = row.split_by_breakpoints(&edges, [0_u32; 0]);
            (0..self.times.len()).try_for_each(|step| self.panel(&panels[step], layer, step))?;
            self.colour_bar(&panels[self.times.len()], layer)?;
        }
        Ok(())
    }
}
