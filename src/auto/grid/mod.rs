//! The model of a grid.
//!
//! 1. `motion` finds the best optical flow, which is kept if it forecasts the last frames clearly
//!    better than one velocity does.
//! 2. `auto::structure` chooses the fields, and `auto::cycles` the mean.
//! 3. All the frames are fitted once, and the intervals are calibrated.

mod motion;

use std::ops::Range;

use self::motion::Candidate;
use super::automatic::{add_calendar, estimate};
use super::structure::Selection;
use super::{as_written, variation};
use crate::data::grid::{Flow, Motion, Stack};
use crate::data::{Record, Stamp};
use crate::error::{Result, input};
use crate::formula::{Field, Formula, Open, Velocity};
use crate::infer::{Dataset, Problem, needs_neighbours};
use crate::linalg::moments;
use crate::model::Model;
use crate::solver::USUAL_GRID_LAGS;

/// The pilots see at least this many of the last steps, and more if those have
/// fewer readings than this.
const PILOT_STEPS: usize = 10;
const PILOT_READINGS: usize = 100_000;
/// Beyond this many readings, the search for a model would spend seconds on the dense covariance.
const DENSE_READINGS: usize = 600;
/// An optical flow is tried with this many steps: three to find it, and three to try it.
const FEWEST_STEPS: usize = 6;
/// It must take this share off the squared errors of one velocity or, on a small grid, the second
/// number over the root of its cells. Chance gives simulated constant flows half of that.
const BEYOND_CHANCE: [f64; 2] = [0.05, 2.5];

/// The optical flow that a formula asks of the spectral engine.
pub fn optical(formula: &Formula) -> Option<Velocity> {
    let asked = formula.flow(Velocity::can_be_optical);
    asked.filter(|_| formula.solver.is_spectral())
}

/// The formula for coordinates that move with the flow.
fn at_rest(formula: &Formula) -> Formula {
    let mut formula = formula.clone();
    for field in &mut formula.fields {
        field.velocity = Some(Velocity::None);
        field.shares_flow = false;
        field.divergence_free = false;
        field.wind = None;
    }
    formula
}

fn problem<'a>(
    dataset: &'a Dataset,
    record: Record,
    motion: Option<&Candidate>,
) -> Result<Problem<'a>> {
    let mut problem = dataset.problem(record)?;
    if let Some((grid, candidate)) = problem.sample.grid.as_mut().zip(motion) {
        grid.motion = Some(candidate.motion.clone());
        problem.series = problem.sample.series()?;
    }
    Ok(problem)
}

fn stack<'a>(problem: &'a Problem) -> &'a Stack {
    let stack = problem.series.stack.as_ref();
    stack.expect("the spectral engine has a grid")
}

/// The steps that the pilots see: the last ones or, if those are quiet, as a
/// dry spell is, the last that are not.
fn pilot_steps(record: &Record) -> Record {
    const QUIET: f64 = 0.5;
    let steps = record.stamps.chunk_by(Stamp::same_step);
    let mut edges = vec![0];
    steps.for_each(|same| edges.push(edges[edges.len() - 1] + same.len()));
    let count = PILOT_STEPS.max(PILOT_READINGS / record.places.len());
    let sd = |rows: &Range<usize>| moments(record.values[rows.clone()].iter().copied()).1;
    let all = 0..record.values.len();
    let least = QUIET * sd(&all);
    let mut windows = edges
        .windows(count + 1)
        .rev()
        .step_by(count / 2)
        .map(|own| own[0]..own[count]);
    record.pick(&Vec::from_iter(
        windows.find(|rows| sd(rows) > least).unwrap_or(all),
    ))
}

/// Frames that all have one value, as in a dry spell, forecast that value. They say nothing of a
/// field, so it is given next to no variance.
fn unchanging(dataset: &Dataset, record: Record, value: f64) -> Result<Model> {
    let kappa = 10.0 / record.extent();
    let sd = 1e-9 * value.abs().max(1.0);
    let mut formula = at_rest(&dataset.formula)
        .fix("kappa", &[kappa])
        .fix("c", &[record.clock.step()])
        .fix("tau", &[sd * kappa])
        .fix("noise_sd", &[sd]);
    formula.fields = vec![Field::drifting().orders(0, 2.0).velocity(Velocity::None)];
    formula.fixed.push("all".into());
    let mut model =
        as_written(problem(&dataset.under(formula), record, None)?)?.calibrated(false)?;
    model.report.model.insert("unchanging".into(), true.into());
    model.report.notes.push(format!("every reading is {value}, and so is the forecast: fit again once the frames show some weather"));
    Ok(model)
}

pub fn fit(dataset: &Dataset, record: Record) -> Result<Model> {
    let formula = &dataset.formula;
    if let Some(value) = record
        .constant()
        .filter(|_| formula.is_automatic() && record.ends()[0].step < record.ends()[1].step)
    {
        return unchanging(dataset, record, value);
    }
    let mut written = Formula {
        correction: None,
        ..formula.clone()
    };
    let mut motion = None;
    let mut notes = Vec::new();
    let is_divergence_free = formula.fields.iter().any(Field::is_divergence_free);
    if let Some(kind) = optical(formula) {
        written = at_rest(&written);
        let wind = variation::wind(dataset, &formula.fields[0], &record, &mut notes)?;
        let moving = dataset.under(written.clone());
        let pilot = moving.problem(pilot_steps(&record))?;
        let found = match wind {
            Some(wind) => motion::steered(stack(&pilot), wind),
            None => motion::best(stack(&pilot), &[kind], is_divergence_free),
        };
        motion = Some(found.ok_or_else(|| {
            input!(
                "a flow that follows the images needs two frames a step apart, with some \
                 pattern in them: give more, or check time.step"
            )
        })?);
    }
    let mut model = match formula.open.filter(|_| formula.is_automatic()) {
        Some(open) => automatic(dataset, written, record, open, &mut motion)?,
        None => as_written(problem(&dataset.under(written), record, motion.as_ref())?)?,
    };
    model.report.notes.extend(notes);
    let choices = &mut model.report.model;
    if formula.barrier().is_some() {
        choices.insert("barrier".into(), true.into());
    }
    if is_divergence_free {
        choices.insert("divergence_free".into(), true.into());
    }
    if let Some(candidate) = &motion {
        // A mesh reports a flow with no divergence as splines too.
        let kind = match candidate.kind {
            Velocity::DivergenceFree => Velocity::Splines,
            kind => kind,
        };
        choices.insert("velocity".into(), serde_json::json!(kind));
        model.report_motion()?;
    }
    if formula.correction.unwrap_or(formula.is_automatic()) {
        model = model.calibrated(formula.adapts)?;
    }
    Ok(model)
}

fn automatic(
    dataset: &Dataset,
    mut written: Formula,
    record: Record,
    open: Open,
    motion: &mut Option<Candidate>,
) -> Result<Model> {
    let open = Open {
        station_noise: false,
        ..open
    };
    if record.stamps.len() > DENSE_READINGS {
        written.solver.lags.get_or_insert(USUAL_GRID_LAGS);
    }
    let mut choices = Vec::new();
    let recent = pilot_steps(&record);
    let given = dataset.under(written.clone());
    let moving = dataset.under(at_rest(&written));
    let mut pilot = problem(&given, recent.clone(), motion.as_ref())?;
    let is_flow_open = written.is_flow_open();
    if is_flow_open && let Some(candidate) = better_motion(&pilot, &mut choices) {
        pilot = problem(&moving, recent, Some(&candidate))?;
        *motion = Some(candidate);
    }
    let selection = Selection::new(&pilot, open);
    let trial = selection.fields(selection.one_field()?, &mut choices)?;
    let trial = selection.details(&trial, &mut choices)?;

    let mut chosen = dataset.under(trial.structure.formula(pilot.formula, open));
    drop(selection);
    drop(pilot);
    if open.mean {
        add_calendar(&mut chosen.formula, &record, &mut choices)?;
    }
    let mut model = estimate(&mut problem(&chosen, record, motion.as_ref())?, &trial)?;
    if let Some(grid) = &mut model.sample.grid {
        grid.may_track =
            is_flow_open && written.adapts && !matches!(grid.motion, Some(Motion::Tracked { .. }));
    }
    model.report.choices = choices;
    model.report.model.insert("automatic".into(), true.into());
    Ok(model)
}

/// The optical flow that a pilot's frames should follow, if any. Uneven scans always follow one,
/// since a field's own velocity would carry each as far as the next.
fn better_motion(pilot: &Problem, choices: &mut Vec<String>) -> Option<Candidate> {
    let is_uneven = pilot.sample.record.clock.has_scans();
    if !is_uneven && (pilot.series.longest_run() < FEWEST_STEPS || needs_neighbours(&pilot.series))
    {
        return None;
    }
    let best = motion::best(stack(pilot), &[Velocity::Steady, Velocity::Tracked], false)?;
    let lattice = stack(pilot).grid.lattice;
    let needed = BEYOND_CHANCE[0].max(BEYOND_CHANCE[1] / (lattice.cells() as f64).sqrt());
    let is_better = best.mismatch < 1.0 - needed;
    let window = best.window;
    let chosen = match best.motion {
        _ if !is_better => "One flow for the whole grid: one that varies".into(),
        Motion::Tracked { .. } => format!(
            "A flow that varies over about {window} cells, tracked from the last frames before \
             each forecast: it"
        ),
        _ => format!("A steady flow that varies over about {window} cells: it"),
    };
    choices.push(format!(
        "{chosen} takes {:.0}% off the squared errors on the last frames, and needs {:.0}%.",
        100.0 * (1.0 - best.mismatch).max(0.0),
        100.0 * needed
    ));
    if is_better {
        return Some(best);
    }
    let uniform = Flow::uniform(lattice.shape, best.usual);
    is_uneven.then(|| Candidate {
        kind: Velocity::Steady,
        motion: Motion::Steady(uniform.into()),
        ..best
    })
}
