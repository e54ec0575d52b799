//! Whether the readings ask for a transform. It is the user's to set, since it
//! changes what the parameters mean.

use crate::data::Transform;
use crate::infer::Problem;
use crate::linalg::moments;

/// Readings are skewed if the third standard moment of their residuals is above
/// this.
const SKEWED: f64 = 1.0;

fn skewness(values: impl Iterator<Item = f64> + Clone) -> f64 {
    let (mean, sd) = moments(values.clone());
    moments(values.map(|value| ((value - mean) / sd).powi(3))).0
}

pub fn suggestion(problem: &Problem) -> Option<String> {
    let values = &problem.sample.record.values;
    let residual = problem.residuals();
    let before = skewness(residual.iter().copied());
    if problem.sample.transform != Transform::None || before <= SKEWED {
        return None;
    }
    let (name, after) = [("sqrt", Transform::Sqrt), ("log", Transform::Log)]
        .into_iter()
        .filter(|(_, transform)| values.iter().all(|&value| transform.admits(value)))
        .map(|(name, transform)| {
            (
                name,
                skewness(values.iter().map(|&value| transform.forward(value))),
            )
        })
        .min_by(|a, b| a.1.abs().total_cmp(&b.1.abs()))
        .filter(|(_, after)| after.abs() < before / 2.0)?;
    Some(format!(
        "No transform, but the readings have a skewness of {before:.1}. model.transform={name} \
         would leave {after:.1}, and give better intervals."
    ))
}
