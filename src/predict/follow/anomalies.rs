//! The readings that the filter learns from, block by block.

use std::ops::Range;

use super::block::Block;
use crate::data::Record;
use crate::error::Result;
use crate::linalg::moments;
use crate::mesh::geometry::distance;
use crate::model::{Model, Newcomer, Sample};

/// A block is watched at this many stations. The cost is their cube, and they hold enough readings.
const WATCHED_STATIONS: usize = 40;
const GOLDEN_RATIO: f64 = 1.618_033_988_749_895;
/// A newcomer's level is settled by this many readings, to about a tenth of its anomalies' spread.
const SETTLED: f64 = 250.0;

/// A sample's anomalies, from some step on.
pub struct Anomalies {
    pub record: Record,
    values: Vec<f64>,
    scales: Vec<f64>,
    /// The station of each place.
    stations: Vec<u32>,
    /// The stations that have a correction.
    known: Vec<u32>,
}

impl Anomalies {
    pub fn new(model: &Model, known: &[u32], recent: Sample) -> Result<Self> {
        Ok(Self {
            known: known.to_vec(),
            values: model.anomalies(&recent.with_newcomers(&[]))?,
            scales: recent.scales(&recent.record),
            stations: recent.record.stations(),
            record: recent.record,
        })
    }

    /// The known stations that are watched in the block with this number, in order.
    ///
    /// Half are the nearest to a centre, and half are spread over the rest. Each block has another
    /// centre, as a stochastic gradient has another batch. With fixed stations, an estimate would
    /// learn what is peculiar to those, and win there while it lost in the network.
    pub fn watched(&self, steps: Range<i64>, number: i64) -> Vec<u32> {
        let known = &self.known;
        if known.len() <= WATCHED_STATIONS {
            return known.to_vec();
        }
        let mut counts = vec![0; known.len()];
        for (_, station, _) in self.during(steps) {
            known
                .binary_search(&station)
                .iter()
                .for_each(|&k| counts[k] += 1);
        }
        // Gaps cost the cube of their number, so the stations that missed least come first.
        let mut fullest = counts.clone();
        let enough = *fullest
            .select_nth_unstable(known.len() - WATCHED_STATIONS)
            .1;
        let point = |station: u32| {
            let position = self.record.places[station as usize].position;
            self.record.frame.project(position)
        };
        let full = known.iter().zip(counts).filter(|own| own.1 >= enough);
        let mut candidates = Vec::from_iter(full.map(|(&station, _)| (point(station), station)));
        candidates.sort_by(|a, b| a.0[0].total_cmp(&b.0[0]).then(a.0[1].total_cmp(&b.0[1])));
        // Multiples of the golden ratio fill the unit interval evenly.
        let phase = (number as f64 * GOLDEN_RATIO).rem_euclid(1.0);
        let centre = candidates[(phase * candidates.len() as f64) as usize].0;
        candidates.sort_by_cached_key(|own| (distance(own.0, centre) as f32).to_bits());
        let (near, far) = candidates.split_at(WATCHED_STATIONS / 2);
        let stride = far.len() as f64 / near.len() as f64;
        let spread = (0..near.len()).map(|k| &far[((k as f64 + phase) * stride) as usize]);
        let mut watched = Vec::from_iter(near.iter().chain(spread).map(|own| own.1));
        watched.sort_unstable();
        watched
    }

    /// The row, the station and the anomaly of each trusted reading in some steps.
    fn during(&self, steps: Range<i64>) -> impl Iterator<Item = (usize, u32, f64)> + Clone {
        let rows = self
            .record
            .during(0, steps)
            .filter(|&row| !self.values[row].is_nan());
        rows.map(|row| {
            (
                row,
                self.stations[self.record.stamps[row].site as usize],
                self.values[row],
            )
        })
    }

    /// Some steps at some stations, which are given the `lags` steps before them.
    pub fn block(&self, steps: Range<i64>, lags: usize, stations: &[u32]) -> Option<Block> {
        let steps = steps.start - lags as i64..steps.end;
        let reading = |(row, station, value): (usize, u32, f64)| {
            let stamp = self.record.stamps[row];
            let site = self.record.site(stamp.site as usize, Some(station));
            (((stamp.step - steps.start) as usize, site), value)
        };
        let kept = self
            .during(steps.clone())
            .filter(|own| stations.binary_search(&own.1).is_ok());
        Block::new(steps.clone().count(), lags, kept.map(reading).unzip())
    }

    /// Adds to each newcomer how far it lies from the known stations' mean, at some steps.
    pub fn welcome(&self, steps: Range<i64>, newcomers: &mut Vec<Newcomer>) {
        let is_known = |own: &(usize, u32, f64)| self.known.binary_search(&own.1).is_ok();
        for step in steps {
            let readings = self.during(step..step + 1);
            let mean = moments(readings.clone().filter(is_known).map(|own| own.2)).0;
            for (row, station, value) in readings.filter(|own| !is_known(own) && mean.is_finite()) {
                let k = newcomers.partition_point(|own| own.station < station);
                if newcomers.get(k).is_none_or(|own| own.station != station) {
                    newcomers.insert(
                        k,
                        Newcomer {
                            station,
                            ..Newcomer::default()
                        },
                    );
                }
                if newcomers[k].count < SETTLED {
                    newcomers[k].departures += self.scales[row] * (value - mean);
                    newcomers[k].count += 1.0;
                }
            }
        }
    }
}
