//! The choices that the generators need, and their margins.

use std::collections::HashSet;

use super::{Problem, all_given, guess, specify};
use crate::config::{FamilyName, Velocity};
use crate::covariance::{Form, Gneiting};
use crate::data::time::{DAY, Duration};
use crate::data::{Record, Transform};
use crate::error::{Result, input, require};
use crate::family::Character;
use crate::generator::Generator;
use crate::generator::exceedance::{self, Exceedance, Margin};
use crate::generator::regional::Regional;
use crate::generator::weather::Weather;
use crate::linalg::{moments, quantile};
use crate::model::{Specification, power};

const RAIN: [&str; 8] = ["rain", "rainfall", "precip", "precipitation", "prcp", "pr", "rr", "tp"];

/// The family and the field to start from, if the configuration names a generator.
pub fn specify(problem: &Problem) -> Result<Option<(Specification, Character)>> {
    let (record, family, file) =
        (&problem.sample.record, problem.config.keys.model.family, &problem.source.data.table.source);
    if !family.is_generator() && family != FamilyName::RegionalStateSpace {
        return Ok(None);
    }
    require!(
        !problem.sample.moving && 10 * record.observed().len() <= record.values.len()
            || problem.config.is_fixed("all") && !family.is_generator(),
        "{file}: this family needs fixed stations with at least 10 readings each: give a longer record, or use model.family=spde"
    );
    require!(
        family == FamilyName::Weather || record.variables.len() < 2,
        "{file}: this family takes one variable: give only that one's column or rows"
    );
    let look = |scores: Vec<f64>| {
        let (mean, sd) = moments(scores.iter().copied());
        guess::from_correlations(
            &problem.series,
            &scores.iter().map(|score| (score - mean) / sd).collect::<Vec<_>>(),
            problem.series.bounds(),
            record.clock.step(),
        )
    };
    let (specification, mut guess) = match family {
        FamilyName::RegionalStateSpace => (regional(problem)?, Character::at_rest(problem.extent)),
        FamilyName::Weather => {
            let weather = weather(problem).map_err(|error| error.within(file))?;
            let guess = look(weather.readings(record).iter().map(|reading| reading.value).collect());
            (Specification::Weather(weather), guess)
        }
        _ => {
            let exceedance = exceedances(problem).map_err(|error| error.within(file))?;
            let guess = look(
                exceedance.readings(record).iter().map(|reading| f64::from(!reading.censored)).collect(),
            );
            (Specification::Exceedance(exceedance), guess)
        }
    };
    guess.range = guess.range.max(1e-3 * problem.extent);
    all_given(problem, specification.parametric().coordinates(&guess, problem.extent))?;
    Ok(Some((specification, guess)))
}

fn regional(problem: &Problem) -> Result<Specification> {
    const MOST: usize = 200;
    let (Problem { sample, series, config, .. }, points) = (problem, problem.sample.record.points());
    let (count, model) = (sample.network.len(), &config.keys.model);
    require!(
        (3..=MOST).contains(&count),
        "the regional family takes 3 to {MOST} stations, and there are {count}: use model.family=spde"
    );
    require!(
        series.steps() > count + 6 || model.errors != Default::default() || config.is_fixed("all"),
        "{} steps are too few for a full covariance among {count} stations: give more, or set model.errors=gauss",
        series.steps()
    );
    require!(
        sample.record.variances.is_none(),
        "the regional family takes no data.error_variance: remove that key"
    );
    let spread = problem.residual().norm_l2() / (sample.record.values.len() as f64).sqrt();
    Ok(Specification::Regional(Regional {
        step: sample.record.clock.step(),
        loadings: model.loadings,
        errors: model.errors,
        points: sample.network.iter().map(|&place| points[place as usize]).collect(),
        spread: if spread > 0.0 { spread } else { 1.0 },
    }))
}

/// The length of the seasons' cycle: as configured, or a year if dated readings fall in nine of its twelve parts.
fn year(problem: &Problem) -> Result<Option<f64>> {
    let Record { clock, stamps, .. } = &problem.sample.record;
    match problem.config.keys.model.period.as_deref() {
        Some("none") => Ok(None),
        Some(text) => {
            let period = Duration::parse(text).ok_or_else(|| {
                input!("model.period is `{text}`: give a number, a duration such as 1d, or none")
            })?;
            clock.measure(period).map(Some)
        }
        None => Ok(clock.measure(Duration::Seconds(365.25 * DAY)).ok().filter(|year| {
            stamps
                .iter()
                .map(|stamp| ((clock.elapsed(stamp.step) / year).rem_euclid(1.0) * 12.0) as u8)
                .collect::<HashSet<_>>()
                .len()
                >= 9
        })),
    }
}

fn weather(problem: &Problem) -> Result<Weather> {
    let (record, model, rows) =
        (&problem.sample.record, &problem.config.keys.model, problem.sample.record.by_variable());
    let alone = [problem.config.keys.data.value.clone().unwrap_or("value".into())];
    let names = if record.variables.is_empty() { &alone[..] } else { &record.variables };
    let number = |key: &str, name: &String| {
        let found = names.iter().position(|known| known.eq_ignore_ascii_case(name));
        found.ok_or_else(|| input!("model.{key} names `{name}`, and the variables are {}", names.join(", ")))
    };
    let values = |variable: usize| rows[variable].iter().map(|&row| record.values[row]);
    let looks_like_rain = |variable: usize| {
        values(variable).all(|value| value >= 0.0)
            && 5 * values(variable).filter(|&value| value == 0.0).count() > rows[variable].len()
    };
    let rain = match &model.rain {
        Some(name) if name == "none" => None,
        Some(name) => Some(number("rain", name)?),
        None => {
            let named = names.iter().position(|name| {
                RAIN.contains(&crate::data::table::plain_name(name).split('_').next().unwrap_or_default())
            });
            named.or((names.len() == 1 && looks_like_rain(0)).then_some(0))
        }
    };
    let skewed = model.skewed.iter().map(|name| number("skewed", name)).collect::<Result<Vec<_>>>()?;
    for &variable in skewed.iter().chain(&rain) {
        if let Some(&row) = rows[variable].iter().find(|&&row| record.values[row] < 0.0) {
            let (place, time) =
                (record.label(record.stamps[row].site as usize), record.clock.write(record.stamps[row].step));
            return Err(input!(
                "{place} is {} at {time}, and rain or a skewed variable cannot be negative: declare it in data.missing",
                record.values[row]
            ));
        }
    }
    let transform = |variable: usize| {
        let own: Vec<Vec<usize>> = record
            .by_place()
            .into_iter()
            .filter(|rows| rows.first().is_some_and(|&row| record.variable(row) == variable))
            .collect();
        if skewed.contains(&variable) && Some(variable) != rain {
            power::by_symmetry(record, &own)
        } else {
            Transform::None
        }
    };
    let latent = Gneiting {
        step: record.clock.step(),
        drifts: model.velocity == Some(Velocity::Constant)
            || problem.config.keys.parameters.get("velocity").is_some(),
        anisotropic: model.anisotropy || problem.config.keys.parameters.get("anisotropy").is_some(),
        form: Form::Regional,
        spreads: vec![1.0; names.len()],
        ..Gneiting::default()
    };
    Weather::survey(
        record,
        latent,
        rain.map(|variable| variable as u16),
        year(problem)?,
        (0..names.len()).map(transform).collect(),
    )
}

fn exceedances(problem: &Problem) -> Result<Exceedance> {
    let (record, config, model) = (&problem.sample.record, problem.config, &problem.config.keys.model);
    require!(
        model.threshold.zip(model.threshold_quantile).is_none(),
        "give model.threshold or model.threshold_quantile, not both"
    );
    let station = |rows: Vec<usize>| {
        let values: Vec<f64> = rows.iter().map(|&row| record.values[row]).collect();
        let usual = || {
            if values.is_empty() {
                0.0
            } else {
                quantile(values.clone(), model.threshold_quantile.unwrap_or(0.95))
            }
        };
        let threshold = model.threshold.unwrap_or_else(usual);
        (values, threshold)
    };
    let margins = Margin::fit(record.by_place().into_iter().map(station).collect())?;
    require!(
        margins.iter().any(Option::is_some),
        "no station has {} readings above its threshold and any below: change model.threshold or model.threshold_quantile, or give a longer record",
        exceedance::FEWEST
    );
    Ok(Exceedance {
        gaussian: model.family == FamilyName::GaussianExceedance,
        step: record.clock.step(),
        drifts: specify::drifts(config),
        anisotropic: model.anisotropy || config.keys.parameters.get("anisotropy").is_some(),
        margins,
    })
}
