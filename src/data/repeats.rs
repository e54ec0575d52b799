//! Rows that repeat a place and a time: copies, from exports that overlap, or
//! measurements in their own right.
//!
//! Two measurements may agree by chance. Copies agree many times in a row.

use serde::{Deserialize, Serialize};

use super::{Options, Record, Stamp};

/// The value of `data.repeats`.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Repeats {
    Auto,
    Keep,
}

/// If this share of at least this many repeats agree, all that agree are copies.
const NEARLY_ALL: f64 = 0.9;
const FEWEST: usize = 4;
/// The chance of taking some run of true repeats for copies.
const CHANCE: f64 = 1e-3;

/// A row at a stamp that an earlier row has.
#[derive(Clone, Copy, Serialize, Deserialize)]
struct Repeat {
    agrees: bool,
    value: f64,
}

/// Whether each repeat is a copy.
fn copies(repeats: &[Repeat]) -> Vec<bool> {
    // Dry gauges agree all the time, so a value that the last repeat had tells nothing.
    let tells = |k: usize| k == 0 || !repeats[k].agrees || repeats[k].value != repeats[k - 1].value;
    let telling = Vec::from_iter(
        (0..repeats.len())
            .filter(|&k| tells(k))
            .map(|k| repeats[k].agrees),
    );
    let agreeing = telling.iter().filter(|&&agrees| agrees).count();
    let mut shortest = 0.0;
    if agreeing < FEWEST || (agreeing as f64) < NEARLY_ALL * telling.len() as f64 {
        // A block of copies does not alter how often a repeat agrees just after
        // one that did not.
        let after = Vec::from_iter(
            telling
                .windows(2)
                .filter(|pair| !pair[0])
                .map(|pair| pair[1]),
        );
        let rate =
            (after.iter().filter(|&&agrees| agrees).count() + 1) as f64 / (after.len() + 2) as f64;
        shortest = ((CHANCE / telling.len() as f64).ln() / rate.ln()).max(FEWEST as f64);
    }
    let numbers = Vec::from_iter(0..repeats.len());
    let of_run = |run: &[usize]| {
        let length = run.iter().filter(|&&k| tells(k)).count();
        vec![repeats[run[0]].agrees && length as f64 >= shortest; run.len()]
    };
    numbers
        .chunk_by(|&a, &b| repeats[a].agrees == repeats[b].agrees)
        .flat_map(of_run)
        .collect()
}

impl Record {
    /// Whether a row has the numbers of a row of another record.
    pub fn agrees(&self, row: usize, other: &Self, with: usize) -> bool {
        let own = self
            .covariates
            .iter()
            .chain(&self.variances)
            .chain([&self.values]);
        let others = other
            .covariates
            .iter()
            .chain(&other.variances)
            .chain([&other.values]);
        own.zip(others)
            .all(|(a, b)| (a[row] - b[with]).abs() <= 1e-13 * a[row].abs())
    }

    /// The record without its copies, and averaged over each step if its clock
    /// asks for that and it `may_average`. Notes say what was done to the rows of `source`.
    pub fn merged(
        mut self,
        options: &Options,
        may_average: bool,
        source: &str,
        notes: &mut Vec<String>,
    ) -> Self {
        let read = self.count();
        let distinct = self.comm.count(self.stamps.chunk_by(|a, b| a == b).count());
        if read == distinct {
            return self;
        }
        if self.clock.averages && may_average {
            notes.push(format!(
                "{source}: {read} readings were averaged into {distinct} by time.step"
            ));
            self.average();
            return self;
        }
        if options.repeats != Some(Repeats::Keep) {
            self = self.without_copies();
        }
        let kept = self.count();
        notes.extend((kept < read).then(|| {
            format!(
                "{source}: {} rows are copies of others, as when exports overlap, and \
         count once: data.repeats=keep counts them all",
                read - kept
            )
        }));
        notes.extend((kept > distinct).then(|| {
            format!(
                "{source}: {} readings repeat a place and a time, and count as \
         separate measurements",
                kept - distinct
            )
        }));
        self
    }

    /// Replaces the rows that share a stamp by their mean, and a category by its
    /// first level.
    fn average(&mut self) {
        let sizes = Vec::from_iter(self.stamps.chunk_by(|a, b| a == b).map(<[Stamp]>::len));
        let reduce = |column: &[f64], statistic: fn(&[f64]) -> f64| {
            let mut rest = column;
            let groups = sizes.iter().filter_map(|&size| rest.split_off(..size));
            Vec::from_iter(groups.map(statistic))
        };
        let mean = |group: &[f64]| group.iter().sum::<f64>() / group.len() as f64;
        self.values = reduce(&self.values, mean);
        for k in 0..self.covariates.len() {
            let is_quantity = self.levels_of(k).is_empty();
            self.covariates[k] = reduce(
                &self.covariates[k],
                if is_quantity { mean } else { |group| group[0] },
            );
        }
        if let Some(variances) = &mut self.variances {
            *variances = reduce(variances, |group| {
                group.iter().sum::<f64>() / (group.len() as f64).powi(2)
            });
        }
        self.stamps.dedup();
    }

    fn without_copies(self) -> Self {
        let rows = Vec::from_iter(
            (1..self.stamps.len()).filter(|&row| self.stamps[row] == self.stamps[row - 1]),
        );
        let repeat = |&row: &usize| {
            let mut before = (0..row)
                .rev()
                .take_while(|&other| self.stamps[other] == self.stamps[row]);
            Repeat {
                agrees: before.any(|other| self.agrees(row, &self, other)),
                value: self.values[row],
            }
        };
        let copies = copies(&self.comm.concat(rows.iter().map(repeat).collect()));
        let own = &copies[self.comm.span(rows.len())];
        if !own.contains(&true) {
            return self;
        }
        self.filter(|row| !rows.binary_search(&row).is_ok_and(|k| own[k]))
    }
}
