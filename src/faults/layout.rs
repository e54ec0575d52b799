//! A record's rows as a series for each station, and back.

use std::sync::Arc;

use super::network::{Finding, Sensors, StationSeries, median};
use super::{Evidence, Kind, Verdict};
use crate::data::{Panel, Record, Stamp, Stretch};
use crate::mesh::Point;

const MOST_STATIONS: usize = 1500;
/// A network fills at least one in this many of its cells.
const SPARSEST: usize = 8;
/// Longer gaps are closed up.
const LONGEST_GAP: usize = 24;
/// New readings are judged by this many of the steps before them.
const MEMORY: i64 = 2000;

pub struct Layout {
    stations: Vec<u32>,
    points: Vec<Point>,
    /// For each place, which of the stations it is.
    numbers: Vec<Option<usize>>,
    stretches: Vec<Stretch>,
    /// The steps before each stretch.
    starts: Vec<usize>,
}

/// A reading without its last bits, which a division and a product may change.
fn rounded(reading: f64) -> f64 {
    f64::from_bits((reading.to_bits() + 0x800) & !0xfff)
}

impl Layout {
    /// Whether a record has one variable at fixed stations.
    pub fn suits(record: &Record) -> bool {
        if record.variables.len() > 1 || !record.place_comm.is_alone() {
            return false;
        }
        let places = record.observed().len();
        let runs = record.runs(LONGEST_GAP);
        let steps = Stretch::end_to_end(&runs).last().map_or(0, |run| run.end);
        // A station that keeps its name as it moves has many places.
        (1..=MOST_STATIONS).contains(&places)
            && places < 2 * record.observed_stations().len()
            && steps > 2
            && places * steps <= SPARSEST * record.count()
            && 2 * places < record.count()
    }

    /// The layout that covers these stamps, which are at a record's places.
    pub fn new(places: &Record, stamps: &[Stamp]) -> Self {
        let of_place = places.stations();
        let mut is_read = vec![false; of_place.len()];
        stamps
            .iter()
            .for_each(|stamp| is_read[stamp.site as usize] = true);
        let mut stations = Vec::from_iter(
            (0..is_read.len())
                .filter(|&place| is_read[place])
                .map(|place| of_place[place]),
        );
        stations.sort_unstable();
        stations.dedup();
        let points = places.points();
        let stretches = Stretch::covering(stamps, LONGEST_GAP);
        Self {
            points: stations
                .iter()
                .map(|&station| points[station as usize])
                .collect(),
            numbers: places.among(&stations),
            starts: Stretch::end_to_end(&stretches)
                .iter()
                .map(|run| run.start)
                .collect(),
            stations,
            stretches,
        }
    }

    /// That of a record, and of the recent ones among some earlier stamps.
    pub fn after(record: &Record, earlier: &[Stamp]) -> Self {
        let last = earlier[earlier.len() - 1];
        let is_recent =
            |stamp: &&Stamp| stamp.replicate < last.replicate || stamp.step > last.step - MEMORY;
        let mut stamps = Vec::from_iter(
            earlier
                .iter()
                .filter(is_recent)
                .chain(&record.stamps)
                .copied(),
        );
        stamps.sort_unstable();
        Self::new(record, &stamps)
    }

    /// A stamp's station, and its step if that is covered.
    pub fn cell(&self, stamp: &Stamp) -> Option<(usize, Option<usize>)> {
        let step = Stretch::holding(&self.stretches, stamp)
            .map(|k| self.starts[k] + (stamp.step - self.stretches[k].steps.start) as usize);
        Some((self.numbers[stamp.site as usize]?, step))
    }

    /// The readings of some records that have these values. A later record
    /// fills the gaps of those before.
    pub fn sensors(&self, records: &[(&Record, &[f64])]) -> Sensors {
        let (readings, values) = rayon::join(
            || {
                self.series(records, |reading, value| {
                    if value.is_nan() {
                        value
                    } else {
                        rounded(reading)
                    }
                })
            },
            || self.series(records, |_, value| value),
        );
        Sensors {
            points: self.points.clone(),
            readings,
            values,
        }
    }

    /// A function of each row's reading and value, as a series for each station.
    fn series(
        &self,
        records: &[(&Record, &[f64])],
        of_row: impl Fn(f64, f64) -> f64,
    ) -> StationSeries {
        let steps = self
            .stretches
            .iter()
            .map(|own| own.steps.clone().count())
            .sum();
        let blank = |_| std::iter::repeat_n(f64::NAN, steps).collect();
        let mut table: StationSeries = self.stations.iter().map(blank).collect();
        let mut series = Vec::from_iter(table.iter_mut().map(Arc::make_mut));
        for &(record, values) in records {
            let value = |row: usize| of_row(record.values[row], values[row]);
            Panel::visit(
                record,
                value,
                &self.stations,
                &self.stretches,
                |step, station, mean| {
                    series[station][step] = mean;
                },
            );
        }
        table
    }

    /// For each place, its station's number among some, or else their median.
    pub fn by_place(&self, of_station: &[f64]) -> Vec<f64> {
        let usual = median(of_station.iter().copied());
        let own = |number: &Option<usize>| number.map(|k| of_station[k]).filter(|x| !x.is_nan());
        self.numbers
            .iter()
            .map(|number| own(number).unwrap_or(usual))
            .collect()
    }

    /// The verdict on each row that has a value and that some finding covers.
    pub fn verdicts(&self, evidence: &Evidence, findings: &[Finding]) -> Vec<(usize, Verdict)> {
        let mut cells = foldhash::HashMap::default();
        // The first finding stands, unless it is slight.
        let mut ordered = Vec::from_iter(findings);
        ordered.sort_by_key(|finding| finding.is_slight);
        for finding in ordered {
            for step in finding.steps.clone() {
                cells
                    .entry((finding.station, Some(step)))
                    .or_insert(finding);
            }
        }
        let record = evidence.record;
        let verdict = |row: usize| {
            let finding = cells.get(&self.cell(&record.stamps[row])?)?;
            let verdict = Verdict {
                kind: finding.kind.read_as(record.values[row]),
                is_slight: finding.is_slight,
            };
            Some((row, verdict))
        };
        let mut has_finding = vec![false; self.stations.len()];
        findings
            .iter()
            .for_each(|finding| has_finding[finding.station] = true);
        let may_be_covered = |&row: &usize| {
            let station = self.numbers[record.stamps[row].site as usize];
            station.is_some_and(|k| has_finding[k]) && !evidence.values[row].is_nan()
        };
        (0..record.stamps.len())
            .filter(may_be_covered)
            .filter_map(verdict)
            .collect()
    }

    /// The findings that some verdicts came from. Those before the layout's
    /// steps have none.
    pub fn findings(&self, evidence: &Evidence) -> Vec<Finding> {
        let mut by_station = vec![Vec::<Finding>::new(); self.stations.len()];
        for (row, verdict) in evidence
            .verdicts
            .iter()
            .filter(|own| !own.1.is_slight && own.1.kind != Kind::Outage)
        {
            let Some((station, step)) = self.cell(&evidence.record.stamps[*row]) else {
                continue;
            };
            let steps = step.map_or(0..0, |step| step..step + 1);
            let kind = verdict.kind.read_as(rounded(evidence.record.values[*row]));
            match by_station[station].last_mut() {
                Some(last) if last.kind == kind && last.steps.end >= steps.start => {
                    last.steps.end = steps.end
                }
                _ => by_station[station].push(Finding::new(station, steps, kind)),
            }
        }
        by_station.concat()
    }
}
