//! The choices that the generators need, and their margins.

use std::collections::HashSet;

use std::sync::Arc;

use super::{guess, specify};
use crate::data::time::Duration;
use crate::data::{Record, Transform};
use crate::error::{Result, input, require};
use crate::formula::{GeneratorKind, GeneratorOptions, Velocity};
use crate::generator::Generator;
use crate::generator::exceedance::{self, Exceedance, Margin};
use crate::generator::regional::Regional;
use crate::generator::regional::{Errors, Loadings};
use crate::generator::weather::Weather;
use crate::infer::Problem;
use crate::latent::{Form, Gneiting, Guess, Sum};
use crate::linalg::{moments, quantile};
use crate::model::LatentModel;
use crate::model::{Specification, power};
use crate::parameter::Scales;

const RAIN: [&str; 8] = [
    "rain",
    "rainfall",
    "precip",
    "precipitation",
    "prcp",
    "pr",
    "rr",
    "tp",
];

/// The family and the field to start from, if the configuration names a
/// generator.
pub fn specify(problem: &Problem) -> Result<Option<(Specification, Guess)>> {
    let record = &problem.sample.record;
    let formula = problem.formula;
    let file = problem.dataset.data.source.name();
    let kind = formula.generator.as_ref().map(|options| options.kind);
    if kind.is_none() && formula.regional.is_none() {
        return Ok(None);
    }
    require!(
        formula.fields.is_empty() && formula.components.is_empty(),
        "this family is not a sum, so it takes no other component"
    );
    require!(
        !problem.sample.moving && 10 * record.observed().len() <= record.values.len()
            || formula.is_fixed("all") && kind.is_none(),
        "{file}: this family needs fixed stations with at least 10 readings \
         each: give a longer record, or use model.family=spde"
    );
    require!(
        kind == Some(GeneratorKind::Weather) || record.variables.len() < 2,
        "{file}: this family takes one variable: give only that one's column \
         or rows"
    );
    let look = |scores: Vec<f64>| {
        let (mean, sd) = moments(scores.iter().copied());
        guess::from_correlations(
            &problem.series,
            &scores
                .iter()
                .map(|score| (score - mean) / sd)
                .collect::<Vec<_>>(),
            problem.series.bounds(),
            record.clock.step(),
        )
    };
    let (specification, mut guess) = match (&formula.generator, formula.regional) {
        (None, options) => (
            regional(problem, options.unwrap_or_default())?,
            Guess::of_field(Scales::at_rest(problem.extent)),
        ),
        (Some(options), _) if options.kind == GeneratorKind::Weather => {
            let weather = weather(problem, options).map_err(|error| error.within(file))?;
            let guess = look(
                weather
                    .readings(record)
                    .iter()
                    .map(|reading| reading.value)
                    .collect(),
            );
            (Specification::Weather(weather), guess)
        }
        (Some(options), _) => {
            let exceedance = exceedances(problem, options).map_err(|error| error.within(file))?;
            let guess = look(
                exceedance
                    .readings(record)
                    .iter()
                    .map(|reading| f64::from(!reading.censored))
                    .collect(),
            );
            (Specification::Exceedance(exceedance), guess)
        }
    };
    guess.fields[0].range = guess.fields[0].range.max(1e-3 * problem.extent);
    problem.given(&specification, &guess)?;
    Ok(Some((specification, guess)))
}

fn regional(problem: &Problem, (loadings, errors): (Loadings, Errors)) -> Result<Specification> {
    const MOST: usize = 200;
    let Problem {
        sample,
        series,
        formula,
        ..
    } = problem;
    let points = problem.sample.record.points();
    let count = sample.network.len();
    require!(
        (3..=MOST).contains(&count),
        "the regional family takes 3 to {MOST} stations, and there are \
         {count}: use model.family=spde"
    );
    require!(
        series.steps() > count + 6 || errors != Errors::Full || formula.is_fixed("all"),
        "{} steps are too few for a full covariance among {count} stations: \
         give more, or set model.errors=gauss",
        series.steps()
    );
    require!(
        sample.record.variances.is_none(),
        "the regional family takes no data.error_variance: remove that key"
    );
    let spread = problem.residual().norm_l2() / (sample.record.values.len() as f64).sqrt();
    let step = sample.record.clock.step();
    let regional = Regional {
        step,
        loadings,
        errors,
        points: sample
            .network
            .iter()
            .map(|&place| points[place as usize])
            .collect(),
        spread: if spread > 0.0 { spread } else { 1.0 },
    };
    let likelihood = Arc::new(regional.likelihood());
    Ok(Specification::Latent(LatentModel::new(
        Sum::of_field(regional, step),
        likelihood,
    )))
}

/// The length of the seasons' cycle: as configured, or a year if dated readings
/// fall in nine of its twelve parts.
fn year(problem: &Problem, options: &GeneratorOptions) -> Result<Option<f64>> {
    let Record { clock, stamps, .. } = &problem.sample.record;
    match options.period.as_deref() {
        Some("none") => Ok(None),
        Some(text) => {
            let period = Duration::parse(text).ok_or_else(|| {
                input!(
                    "model.period is `{text}`: give a number, a duration such \
                     as 1d, or none"
                )
            })?;
            clock.measure(period).map(Some)
        }
        None => Ok(clock.measure(Duration::YEAR).ok().filter(|year| {
            stamps
                .iter()
                .map(|stamp| ((clock.elapsed(stamp.step) / year).rem_euclid(1.0) * 12.0) as u8)
                .collect::<HashSet<_>>()
                .len()
                >= 9
        })),
    }
}

fn weather(problem: &Problem, options: &GeneratorOptions) -> Result<Weather> {
    let record = &problem.sample.record;
    let rows = problem.sample.record.by_variable();
    let alone = [problem.formula.data.value.clone().unwrap_or("value".into())];
    let names = if record.variables.is_empty() {
        &alone[..]
    } else {
        &record.variables
    };
    let number = |key: &str, name: &String| {
        let found = names
            .iter()
            .position(|known| known.eq_ignore_ascii_case(name));
        found.ok_or_else(|| {
            input!(
                "model.{key} names `{name}`, and the variables are {}",
                names.join(", ")
            )
        })
    };
    let values = |variable: usize| rows[variable].iter().map(|&row| record.values[row]);
    let looks_like_rain = |variable: usize| {
        values(variable).all(|value| value >= 0.0)
            && 5 * values(variable).filter(|&value| value == 0.0).count() > rows[variable].len()
    };
    let rain = match &options.rain {
        Some(name) if name == "none" => None,
        Some(name) => Some(number("rain", name)?),
        None => {
            let named = names.iter().position(|name| {
                RAIN.contains(
                    &crate::data::table::plain_name(name)
                        .split('_')
                        .next()
                        .unwrap_or_default(),
                )
            });
            named.or((names.len() == 1 && looks_like_rain(0)).then_some(0))
        }
    };
    let skewed = options
        .skewed
        .iter()
        .map(|name| number("skewed", name))
        .collect::<Result<Vec<_>>>()?;
    for &variable in skewed.iter().chain(&rain) {
        if let Some(&row) = rows[variable].iter().find(|&&row| record.values[row] < 0.0) {
            let place = record.label(record.stamps[row].site as usize);
            let time = record.clock.write(record.stamps[row].step);
            return Err(input!(
                "{place} is {} at {time}, and rain or a skewed variable cannot \
                 be negative: declare it in data.missing",
                record.values[row]
            ));
        }
    }
    let transform = |variable: usize| {
        let own: Vec<Vec<usize>> = record
            .by_place()
            .into_iter()
            .filter(|rows| {
                rows.first()
                    .is_some_and(|&row| record.variable(row) == variable)
            })
            .collect();
        if skewed.contains(&variable) && Some(variable) != rain {
            power::by_symmetry(record, &own)
        } else {
            Transform::None
        }
    };
    let latent = Gneiting {
        step: record.clock.step(),
        drifts: options.velocity == Some(Velocity::Constant)
            || problem.formula.parameters.get("velocity").is_some(),
        anisotropic: options.anisotropic || problem.formula.parameters.get("anisotropy").is_some(),
        form: Form::Regional,
        spreads: vec![1.0; names.len()],
        ..Gneiting::default()
    };
    Weather::initial(
        record,
        latent,
        rain.map(|variable| variable as u16),
        year(problem, options)?,
        (0..names.len()).map(transform).collect(),
    )
}

fn exceedances(problem: &Problem, options: &GeneratorOptions) -> Result<Exceedance> {
    let record = &problem.sample.record;
    let formula = problem.formula;
    require!(
        options.threshold.zip(options.threshold_quantile).is_none(),
        "give model.threshold or model.threshold_quantile, not both"
    );
    let station = |rows: Vec<usize>| {
        let values: Vec<f64> = rows.iter().map(|&row| record.values[row]).collect();
        let usual = || {
            if values.is_empty() {
                0.0
            } else {
                quantile(values.clone(), options.threshold_quantile.unwrap_or(0.95))
            }
        };
        let threshold = options.threshold.unwrap_or_else(usual);
        (values, threshold)
    };
    let margins = Margin::fit(record.by_place().into_iter().map(station).collect())?;
    require!(
        margins.iter().any(Option::is_some),
        "no station has {} readings above its threshold and any below: change \
         model.threshold or model.threshold_quantile, or give a longer record",
        exceedance::FEWEST
    );
    Ok(Exceedance {
        gaussian: options.kind == GeneratorKind::GaussianExceedance,
        step: record.clock.step(),
        drifts: specify::drifts(formula, 0, options.velocity),
        anisotropic: options.anisotropic || formula.parameters.get("anisotropy").is_some(),
        margins,
    })
}
