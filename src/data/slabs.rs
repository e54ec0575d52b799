//! A record whose rows are divided among ranks: moving them, and writing them as one.
//!
//! Each rank holds the rows of some consecutive steps, and the ranks are in order of time. The places, the
//! plane and the clock are the same on all.

use serde::{Serialize, Serializer};

use super::{Clock, Frame, Place, Record, Stamp, Stretch};
use crate::team::{Message, Team};

/// The stamps, values, covariates and variances of some rows.
type Columns = (Vec<Stamp>, Vec<f64>, Vec<Vec<f64>>, Option<Vec<f64>>);

impl Record {
    fn with_rows(&self, parts: Vec<Columns>, team: Team) -> Self {
        let mut record = Self { team, ..self.blank() };
        for (stamps, values, covariates, variances) in parts {
            record.stamps.extend(stamps);
            record.values.extend(values);
            record.covariates.iter_mut().zip(covariates).for_each(|(to, from)| to.extend(from));
            record.variances.iter_mut().zip(variances).for_each(|(to, from)| to.extend(from));
        }
        record.sorted()
    }

    pub(super) fn columns(&self, rows: impl Iterator<Item = usize> + Clone) -> Columns {
        let pick = |column: &Vec<f64>| rows.clone().map(|row| column[row]).collect();
        (
            rows.clone().map(|row| self.stamps[row]).collect(),
            pick(&self.values),
            self.covariates.iter().map(pick).collect(),
            self.variances.as_ref().map(pick),
        )
    }

    /// The record with each rank holding its share of the steps of these stretches. Other rows stay where they are.
    pub fn dealt(self, stretches: &[Stretch]) -> Self {
        let team = self.team;
        if team.is_alone() {
            return self;
        }
        let runs = Stretch::end_to_end(stretches);
        let owner = |&Stamp { replicate, step, .. }: &Stamp| {
            let k =
                stretches.partition_point(|other| (other.replicate, other.steps.end) <= (replicate, step));
            let within =
                stretches.get(k).filter(|own| own.replicate == replicate && own.steps.contains(&step));
            within.map_or(team.rank, |own| {
                team.owner(runs[k].start + (step - own.steps.start) as usize, runs[runs.len() - 1].end)
            })
        };
        let mut rows = vec![Vec::new(); team.size];
        self.stamps.iter().enumerate().for_each(|(row, stamp)| rows[owner(stamp)].push(row));
        self.with_rows(team.deal(|rank| self.columns(rows[rank].iter().copied())), team)
    }

    /// All the rows, on every rank.
    pub fn gathered(&self) -> Self {
        self.with_rows(self.team.collect(self.columns(0..self.stamps.len())), Team::ALONE)
    }
}

/// A column as a list of every rank's part.
struct Joined<'a, T>(Team, &'a [T]);

impl<T: Message + Clone> Serialize for Joined<'_, T> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_seq(self.0.chain(self.1))
    }
}

/// Every rank must serialise the record, and each then writes all of it.
impl Serialize for Record {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        #[derive(Serialize)]
        struct Whole<'a> {
            frame: &'a Frame,
            clock: &'a Clock,
            places: &'a [Place],
            replicates: &'a [String],
            #[serde(skip_serializing_if = "<[_]>::is_empty")]
            variables: &'a [String],
            stamps: Joined<'a, Stamp>,
            values: Joined<'a, f64>,
            covariates: Vec<Joined<'a, f64>>,
            variances: Option<Joined<'a, f64>>,
        }
        let Self { frame, clock, places, replicates, variables, stamps, values, covariates, variances, team } =
            self;
        let whole = Whole {
            frame,
            clock,
            places,
            replicates,
            variables,
            stamps: Joined(*team, stamps),
            values: Joined(*team, values),
            covariates: covariates.iter().map(|column| Joined(*team, column)).collect(),
            variances: variances.as_ref().map(|column| Joined(*team, column)),
        };
        whole.serialize(serializer)
    }
}
