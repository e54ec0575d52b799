//! The mean F b: its terms, and a well-conditioned basis for estimating b.

use std::collections::BTreeMap;

use faer::prelude::*;
use serde::{Deserialize, Serialize};

use super::climate::Harmonic;
use crate::data::table::plain_name;
use crate::data::time::{DAY, Duration};
use crate::data::{Clock, Record, Role};
use crate::error::{Result, input, require};
use crate::formula::{Formula, varying};
use crate::linalg::dense;

const MOST_LEVELS: usize = 500;
const BY_STEP: &str = "factor(time)";

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Column {
    Intercept,
    /// One for this station. A station with no column of its own takes the mean
    /// of theirs.
    Station(u32),
    Cosine {
        period: f64,
    },
    Sine {
        period: f64,
    },
    Coordinate(usize),
    Time,
    Covariate(usize),
    /// One where this covariate has this level.
    Level(usize, u32),
    /// One for this step. A step with no readings takes the mean of those that have some.
    Step(i64),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Trend {
    columns: Vec<Column>,
    /// The variable that each column belongs to. Empty if there is only one.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    owners: Vec<u16>,
    pub names: Vec<String>,
    /// The columns that the terms read, and then the auxiliary ones.
    pub covariates: Vec<String>,
    /// Which of them is the offset.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    offset_column: Option<usize>,
    /// The steps that `factor(time)` was fitted to.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub steps: Vec<i64>,
    /// The precision of a prior on each coefficient on the basis, if the data
    /// alone would send some to infinity.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub ridge: Option<f64>,
    /// For each covariate that is a category, the levels that were fitted.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    levels: BTreeMap<String, Vec<u32>>,
    /// T by columns, such that F T is orthonormal over the data that were
    /// fitted.
    basis: Vec<f64>,
    /// The least-squares estimate of b, which the response is measured from.
    offset: Vec<f64>,
}

/// The period and the count of a term such as `annual`, `daily(3)` or
/// `harmonics(12h, 2)`.
fn harmonics(term: &str) -> Option<Result<(Duration, usize)>> {
    let (name, arguments) = term.split_once('(').map_or((term, ""), |(name, rest)| {
        (name.trim(), rest.trim_end_matches(')'))
    });
    let mut arguments = arguments
        .split(',')
        .map(str::trim)
        .filter(|argument| !argument.is_empty());
    let period = match name {
        "annual" => Some(Duration::YEAR),
        "daily" => Some(Duration::Seconds(DAY)),
        "harmonics" | "harmonic" => arguments
            .next()
            .map_or(Some(Duration::YEAR), Duration::parse),
        _ => return None,
    };
    let count = arguments
        .next()
        .map_or(Some(if name == "harmonic" { 1 } else { 2 }), |count| {
            count.parse().ok()
        });
    let parsed =
        period.zip(count.filter(|count| (1..=50).contains(count) && arguments.next().is_none()));
    Some(parsed.ok_or_else(|| {
        input!(
            "mean.terms has `{term}`: write annual(COUNT), daily(COUNT) or \
             harmonics(PERIOD, COUNT)"
        )
    }))
}

fn waves(
    term: &str,
    (period, count): (Duration, usize),
    clock: &Clock,
) -> Result<Vec<(String, Column)>> {
    let period = clock.measure(period)?;
    let stem = term.replace(' ', "");
    let pair = |k: usize| {
        let period = period / k as f64;
        [
            (format!("{stem}:cos{k}"), Column::Cosine { period }),
            (format!("{stem}:sin{k}"), Column::Sine { period }),
        ]
    };
    Ok((1..=count).flat_map(pair).collect())
}

impl Trend {
    /// The terms that name columns of the data.
    pub fn covariates_of(terms: &[String]) -> Vec<String> {
        let built_in = [
            "intercept",
            "station",
            "time",
            "x",
            "y",
            "lon",
            "lat",
            BY_STEP,
        ];
        let own = terms
            .iter()
            .filter(|term| !built_in.contains(&term.as_str()) && harmonics(term).is_none());
        let names =
            indexmap::IndexSet::<_>::from_iter(own.map(|term| varying(term).unwrap_or(term)));
        names.into_iter().map(String::from).collect()
    }

    /// Those, and the auxiliary columns.
    pub fn columns_read(formula: &Formula) -> Vec<String> {
        let auxiliary = formula
            .data
            .auxiliary()
            .into_iter()
            .map(|own| own.1.clone());
        Self::covariates_of(&formula.mean)
            .into_iter()
            .chain(auxiliary)
            .collect()
    }

    /// The least-squares fit of a response, from which any offset is taken first.
    pub fn new(formula: &Formula, record: &Record, response: &[f64]) -> Result<Self> {
        let memory = formula.solver.memory();
        let covariates = Self::columns_read(formula);
        let roles = formula.data.roles(covariates.len());
        // A coefficient that varies has an average, which is a term like any other.
        let terms = formula.mean.iter().filter_map(|term| match varying(term) {
            Some(name) if formula.mean.iter().any(|other| other == name) => None,
            name => Some(name.unwrap_or(term).to_owned()),
        });
        let terms = &Vec::from_iter(terms);
        let has = |name: &str| terms.iter().any(|term| term == name);
        let mut steps = Vec::new();
        let mut columns = Vec::new();
        let mut levels = BTreeMap::new();
        let has_constant = has("intercept") || has("station") || has(BY_STEP);
        for term in terms {
            let axis = record
                .frame
                .standard_names()
                .iter()
                .position(|name| name == term);
            let mut add = |column| columns.push((term.clone(), column));
            match (
                term.as_str(),
                axis,
                covariates.iter().position(|name| name == term),
                harmonics(term),
            ) {
                ("intercept", ..) if has("station") || has(BY_STEP) => (),
                (BY_STEP, ..) => {
                    let all = std::collections::BTreeSet::from_iter(
                        record.stamps.iter().map(|stamp| stamp.step),
                    );
                    steps = record.comm.distinct(all.into_iter().collect());
                    require!(
                        steps.len() <= MOST_LEVELS,
                        "the mean's term `{term}` would have {} levels, and the limit is \
                         {MOST_LEVELS}: use harmonics, or a longer time.step",
                        steps.len()
                    );
                    let column = |&step: &i64| {
                        (
                            format!("time:{}", record.clock.write(step)),
                            Column::Step(step),
                        )
                    };
                    columns.extend(steps[usize::from(has("station"))..].iter().map(column));
                }
                ("intercept", ..) => add(Column::Intercept),
                ("time", ..) => add(Column::Time),
                ("station", ..) => {
                    let stations = record.stations();
                    let own: std::collections::BTreeSet<u32> = record
                        .observed()
                        .into_iter()
                        .map(|place| stations[place])
                        .collect();
                    columns.extend(own.into_iter().map(|k| {
                        (
                            format!("station:{}", record.label(k as usize)),
                            Column::Station(k),
                        )
                    }));
                }
                (_, Some(axis), ..) => add(Column::Coordinate(axis)),
                (_, _, Some(k), _) if record.levels_of(k).is_empty() => add(Column::Covariate(k)),
                (_, _, Some(k), _) => {
                    let seen = record.comm.distinct(
                        record.covariates[k]
                            .iter()
                            .map(|&level| level as u32)
                            .collect(),
                    );
                    require!(
                        seen.len() <= MOST_LEVELS && 2 * seen.len() <= record.count(),
                        "the mean's term `{term}` is text, with {} different levels: write it as plain \
         numbers if it is a quantity, or pool its levels",
                        seen.len()
                    );
                    // The others are measured from the first level, if a constant stands for it.
                    let own = &seen[usize::from(has_constant || !levels.is_empty())..];
                    let name =
                        |level: u32| format!("{term}:{}", record.levels_of(k)[level as usize]);
                    columns.extend(
                        own.iter()
                            .map(|&level| (name(level), Column::Level(k, level))),
                    );
                    levels.insert(term.clone(), seen);
                }
                (.., Some(harmonics)) => columns.extend(waves(term, harmonics?, &record.clock)?),
                _ => {
                    return Err(input!(
                        "mean.terms has `{term}`, but the coordinates are {}",
                        record
                            .frame
                            .names
                            .clone()
                            .map(|name| plain_name(&name))
                            .join(" and ")
                    ));
                }
            }
        }
        let mut owners = Vec::new();
        if !record.variables.is_empty() {
            for (name, column) in std::mem::take(&mut columns) {
                for (variable, label) in (0..).zip(&record.variables) {
                    columns.push(match column {
                        Column::Station(k) if record.places[k as usize].variable != variable => {
                            continue;
                        }
                        Column::Station(_) => (name.clone(), column.clone()),
                        _ => (format!("{name}:{label}"), column.clone()),
                    });
                    owners.push(variable);
                }
            }
        }
        let rows = record.count();
        let count = columns.len();
        require!(
            count < rows || count == 0,
            "the mean has {count} coefficients, and there are only {rows} \
             observations: remove terms from mean.terms"
        );
        memory.check(
            48.0 * (response.len() * count) as f64,
            &format!("a mean with {count} coefficients"),
            "remove terms from mean.terms",
        )?;
        let (names, columns) = columns.into_iter().unzip();
        let mut trend = Self {
            columns,
            owners,
            names,
            levels,
            offset_column: roles.iter().position(|&role| role == Some(Role::Offset)),
            steps,
            ridge: None,
            covariates,
            basis: Vec::new(),
            offset: Vec::new(),
        };
        let mut response = std::borrow::Cow::Borrowed(response);
        if let Some(k) = trend.offset_column {
            response
                .to_mut()
                .iter_mut()
                .zip(&record.covariates[k])
                .for_each(|(y, offset)| *y -= offset);
        }
        trend.orthonormalise(record, &response)?;
        Ok(trend)
    }

    /// Gram-Schmidt, twice over, which also finds a term that the others
    /// explain.
    fn orthonormalise(&mut self, record: &Record, response: &[f64]) -> Result<()> {
        let mut design = self.design(record, 0..record.stamps.len());
        let count = self.count();
        let comm = record.comm;
        let mut basis = Mat::<f64>::identity(count, count);
        for k in 0..count {
            let (done, rest) = design.split_at_col_mut(k);
            let (known, unknown) = basis.split_at_col_mut(k);
            let mut column = rest.subcols_mut(0, 1);
            let mut weights = unknown.subcols_mut(0, 1);
            let waves = matches!(self.columns[k], Column::Sine { .. } | Column::Cosine { .. });
            let before = comm.norm(if waves {
                (response.len() as f64).sqrt()
            } else {
                column.norm_l2()
            });
            for _ in 0..2 {
                let overlap = comm.total(dense::product(done.rb().transpose(), column.rb()));
                dense::add_product(column.rb_mut(), -1.0, done.rb(), overlap.as_ref());
                dense::add_product(weights.rb_mut(), -1.0, known.rb(), overlap.as_ref());
            }
            let after = comm.norm(column.norm_l2());
            require!(
                after > 1e-8 * before,
                "the mean's terms are collinear: `{}` is zero, or a \
                 combination of those before it ({}). Remove one from \
                 mean.terms",
                self.names[k],
                self.names[k.saturating_sub(8)..k].join(", ")
            );
            column *= Scale(after.recip());
            weights *= Scale(after.recip());
        }
        let offset = dense::product(
            basis.as_ref(),
            comm.total(dense::product(design.transpose(), dense::column(response)))
                .as_ref(),
        );
        self.offset = offset.col_as_slice(0).to_vec();
        self.basis = (0..count)
            .flat_map(|k| basis.col_as_slice(k).to_vec())
            .collect();
        Ok(())
    }

    /// Refuses a row whose level of some category has no coefficient.
    pub fn check_levels(&self, record: &Record) -> Result<()> {
        for (k, name) in self.covariates.iter().enumerate() {
            let Some(seen) = self.levels.get(name) else {
                continue;
            };
            let mut levels = record.covariates[k].iter().map(|&level| level as u32);
            let unseen = record
                .comm
                .first(levels.find(|level| seen.binary_search(level).is_err()));
            if let Some(level) = unseen {
                return Err(input!(
                    "`{name}` has the level `{}`, which the fit did not see: fit to rows that \
                 have it, or pool it with another",
                    record.levels_of(k)[level as usize]
                ));
            }
        }
        Ok(())
    }

    /// Refuses a reading at a step that `factor(time)` has no coefficient for.
    pub fn check_steps(&self, record: &Record) -> Result<()> {
        let unseen = record
            .stamps
            .iter()
            .map(|stamp| stamp.step)
            .find(|&step| !self.knows(step));
        match record.comm.first(unseen) {
            Some(step) => Err(input!(
                "`{BY_STEP}` has no coefficient for the time {}: fit again with its readings, \
                 or take that term out of mean.terms",
                record.clock.write(step)
            )),
            None => Ok(()),
        }
    }

    /// Whether the mean at a step needs no coefficient that the fit lacked.
    pub fn knows(&self, step: i64) -> bool {
        self.steps.is_empty() || self.steps.binary_search(&step).is_ok()
    }

    /// The variance of the mean at any other step, as one more draw from among the levels.
    pub fn between_steps(&self, coefficients: &[f64]) -> f64 {
        let own = self
            .columns
            .iter()
            .zip(coefficients)
            .filter(|pair| matches!(pair.0, Column::Step(_)));
        let levels = own.map(|pair| *pair.1).chain(std::iter::repeat(0.0));
        crate::linalg::sample_variance(levels.take(self.steps.len()))
    }

    pub fn count(&self) -> usize {
        self.columns.len()
    }

    pub fn longest_period(&self) -> Option<f64> {
        self.columns
            .iter()
            .filter_map(|column| {
                if let Column::Cosine { period } = column {
                    Some(*period)
                } else {
                    None
                }
            })
            .reduce(f64::max)
    }

    /// The stations that have a mean of their own, each with its column.
    pub fn stations(&self) -> std::collections::HashMap<u32, usize> {
        let own = |(k, column): (usize, &Column)| {
            if let Column::Station(station) = column {
                Some((*station, k))
            } else {
                None
            }
        };
        self.columns.iter().enumerate().filter_map(own).collect()
    }

    /// The variable that a column belongs to.
    pub fn owner(&self, column: usize) -> usize {
        self.owners
            .get(column)
            .map_or(0, |&variable| variable.into())
    }

    /// F.
    fn design(&self, record: &Record, rows: std::ops::Range<usize>) -> Mat<f64> {
        let own = self.stations();
        let stations = if own.is_empty() {
            Vec::new()
        } else {
            record.stations()
        };
        let known: Vec<bool> = stations
            .iter()
            .map(|station| own.contains_key(station))
            .collect();
        let mut counts = vec![0.0_f64; record.variables.len().max(1)];
        own.values()
            .for_each(|&column| counts[self.owner(column)] += 1.0);
        Mat::from_fn(rows.len(), self.count(), |within, k| {
            let row = rows.start + within;
            let place = record.stamps[row].site as usize;
            let time = || record.elapsed(&record.stamps[row]);
            match self.columns[k] {
                _ if self.owner(k) != record.variable(row) => 0.0,
                Column::Intercept => 1.0,
                Column::Station(station) if known[place] => f64::from(stations[place] == station),
                Column::Station(_) => counts[self.owner(k)].recip(),
                Column::Cosine { period } => Harmonic::Cosine(period).at(time()),
                Column::Sine { period } => Harmonic::Sine(period).at(time()),
                Column::Coordinate(axis) => {
                    record.frame.unwrapped(record.places[place].position)[axis]
                }
                Column::Time => time(),
                Column::Step(step) => match record.stamps[row].step {
                    own if self.knows(own) => f64::from(own == step),
                    _ => (self.steps.len() as f64).recip(),
                },
                Column::Covariate(k) => record.covariates[k][row],
                Column::Level(k, level) => f64::from(record.covariates[k][row] == f64::from(level)),
            }
        })
    }

    pub fn basis(&self) -> MatRef<'_, f64> {
        MatRef::from_column_major_slice(&self.basis, self.count(), self.count())
    }

    /// F T, and then the response less the offset and the least-squares fit.
    /// Targets take a response of zero.
    pub fn columns(&self, record: &Record, response: impl Fn(usize) -> f64) -> Mat<f64> {
        /// F is made for so many rows at a time.
        const BLOCK: usize = 1 << 20;
        let (rows, count) = (record.stamps.len(), self.count());
        let mut columns = Mat::from_fn(rows, count + 1, |row, k| {
            let offset = || {
                self.offset_column
                    .map_or(0.0, |k| record.covariates[k][row])
            };
            if k == count {
                response(row) - offset()
            } else {
                0.0
            }
        });
        for first in (0..rows).step_by(BLOCK) {
            let design = self.design(record, first..rows.min(first + BLOCK));
            let (on_basis, residual) = columns
                .subrows_mut(first, design.nrows())
                .split_at_col_mut(count);
            dense::multiply(on_basis, design.as_ref(), self.basis());
            dense::add_product(residual, -1.0, design.as_ref(), dense::column(&self.offset));
        }
        columns
    }

    /// b, from coefficients on the basis.
    pub fn coefficients(&self, on_basis: MatRef<'_, f64>) -> Vec<f64> {
        (dense::product(self.basis(), on_basis) + dense::column(&self.offset))
            .col_as_slice(0)
            .to_vec()
    }
}
