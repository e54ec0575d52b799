//! How much better a place is foretold by one upwind of it than by one downwind. A model with no flow
//! has none of that, which is the usual case against it (Gneiting, Genton and Guttorp, 2007).

use serde::{Deserialize, Serialize};

use crate::error::Result;
use crate::model::{Model, Report};
use crate::variogram::Bins;

/// ρ(h, u) − ρ(−h, u) one step apart, for pairs at about one distance h.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Asymmetry {
    /// Of the later reading from the earlier one, in degrees clockwise from north. It is the one of
    /// eight in which the training data are most asymmetric.
    pub direction: f64,
    /// The pairs' mean distance.
    pub distance: f64,
    /// In what the model's mean leaves of the training data.
    pub observed: f64,
    /// In the model's covariance.
    pub modelled: f64,
}

/// What a validation keeps of a fit.
#[derive(Serialize, Deserialize)]
pub struct Trained {
    pub report: Report,
    pub asymmetry: Vec<Asymmetry>,
}

impl From<Report> for Trained {
    fn from(report: Report) -> Self {
        Self {
            report,
            asymmetry: Vec::new(),
        }
    }
}

impl Trained {
    /// A model that has no variogram, as one of counts has none, gets no asymmetry.
    pub fn new(model: &Model, with_asymmetry: bool) -> Self {
        let is_wanted = with_asymmetry && model.sample.record.variables.len() <= 1;
        Self {
            report: model.report.clone(),
            asymmetry: is_wanted
                .then(|| asymmetry(model).ok())
                .flatten()
                .unwrap_or_default(),
        }
    }
}

fn asymmetry(model: &Model) -> Result<Vec<Asymmetry>> {
    let bins = Bins {
        lags: 1,
        bins: 8,
        directions: 8,
        ..Bins::default()
    };
    let table = model.variogram(None, &bins)?.table;
    let [lags, pairs, distances, observed, modelled] =
        ["lag", "pairs", "distance", "asymmetry", "model_asymmetry"]
            .map(|name| table.numbers(name));
    let (lags, pairs, distances, observed, modelled) =
        (lags?, pairs?, distances?, observed?, modelled?);
    let directions = table.text("direction")?;
    let of_row = |row: usize| {
        let own = Asymmetry {
            direction: directions[row].parse().ok()?,
            distance: distances[row],
            observed: observed[row],
            modelled: modelled[row],
        };
        (lags[row] == 1.0 && own.observed.is_finite()).then_some((own, pairs[row]))
    };
    let rows = Vec::from_iter((0..table.rows()).filter_map(of_row));
    let size = |sector: &&[(Asymmetry, f64)]| {
        sector
            .iter()
            .map(|(own, pairs)| own.observed * pairs.sqrt())
            .sum::<f64>()
    };
    let sectors = rows.chunk_by(|a, b| a.0.direction == b.0.direction);
    let strongest = sectors
        .max_by(|a, b| size(a).total_cmp(&size(b)))
        .unwrap_or_default();
    Ok(strongest.iter().map(|own| own.0.clone()).collect())
}
