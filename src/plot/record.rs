//! A picture of a record: when each station reported, and what the suspect ones
//! read beside the rest.

use std::path::Path;

use super::Picture;
use super::axes::TimeAxis;
use super::sheet::{DARK, Mark, Panel, Sheet};
use crate::error::Result;
use crate::faults::Evidence;
use crate::inspection::Check;
use crate::linalg::quantile;
use crate::mesh::Point;

/// The colours of sound and of suspect readings.
const SOUND: usize = 0;
const SUSPECT: usize = 1;
/// The most stations with a panel of their own, and with a row in the first.
const MOST_PANELS: usize = 5;
const MOST_ROWS: usize = 60;
const MOST_NAMES: usize = 16;
/// A longer series is thinned.
const MOST_POINTS: usize = 1500;

fn thinned(points: Vec<Point>) -> impl Iterator<Item = Point> {
    let stride = (points.len() / MOST_POINTS) | 1;
    points.into_iter().step_by(stride)
}

/// A check's readings, with the steps of all its replicates on one axis.
struct Readings<'a> {
    check: &'a Check,
    positions: Vec<f64>,
    is_suspect: Vec<bool>,
}

impl<'a> Readings<'a> {
    fn new(check: &'a Check) -> Self {
        let record = &check.intake.record;
        let mut positions: Vec<f64> = Vec::new();
        for replicate in record.stamps.chunk_by(|a, b| a.replicate == b.replicate) {
            let start = positions.last().map_or(0.0, |last| last + 1.0);
            positions.extend(
                replicate
                    .iter()
                    .map(|stamp| start + (stamp.step - replicate[0].step) as f64),
            );
        }
        let mut is_suspect = vec![false; positions.len()];
        check
            .intake
            .verdicts
            .iter()
            .for_each(|&(row, _)| is_suspect[row] = true);
        Self {
            check,
            positions,
            is_suspect,
        }
    }

    /// Replicates follow one another, so their steps have no dates.
    fn panel(&self, title: &str) -> Panel {
        let record = &self.check.intake.record;
        match record.replicates.len() {
            0 | 1 => Panel::through_time(title, &TimeAxis::new(record, record.stamps[0].step), ""),
            _ => Panel::new(title, ["steps", ""]),
        }
    }

    /// A statistic of the sound readings of each step.
    fn by_step(&self, statistic: impl Fn(Vec<f64>) -> f64) -> impl Iterator<Item = Point> {
        let rows = Vec::from_iter((0..self.positions.len()).filter(|&row| !self.is_suspect[row]));
        let values = &self.check.intake.record.values;
        let point = |rows: &[usize]| {
            [
                self.positions[rows[0]],
                statistic(rows.iter().map(|&row| values[row]).collect()),
            ]
        };
        thinned(
            rows.chunk_by(|&a, &b| self.positions[a] == self.positions[b])
                .map(point)
                .collect(),
        )
    }

    fn suspects(
        &self,
        rows: &[usize],
        height: impl Fn(usize) -> f64,
    ) -> impl Iterator<Item = Point> {
        let rows = rows.iter().filter(|&&row| self.is_suspect[row]);
        thinned(
            rows.map(|&row| [self.positions[row], height(row)])
                .collect(),
        )
    }

    /// A line for each station, broken at its gaps.
    fn reports(&self, stations: &[(String, Vec<usize>)]) -> Panel {
        let mut panel = self.panel("Readings of each station");
        // A gap narrower than a pixel is not drawn.
        let least = (self.positions[self.positions.len() - 1] / 400.0).max(1.0);
        for (k, (_, rows)) in stations.iter().enumerate() {
            for run in rows.chunk_by(|&a, &b| self.positions[b] - self.positions[a] <= least) {
                let ends = [(run[0], -0.5), (run[run.len() - 1], 0.5)];
                panel.add(
                    Mark::Line,
                    SOUND,
                    ends.map(|(row, side)| [self.positions[row] + side, k as f64]),
                );
            }
            panel.add(Mark::Dots, SUSPECT, self.suspects(rows, |_| k as f64));
        }
        if stations.len() <= MOST_NAMES {
            panel.rows = stations.iter().map(|station| station.0.clone()).collect();
        }
        panel
    }

    fn counts(&self) -> Panel {
        let mut panel = self.panel("Sound readings at each step");
        panel.add(
            Mark::Dots,
            SOUND,
            self.by_step(|values| values.len() as f64),
        );
        panel
    }

    /// The median of all, with some rows. A suspect one far off the scale is
    /// drawn at its edge.
    fn beside_the_rest(&self, title: &str, rows: &[usize], is_series: bool) -> Panel {
        let values = &self.check.intake.record.values;
        let sound = (0..values.len())
            .filter(|&row| !self.is_suspect[row])
            .map(|row| values[row]);
        let [low, high] = sound.fold([f64::MAX, f64::MIN], |[low, high], value| {
            [low.min(value), high.max(value)]
        });
        let shown = |row: usize| values[row].min(2.0 * high - low).max(2.0 * low - high);
        let mut panel = self.panel(title);
        if is_series {
            panel.add(
                Mark::Thin,
                SOUND,
                thinned(
                    rows.iter()
                        .map(|&row| [self.positions[row], shown(row)])
                        .collect(),
                ),
            );
        }
        panel
            .add(
                Mark::Thin,
                DARK,
                self.by_step(|values| quantile(values, 0.5)),
            )
            .label("median of all");
        if rows.iter().any(|&row| self.is_suspect[row]) {
            panel
                .add(Mark::Dots, SUSPECT, self.suspects(rows, shown))
                .label("suspect");
        }
        panel
    }
}

impl Check {
    /// Draws when each station reported, and the suspect readings beside the
    /// rest, as PNG or SVG by the name's ending.
    ///
    /// ```
    /// # use driftfield::{Config, Data, Table};
    /// # let stations = Table::read("examples/data/irish_stations.csv")?;
    /// # let data = Data::read("examples/data/irish_wind.csv")?;
    /// # let data = data.with_stations(stations);
    /// let path = std::env::temp_dir().join("driftfield-doc-check.png");
    /// driftfield::check(&data, &Config::default())?.plot(&path)?;
    /// assert!(path.exists());
    /// # Ok::<(), driftfield::Error>(())
    /// ```
    pub fn plot(&self, path: impl AsRef<Path>) -> Result<()> {
        self.sheet().save(path.as_ref())
    }

    pub(super) fn sheet(&self) -> Sheet {
        let record = &self.intake.record;
        let readings = Readings::new(self);
        let mut stations = Vec::new();
        if Evidence::is_network(record) {
            let places = record
                .by_place()
                .into_iter()
                .enumerate()
                .filter(|own| !own.1.is_empty());
            stations.extend(places.map(|(place, rows)| (record.label(place), rows)));
        }
        let mut panels = vec![match stations.len() {
            1..=MOST_ROWS => readings.reports(&stations),
            _ => readings.counts(),
        }];
        let suspects =
            |rows: &[usize]| rows.iter().filter(|&&row| readings.is_suspect[row]).count();
        stations.retain(|(name, _)| self.faulty_sensors.contains(name));
        stations.sort_by_key(|(_, rows)| std::cmp::Reverse(suspects(rows)));
        let worst = stations.iter().take(MOST_PANELS);
        panels.extend(worst.map(|(name, rows)| readings.beside_the_rest(name, rows, true)));
        if panels.len() == 1 {
            panels.push(readings.beside_the_rest(
                "Values",
                &Vec::from_iter(0..record.stamps.len()),
                false,
            ));
        }
        Sheet {
            panels,
            size: (440, 340),
        }
    }
}
