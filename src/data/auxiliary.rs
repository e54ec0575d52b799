//! Columns that are no terms of the mean, and travel with each reading after the
//! mean's covariates.

use serde::{Deserialize, Serialize};

use super::Options;

/// A floor or a ceiling: one for all the readings, or a column.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(
    untagged,
    expecting = "a floor or a ceiling is a number, or the name of a column"
)]
pub enum Limit {
    Number(f64),
    Column(String),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Role {
    Offset,
    Trials,
    Floor,
    Ceiling,
    /// It marks the rows that a validation holds out.
    Test,
}

impl Role {
    /// The value for a target that lacks the column.
    pub fn neutral(self) -> f64 {
        match self {
            Self::Offset | Self::Test => 0.0,
            Self::Trials => 1.0,
            Self::Floor => f64::MIN,
            Self::Ceiling => f64::MAX,
        }
    }

    /// Whether an empty cell stands for that value.
    pub fn may_be_empty(self) -> bool {
        matches!(self, Self::Floor | Self::Ceiling)
    }

    /// What predictions are of, when their targets lack the column.
    pub fn note(self, column: &str) -> String {
        let what = match self {
            Self::Offset => "an offset of 0",
            Self::Trials => "one trial",
            _ => "readings with no such limit",
        };
        format!("the targets have no `{column}`, so the results are for {what}")
    }
}

impl Options {
    /// The auxiliary columns, in the order in which they follow the covariates.
    pub fn auxiliary(&self) -> Vec<(Role, &String)> {
        let [floor, ceiling] = [&self.floor, &self.ceiling].map(|limit| match limit {
            Some(Limit::Column(name)) => Some(name),
            _ => None,
        });
        let all = [
            (Role::Offset, self.offset.as_ref()),
            (Role::Trials, self.trials.as_ref()),
            (Role::Floor, floor),
            (Role::Ceiling, ceiling),
            (Role::Test, self.test.as_ref()),
        ];
        all.into_iter()
            .filter_map(|(role, name)| Some((role, name?)))
            .collect()
    }

    /// The role of each of `count` covariates. The mean's have none.
    pub fn roles(&self, count: usize) -> Vec<Option<Role>> {
        let own = self.auxiliary();
        let role = |k: usize| Some(own[(k + own.len()).checked_sub(count)?].0);
        (0..count).map(role).collect()
    }

    /// The value that each row has in a role.
    pub fn in_role<'a>(
        &self,
        role: Role,
        covariates: &'a [Vec<f64>],
    ) -> impl Fn(usize) -> f64 + Sync + use<'a> {
        let column = self
            .roles(covariates.len())
            .iter()
            .position(|&own| own == Some(role));
        let constant = match (role, &self.floor, &self.ceiling) {
            (Role::Floor, Some(Limit::Number(limit)), _)
            | (Role::Ceiling, _, Some(Limit::Number(limit))) => *limit,
            _ => role.neutral(),
        };
        move |row| column.map_or(constant, |k| covariates[k][row])
    }
}
