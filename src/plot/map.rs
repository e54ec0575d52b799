//! Maps of the mean and its uncertainty, a column for each step.

use std::path::Path;

use plotters::prelude::*;
use plotters::style::colors::colormaps::ViridisRGB;
use plotters::style::text_anchor::{HPos, Pos, VPos};

use super::projection::EqualEarth;
use super::{Area, Drawn, FONT, Figure, INK, aspect, axes, coasts, tick};
use crate::error::{Error, Result, require};
use crate::io;
use crate::mesh::{Bounds, Point};
use crate::model::Model;
use crate::predict::{Steps, Targets};
use crate::text::excerpt;

/// Points along each side of a map.
const POINTS: usize = 48;
const GLOBAL_POINTS: [usize; 2] = [96, 48];
/// The most stations that are marked, and that are named.
const STATIONS: usize = 400;
const NAMED: usize = 25;
const PANEL: u32 = 250;
const AXIS: u32 = 52;
const BAR: u32 = 98;

/// The mean and the standard deviation on a grid, at some steps.
#[derive(Clone)]
pub struct Maps {
    bounds: Bounds,
    /// The points along each axis, and the steps that are titled as means.
    shape: [usize; 2],
    observed: usize,
    geographic: bool,
    projection: Option<EqualEarth>,
    /// The variable that is drawn, if there are several.
    variable: Option<String>,
    points: Vec<Point>,
    pub times: Vec<String>,
    /// The means and the standard deviations, by step and then by point, each
    /// with its colour limits.
    layers: [(Vec<f64>, [f64; 2]); 2],
    stations: Vec<(Point, Option<String>)>,
    coasts: Vec<Vec<Point>>,
    /// What the colours measure.
    quantity: String,
    is_map: bool,
    /// For each step: some places, each with its velocity over the greatest.
    /// Empty if the field fades before it moves.
    arrows: Vec<Vec<(Point, Point)>>,
}

impl Model {
    /// The variable that `data.value` names, or else the first.
    pub(super) fn mapped_variable(&self) -> usize {
        let names = &self.sample.record.variables;
        let wanted = self.sample.options.value.as_ref();
        names
            .iter()
            .position(|name| Some(name) == wanted)
            .unwrap_or(0)
    }
}

impl Maps {
    /// What they show, in words.
    pub fn caption(&self) -> String {
        let subject = self.variable.as_ref();
        let subject = subject.map_or(String::new(), |name| format!(" of {name}"));
        let mut caption = format!("The mean{subject}, and its standard deviation.");
        if self.arrows.iter().any(|own| !own.is_empty()) {
            caption += " Arrows are the flow.";
        }
        if !self.stations.is_empty() {
            caption += " Circles are stations.";
        }
        caption
    }

    /// Whether the mean is the same everywhere, at every step.
    pub fn are_blank(&self) -> bool {
        self.layers[0].0.windows(2).all(|pair| pair[0] == pair[1])
    }

    pub fn new(model: &Model, past: usize, ahead: usize) -> Result<Self> {
        let record = &model.sample.record;
        let derived = &model.report.derived;
        require!(
            model.has_maps(),
            "this family draws no maps: try the figures `forecast` and \
             `envelopes`"
        );
        // A grid is drawn at its own cells, unless they are finer than the
        // pixels.
        let cells = model.sample.grid.as_ref().map(|grid| grid.lattice.shape);
        let usual = if record.frame.is_global {
            GLOBAL_POINTS
        } else {
            [POINTS; 2]
        };
        let shape = cells.map_or(usual, |cells| cells.map(|n| n.min(PANEL as usize)));
        let table = model.tabulate(
            &Targets::Grid(shape[0], shape[1]),
            Steps::Around(past, ahead),
        )?;
        let mut times = table.text("time")?;
        let [east, north] = [
            table.numbers(&record.frame.names[0])?,
            table.numbers(&record.frame.names[1])?,
        ];
        times.dedup();
        // Each step lists the points of one variable after another. Those
        // inside a barrier are left blank.
        let rows = table.rows() / times.len();
        let variable = model.mapped_variable();
        let count = rows / record.variables.len().max(1);
        let barrier = model.barrier();
        let is_open = |&row: &usize| {
            barrier.is_none_or(|barrier| {
                !barrier.contains(record.frame.project([east[row], north[row]]))
            })
        };
        let shown: Vec<usize> = (variable * count..).take(count).filter(is_open).collect();
        require!(
            !shown.is_empty(),
            "mesh.barrier covers the whole map: check its polygon"
        );
        let layer = |values: Vec<f64>| {
            let values: Vec<f64> = values
                .chunks(rows)
                .flat_map(|step| shown.iter().map(|&row| step[row]))
                .collect();
            let Bounds { low, high } = Bounds::of(values.iter().map(|&value| [value; 2]));
            (
                values,
                [
                    low[0],
                    high[0]
                        .max(low[0] + 1e-9 * low[0].abs())
                        .max(low[0] + f64::MIN_POSITIVE),
                ],
            )
        };
        let places = record
            .observed()
            .into_iter()
            .map(|place| &record.places[place]);
        let places = places
            .filter(|place| usize::from(place.variable) == variable)
            .take(STATIONS + 1);
        let stations = record.place_comm.concat(
            places
                .map(|place| (record.frame.unwrapped(place.position), place.name.clone()))
                .collect(),
        );
        let bounds = model.map_bounds();

        let last = model.sample.latest().step;
        let anchors: Vec<Point> = bounds
            .lattice([9, 9])
            .into_iter()
            .enumerate()
            .filter(|(k, _)| k % 9 % 2 == 1 && k / 9 % 2 == 1)
            .map(|entry| entry.1)
            .collect();
        let on_plane: Vec<Point> = anchors
            .iter()
            .map(|&anchor| record.frame.project(anchor))
            .collect();
        let steps = (last + 1 + ahead as i64 - times.len() as i64..).take(times.len());
        let flows: Vec<Vec<Point>> = steps
            .map(|step| model.velocities(&on_plane, step))
            .collect::<Result<_>>()?;
        let fastest = flows
            .iter()
            .flatten()
            .map(|v| v[0].hypot(v[1]))
            .fold(0.0, f64::max);
        let moves = fastest * derived.decay_time > 0.02 * derived.range.unwrap_or(0.0);
        let arrows = |flow: Vec<Point>| {
            anchors
                .iter()
                .zip(flow)
                .filter(|_| moves)
                .map(|(&at, v)| (at, v.map(|v| v / fastest)))
                .collect()
        };
        Ok(Self {
            bounds,
            shape,
            observed: times.len() - cells.map_or(0, |_| ahead),
            geographic: record.frame.centre.is_some(),
            projection: record.frame.is_global.then(|| EqualEarth::holding(bounds)),
            variable: record.variables.get(variable).cloned(),
            points: shown.iter().map(|&row| [east[row], north[row]]).collect(),
            times,
            layers: [layer(table.numbers("mean")?), layer(table.numbers("sd")?)],
            stations: if stations.len() > STATIONS {
                Vec::new()
            } else {
                stations
            },
            coasts: record
                .frame
                .centre
                .map_or(Vec::new(), |_| coasts::within(bounds)),
            quantity: axes::quantity(model, Some(variable)),
            is_map: derived.is_map,
            arrows: flows.into_iter().map(arrows).collect(),
        })
    }

    /// Some of the steps, on the colour scales of all of them.
    pub fn select(&self, steps: &[usize]) -> Self {
        let count = self.points.len();
        let layers = self.layers.each_ref().map(|(values, limits)| {
            (
                steps
                    .iter()
                    .flat_map(|step| values[step * count..][..count].to_vec())
                    .collect(),
                *limits,
            )
        });
        Self {
            observed: steps.iter().filter(|&&step| step < self.observed).count(),
            times: steps.iter().map(|&step| self.times[step].clone()).collect(),
            arrows: steps
                .iter()
                .map(|&step| self.arrows[step].clone())
                .collect(),
            layers,
            ..self.clone()
        }
    }

    /// Writes a GIF with a frame for each step.
    pub fn animate(&self, path: &Path) -> Result<()> {
        let (width, height) = self.select(&[0]).size();
        let failed = |cause| Error::Numerical(format!("the animation cannot be made: {cause}"));
        let mut encoder =
            gif::Encoder::new(Vec::new(), width as u16, height as u16, &[]).map_err(failed)?;
        encoder.set_repeat(gif::Repeat::Infinite).map_err(failed)?;
        for step in 0..self.times.len() {
            let frame = gif::Frame::from_rgb_speed(
                width as u16,
                height as u16,
                &self.select(&[step]).pixels()?,
                4,
            );
            encoder
                .write_frame(&gif::Frame { delay: 50, ..frame })
                .map_err(failed)?;
        }
        let bytes = encoder.into_inner().map_err(failed)?;
        io::write(path, |out| out.write_all(&bytes))
    }

    /// A single step is drawn larger, with its two maps side by side. Returns
    /// the rows of the figure, and a map's width.
    fn layout(&self) -> (u32, u32) {
        let width = if self.projection.is_some() {
            7 * PANEL / 4
        } else {
            PANEL
        };
        if self.times.len() == 1 {
            (1, 3 * width / 2)
        } else {
            (2, width)
        }
    }

    /// Where a position is drawn.
    fn place(&self, position: Point) -> (f64, f64) {
        self.projection
            .map_or(position, |own| own.project(position))
            .into()
    }

    fn panel<B: DrawingBackend>(&self, area: &Area<B>, layer: usize, step: usize) -> Drawn<B> {
        let Bounds { low, high } = self.bounds;
        let (values, limits) = &self.layers[layer];
        let [dx, dy] = [0, 1].map(|axis| {
            let spacing = self.bounds.sides()[axis] / (self.shape[axis] - 1) as f64;
            (spacing / 2.0).max(1e-9 * (1.0 + low[0].abs()))
        });
        let kind = if step < self.observed {
            "Mean"
        } else {
            "Forecast"
        };
        let padded = Bounds {
            low: [low[0] - dx, low[1] - dy],
            high: [high[0] + dx, high[1] + dy],
        };
        let Bounds { low, high } = self.projection.map_or(padded, EqualEarth::bounds);
        let mut chart = ChartBuilder::on(area)
            .margin(6)
            .caption(
                match [self.variable.as_deref().unwrap_or(kind), "SD"][layer] {
                    subject if self.is_map => subject.into(),
                    subject => format!("{subject}, {}", self.times[step].replace('T', " ")),
                },
                (FONT, 15).into_font().color(&INK),
            )
            .x_label_area_size(22)
            .y_label_area_size(if step == 0 { AXIS } else { 0 })
            .build_cartesian_2d(low[0]..high[0], low[1]..high[1])?;
        let cells = self.points.iter().zip(&values[step * self.points.len()..]);
        let cells = cells.map(|(&[x, y], &value)| {
            let corners = Bounds {
                low: [x - dx, y - 1.1 * dy],
                high: [x + 1.1 * dx, y + dy],
            };
            (corners, shade(layer, value, *limits).filled())
        });
        if let Some(projection) = self.projection {
            let outline = |Bounds { low, high }| {
                [low, [high[0], low[1]], high, [low[0], high[1]]].map(|corner| self.place(corner))
            };
            chart.draw_series(cells.map(|(cell, style)| Polygon::new(outline(cell), style)))?;
            let line = |points: Vec<Point>| {
                PathElement::new(
                    Vec::from_iter(points.into_iter().map(Into::into)),
                    INK.mix(0.35),
                )
            };
            chart.draw_series(projection.graticule().into_iter().map(line))?;
            let style = TextStyle::from((FONT, 12)).pos(Pos::new(HPos::Center, VPos::Top));
            let label = |(end, name): (Point, String)| {
                EmptyElement::at(end.into()) + Text::new(name, (0, 6), style.clone())
            };
            chart.draw_series(projection.labels().map(label))?;
        } else {
            chart.draw_series(
                cells.map(|(cell, style)| {
                    Rectangle::new([cell.low.into(), cell.high.into()], style)
                }),
            )?;
            chart
                .configure_mesh()
                .disable_mesh()
                .x_labels(4)
                .y_labels(5)
                .x_label_formatter(&|x| tick(*x, dx))
                .y_label_formatter(&|y| tick(*y, dy))
                .label_style((FONT, 12))
                .draw()?;
        }
        let coast = |line: &Vec<Point>| {
            PathElement::new(
                Vec::from_iter(line.iter().map(|&point| self.place(point))),
                BLACK.mix(0.75),
            )
        };
        chart.draw_series(self.coasts.iter().map(coast))?;
        for style in [WHITE.filled(), BLACK.stroke_width(1)] {
            chart.draw_series(
                self.stations
                    .iter()
                    .map(|own| Circle::new(self.place(own.0), 3, style)),
            )?;
        }
        // The names go on the quieter map, each on the side that faces the middle.
        if layer == 1 && self.times.len() == 1 && self.stations.len() <= NAMED {
            let name = |(position, name): &(Point, Option<String>)| {
                let (side, offset) = match position[0] > self.bounds.centre()[0] {
                    true => (HPos::Right, -6),
                    false => (HPos::Left, 6),
                };
                let style = (FONT, 12)
                    .into_font()
                    .color(&BLACK)
                    .pos(Pos::new(side, VPos::Center));
                Some(
                    EmptyElement::at(self.place(*position))
                        + Text::new(excerpt(name.as_ref()?, 16), (offset, 0), style),
                )
            };
            chart.draw_series(self.stations.iter().filter_map(name))?;
        }
        for &(anchor, [east, north]) in self.arrows[step].iter().filter(|_| layer == 0) {
            let offset = |along: f64, across: f64| {
                (
                    (along * east - across * north) as i32,
                    -(along * north + across * east) as i32,
                )
            };
            let arrow = vec![
                offset(-15.0, 0.0),
                offset(15.0, 0.0),
                offset(7.0, 5.0),
                offset(15.0, 0.0),
                offset(7.0, -5.0),
            ];
            chart.draw_series([EmptyElement::at(self.place(anchor))
                + PathElement::new(
                    arrow,
                    if is_signed(*limits) { INK } else { WHITE }.stroke_width(2),
                )])?;
        }
        Ok(())
    }

    fn colour_bar<B: DrawingBackend>(&self, area: &Area<B>, layer: usize) -> Drawn<B> {
        let limits @ [low, high] = self.layers[layer].1;
        let mut chart = ChartBuilder::on(area)
            .margin(8)
            .margin_top(30)
            .margin_bottom(28)
            .right_y_label_area_size(66)
            .build_cartesian_2d(0.0..1.0, low..high)?;
        let level = |k: i32| low + (high - low) * f64::from(k) / 64.0;
        chart.draw_series((0..64).map(|k| {
            Rectangle::new(
                [(0.0, level(k)), (1.0, level(k + 1))],
                shade(layer, level(k), limits).filled(),
            )
        }))?;
        chart
            .configure_mesh()
            .disable_mesh()
            .disable_x_axis()
            .y_labels(6)
            .y_desc(excerpt(&self.quantity, 30))
            .y_label_formatter(&|level| tick(*level, high - low))
            .label_style((FONT, 12))
            .draw()
    }
}

/// Whether values lie well to both sides of zero.
fn is_signed([low, high]: [f64; 2]) -> bool {
    (-low).min(high) > 0.15 * (high - low)
}

/// Viridis for the mean, or blue to red if it is signed, and greys for the spread.
fn shade(layer: usize, value: f64, limits @ [low, high]: [f64; 2]) -> RGBColor {
    let share = ((value - low) / (high - low)).clamp(0.0, 1.0);
    if layer == 1 {
        // These greys are even in CIE lightness, from 96 down to 46.
        let grey = (255.0 * (1.055 * ((112.0 - 50.0 * share) / 116.0).powf(1.25) - 0.055)) as u8;
        return RGBColor(grey, grey, grey);
    } else if !is_signed(limits) {
        return ViridisRGB::get_color(share);
    }
    let end = if value < 0.0 {
        [33.0, 102.0, 172.0]
    } else {
        [178.0, 24.0, 43.0]
    };
    let strength = (value.abs() / high.max(-low)).min(1.0);
    let [red, green, blue] = end.map(|own: f64| (247.0 + strength * (own - 247.0)) as u8);
    RGBColor(red, green, blue)
}

impl Figure for Maps {
    fn size(&self) -> (u32, u32) {
        let (rows, width) = self.layout();
        let aspect = match self.projection {
            Some(projection) => aspect(projection.bounds(), false),
            None => aspect(self.bounds, self.geographic),
        };
        (
            2 / rows * (AXIS + width * self.times.len() as u32 + BAR),
            rows * (56 + (f64::from(width - 12) * aspect) as u32),
        )
    }

    fn draw<B: DrawingBackend>(&self, area: &Area<B>) -> Drawn<B> {
        let (rows, width) = self.layout();
        let edges: Vec<u32> = (1..=self.times.len() as u32)
            .map(|k| AXIS + k * width)
            .collect();
        for (layer, row) in area
            .split_evenly((rows as usize, 2 / rows as usize))
            .iter()
            .enumerate()
        {
            let panels = row.split_by_breakpoints(&edges, [0_u32; 0]);
            (0..self.times.len()).try_for_each(|step| self.panel(&panels[step], layer, step))?;
            self.colour_bar(&panels[self.times.len()], layer)?;
        }
        Ok(())
    }
}
