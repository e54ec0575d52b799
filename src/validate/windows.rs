//! Parameters that change over time, from fits to sliding windows.

use serde_json::{Map, Value};

use super::held::predict;
use crate::config::Config;
use crate::data::{Data, Table};
use crate::error::{Result, require};
use crate::formula::{Open, Velocity};
use crate::infer::Dataset;
use crate::linalg::moments;
use crate::model::Model;

/// How to slide a window along the data.
///
/// ```
/// use driftfield::Windows;
///
/// let mut windows = Windows::new(30);
/// assert_eq!(windows.stride, 15);
/// windows.horizons = vec![1, 2];
/// ```
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Windows {
    /// The steps in a window.
    pub length: usize,
    /// The steps from one window to the next.
    pub stride: usize,
    /// Score each window's forecasts of these steps after its end.
    pub horizons: Vec<usize>,
}

impl Windows {
    /// Windows of this length that overlap by half.
    pub fn new(length: usize) -> Self {
        Self {
            length,
            stride: length.div_ceil(2),
            horizons: Vec::new(),
        }
    }
}

/// The estimates from one window, by column.
fn estimates(model: &Model) -> Map<String, Value> {
    let report = &model.report;
    let mut row = Map::new();
    let derived = [
        ("east", report.derived.velocity[0]),
        ("north", report.derived.velocity[1]),
        ("decay_time", report.derived.decay_time),
    ];
    row.extend(derived.map(|(name, value)| (name.into(), value.into())));
    row.extend([
        ("range".into(), report.derived.range.into()),
        ("field_sd".into(), report.derived.sd.into()),
    ]);
    for (name, values) in report.parameters.iter().filter(|entry| entry.1.len() <= 9) {
        for (k, &value) in values.iter().enumerate() {
            let column = if values.len() > 1 {
                format!("{name}_{}", k + 1)
            } else {
                name.into()
            };
            row.insert(column.clone(), value.into());
            row.insert(
                format!("{column}_se"),
                report
                    .standard_errors
                    .get(name)
                    .map(|errors| errors[k])
                    .into(),
            );
        }
    }
    let counts = [
        ("observations", report.observations),
        ("evaluations", report.evaluations),
        ("converged", report.converged.into()),
    ];
    row.insert("loglik".into(), report.loglik.into());
    row.extend(counts.map(|(name, count)| (name.into(), count.into())));
    row
}

/// Fits each window, starting from the estimates of the one before. The table
/// has a row for each: its first and its last time, the velocity and the other
/// derived values, the parameters with their standard errors, and any scores.
///
/// ```
/// use driftfield::Windows;
///
/// # use driftfield::{Config, Data, Table};
/// # let stations = Table::read("examples/data/irish_stations.csv")?;
/// # let data = Data::read("examples/data/irish_wind.csv")?;
/// # let data = data.with_stations(stations);
/// # let config = Config::parse("data.until = '1961-01-20'
/// #     model = { family = 'continuum', alpha = 0, alpha_s = 2 }")?;
/// // Twenty days hold three windows of ten.
/// let table = driftfield::windows(&data, &config, &Windows::new(10))?;
/// assert_eq!(table.rows(), 3);
/// assert_eq!(table.text("time")?[0], "1961-01-10");
/// # Ok::<(), driftfield::Error>(())
/// ```
pub fn windows(
    data: &Data,
    config: &Config,
    Windows {
        length,
        stride,
        horizons,
    }: &Windows,
) -> Result<Table> {
    // Every window has the same components, so that their estimates can be
    // compared.
    let mut formula = config.formula()?;
    formula.open = formula.open.map(|_| Open::default());
    formula.correction.get_or_insert(false);
    for field in formula
        .fields
        .iter_mut()
        .filter(|field| field.wind.is_none())
    {
        field.velocity.get_or_insert(Velocity::Constant);
    }
    formula.envelope.get_or_insert(false);
    formula.is_transform_open = false;
    let dataset = Dataset::read(data, &formula)?;
    let record = &dataset.record;
    let clock = &dataset.record.clock;
    let length = *length.min(&(1 << 40)) as i64;
    require!(
        length >= 2 && *stride >= 1 && !horizons.contains(&0),
        "--length must be at least 2 steps, and --stride and --horizons at \
         least 1"
    );
    let runs = record.runs(config.keys.time.max_gap());
    let ends: Vec<(u32, i64)> = runs
        .iter()
        .flat_map(|run| {
            (run.steps.start + length - 1..run.steps.end)
                .step_by(*stride)
                .map(|end| (run.replicate, end))
        })
        .collect();
    require!(
        !ends.is_empty(),
        "{}: no run of the data is {length} steps long: lower --length",
        data.source.name()
    );
    let rows = dataset.spread(ends.len(), |own, dataset| {
        let mut earlier = None::<Model>;
        let mut chosen_for = None;
        let mut rows = Vec::new();
        for (k, &(replicate, end)) in ends.iter().enumerate().take(own.end).skip(own.start) {
            config
                .monitor
                .count("fitting windows", "window", k, ends.len())?;
            let window = record.select(|stamp| {
                stamp.replicate == replicate && (end + 1 - length..=end).contains(&stamp.step)
            });
            let fitted = match &earlier {
                _ if window.stamps.is_empty() => Err(crate::error::input!("it has no readings")),
                Some(model) => dataset.refit(window, model, &mut chosen_for),
                None => dataset.fit(window),
            };
            let model = match fitted {
                // A window in a gap has no estimates, and the rest go on.
                Err(error) if error.is_input() && earlier.is_some() => {
                    rows.push(Map::from_iter([(
                        "problem".into(),
                        error.to_string().into(),
                    )]));
                    continue;
                }
                other => other?,
            };
            let mut row = estimates(&model);
            for &horizon in horizons {
                let targets = record.select(|stamp| {
                    stamp.replicate == replicate && stamp.step - end == horizon as i64
                });
                let outcomes = if targets.stamps.is_empty() {
                    Vec::new()
                } else {
                    predict(&model, record, &targets, horizon)?
                };
                for variable in 0..record.variables.len().max(1) {
                    let own = outcomes
                        .iter()
                        .filter(|outcome| outcome.variable.unwrap_or(0) == variable);
                    let (mean, sd) =
                        moments(own.map(|outcome| outcome.predicted.mean - outcome.observed));
                    let suffix = record
                        .variables
                        .get(variable)
                        .map_or(String::new(), |name| format!("_{name}"));
                    row.insert(format!("rmse_{horizon}{suffix}"), mean.hypot(sd).into());
                }
            }
            rows.push(row);
            earlier = Some(model);
        }
        Ok(rows)
    })?;
    let mut table = Table::new("the windows")
        .with(
            "from",
            clock.column(ends.iter().map(|end| end.1 + 1 - length)),
        )?
        .with("time", clock.column(ends.iter().map(|end| end.1)))?;
    if !record.replicates.is_empty() {
        table = table.with_text(
            "replicate",
            ends.iter().map(|end| &record.replicates[end.0 as usize]),
        )?;
    }
    for name in rows[0].keys() {
        table = table.with_numbers(
            name,
            rows.iter()
                .map(|row| row.get(name).and_then(Value::as_f64).unwrap_or(f64::NAN))
                .collect(),
        )?;
    }
    let problems = rows.iter().zip(&ends).filter_map(|(row, end)| {
        Some(format!(
            "the window to {} was left empty: {}",
            clock.write(end.1),
            row.get("problem")?.as_str()?
        ))
    });
    Ok(Table {
        notes: dataset.notes.iter().cloned().chain(problems).collect(),
        ..table
    })
}
