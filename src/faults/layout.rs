//! A record's rows as a series for each station, and back.

use super::network::{Finding, Sensors};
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
        let mut stations = Vec::from_iter(stamps.iter().map(|stamp| of_place[stamp.site as usize]));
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
        let table = |of_row: &dyn Fn(&Record, &[f64], usize) -> f64| {
            let mut table = Vec::new();
            for &(record, values) in records {
                let column =
                    Vec::from_iter((0..values.len()).map(|row| of_row(record, values, row)));
                let panel = Panel::new(record, &column, &self.stations, &self.stretches);
                table.resize(panel.width, vec![f64::NAN; panel.steps()]);
                let cells = (0..panel.steps())
                    .flat_map(|step| panel.at(step).map(move |cell| (step, cell)));
                cells.for_each(|(step, (station, value))| table[station][step] = value);
            }
            table
        };
        Sensors {
            points: self.points.clone(),
            readings: table(&|record, values, row| match values[row].is_nan() {
                true => f64::NAN,
                false => rounded(record.values[row]),
            }),
            values: table(&|_, values, row| values[row]),
        }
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
        let rows = (0..record.stamps.len())
            .filter(|&row| !cells.is_empty() && !evidence.values[row].is_nan());
        rows.filter_map(verdict).collect()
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
