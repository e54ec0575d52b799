//! The choice among a field that is new at each step, one that fades and one that drifts,
//! each with a static field or without.
//!
//! `flow` says whether the field drifts. If it does not, the cheap models come first, and
//! each starts the next.

use std::collections::BTreeMap;

use super::candidate::{Builder, Candidate, Change};
use super::flow::{self, Drift};
use super::start::{Start, weak_ridge};
use super::{equations, suits_vecchia};

use crate::data::{Series, Stamp};
use crate::error::{Error, Result};
use crate::formula::{Dynamics, Velocity};
use crate::infer::laplace::LaplaceLikelihood;
use crate::infer::marginal::{ProfileLikelihood, Progress};
use crate::infer::{Problem, is_unidentified};
use crate::latent::{Guess, InTime};
use crate::linalg::{dense, moments};
use crate::parameter::{Parameters, Parametrisation, Scales};
use crate::search::maximise;
use crate::solver::{Accuracy, Task};

/// The choices are made on the first steps of a long record: so many, or those that have so
/// many rows, but no fewer than this.
const MOST_STEPS: usize = 60;
const MOST_ROWS: usize = 12_000;
const FEWEST_STEPS: usize = 6;
/// A trial ends this far below its maximum, or after this many iterations.
const SLACK: f64 = 0.1;
const ITERATIONS: usize = 30;
/// What the static field and the memory must each gain in log-likelihood.
const STATIC_GAIN: f64 = 2.0;
const MEMORY_GAIN: f64 = 2.0;

/// A static field whose log sd has a smaller standard error needs no trial without it.
const CLEAR: f64 = 0.3;
/// In a long record, a static field is tried if early and late maps have this correlation.
const LASTING: f64 = 0.4;
/// Where the search for one candidate ended.
pub struct Trial {
    pub candidate: Candidate,
    pub guess: Guess,
    height: f64,
    is_static_clear: bool,
}

struct Selection<'a, 'b> {
    problem: &'a mut Problem<'b>,
    builder: &'a mut Builder,

    /// The choices so far, in words.
    reasons: Vec<String>,
}

impl Selection<'_, '_> {
    fn search(&mut self, candidate: &Candidate, guess: &Guess) -> Result<Trial> {
        let model = self.builder.model(self.problem, candidate, guess)?;
        let problem = &*self.problem;
        let declared = model.parameters(guess, problem.extent);
        let is_fixed = |name: &str| is_unidentified(name, &problem.series);
        let parametrisation =
            Parametrisation::with_hints(declared, &guess.hints, &Parameters::default(), is_fixed)?;
        let progress = Progress {
            monitor: problem.formula.monitor.throughout("choosing the model"),
            checkpoint: None,
        };
        let start = parametrisation.origin();
        let optimum = if model.family().is_some() {
            let mut surface = LaplaceLikelihood::new(
                problem,
                &model,
                &parametrisation,
                &progress,
                Accuracy::Rough,
                SLACK,
            )?;
            maximise(&mut surface, start, ITERATIONS)?
        } else {
            let regression = problem.regression(&model);
            let task = Task::Gradient(Accuracy::Rough);
            let mut planned =
                regression.plan(&parametrisation.start, task, &problem.formula.solver)?;
            let surface = ProfileLikelihood::new(
                &mut planned,
                regression,
                &parametrisation,
                Accuracy::Rough,
                &progress,
            );
            maximise(
                &mut surface.within(SLACK).under(problem.formula.priors),
                start,
                ITERATIONS,
            )?
        };
        let own = parametrisation
            .names()
            .iter()
            .position(|&name| name == "static.sd");
        let covariance = dense::inverse(optimum.curvature.as_ref()).ok();
        Ok(Trial {
            candidate: candidate.clone(),
            guess: model.guess(&parametrisation.value(&optimum.working)?, problem.extent)?,
            height: optimum.height,
            is_static_clear: own
                .zip(covariance)
                .is_some_and(|(k, all)| all[(k, k)] < CLEAR * CLEAR),
        })
    }

    /// The same from another trial's estimates, unless it breaks down or would not fit.
    fn attempt(
        &mut self,
        candidate: Candidate,
        from: &Trial,
        field: Scales,
    ) -> Result<Option<Trial>> {
        let mut guess = Guess {
            fields: vec![field],
            ..from.guess.clone()
        };
        if !candidate.has_static {
            guess.hints = guess.hints.only(|name| !name.starts_with("static."));
        }
        match self.search(&candidate, &guess) {
            Err(Error::Numerical(_) | Error::TooLarge { .. }) => Ok(None),
            other => other.map(Some),
        }
    }

    /// The larger model if it gains enough, and otherwise the smaller.
    fn judge(&mut self, [smaller, larger]: [Trial; 2], needed: f64, [no, yes]: [&str; 2]) -> Trial {
        let gain = larger.height - smaller.height;
        let (verdict, trial) = if gain > needed {
            (yes, larger)
        } else {
            (no, smaller)
        };
        self.reasons.push(format!(
            "{verdict}: it gains {:.1} in log-likelihood, and needs {needed}.",
            gain.max(0.0)
        ));
        trial
    }

    fn with_memory(&mut self, independent: Trial) -> Result<Trial> {
        let record = &self.problem.sample.record;
        let read = record.stamps.chunk_by(|a, b| a.step == b.step).count();
        // The usual time between two steps that have readings.
        let gap = record.clock.step() * self.problem.series.steps() as f64 / read as f64;
        let candidate = Candidate {
            change: Change::AtRest(InTime::Autoregressive),
            ..independent.candidate
        };
        let field = Scales {
            decay: gap,
            ..independent.guess.fields[0]
        };
        Ok(match self.attempt(candidate, &independent, field)? {
            Some(fading) => {
                let verdicts = ["No memory from step to step", "A memory from step to step"];
                self.judge([independent, fading], MEMORY_GAIN, verdicts)
            }
            None => independent,
        })
    }

    fn without_static(&mut self, with: Trial) -> Result<Trial> {
        self.reasons
            .retain(|reason| !reason.contains("static field"));
        if with.is_static_clear {
            self.reasons
                .push("A static field: its standard deviation is clearly above zero.".into());
            return Ok(with);
        }
        let candidate = Candidate {
            has_static: false,
            ..with.candidate.clone()
        };
        Ok(
            match self.attempt(candidate, &with, with.guess.fields[0])? {
                Some(without) => self.judge(
                    [without, with],
                    STATIC_GAIN,
                    ["No static field", "A static field"],
                ),
                None => with,
            },
        )
    }

    /// The best model with this change in time, or with a memory if that is left open.
    fn run(&mut self, candidate: Candidate, guess: &Guess) -> Result<Trial> {
        let is_open = self.problem.series.longest_run() > 1
            && self.problem.formula.dynamics == Dynamics::Auto
            && candidate.change == Change::AtRest(InTime::Independent);
        let mut best = self.search(&candidate, guess)?;
        while self.builder.refine(self.problem, &best.guess)? {
            best = self.search(&candidate, &best.guess)?;
        }
        if is_open {
            best = self.with_memory(best)?;
        }
        if candidate.has_static && is_static_open(self.problem) {
            best = self.without_static(best)?;
        }
        Ok(best)
    }
}

fn is_static_open(problem: &Problem) -> bool {
    let formula = problem.formula;
    formula.open.is_some_and(|open| open.static_field) && !super::names_static(formula)
}

/// The first row that the choices do without.
fn cut(stamps: &[Stamp]) -> usize {
    let mut rows = 0;
    for (count, step) in stamps.chunk_by(Stamp::same_step).enumerate() {
        if count >= MOST_STEPS && rows >= MOST_ROWS / 6
            || count >= FEWEST_STEPS && rows >= MOST_ROWS
        {
            break;
        }
        rows += step.len();
    }
    rows
}

/// The least correlation between the mean residuals of two thirds of a record, over the
/// cells of a coarse grid. A drifting field leaves streaks, and one pair can agree by chance.
fn lasting_pattern(series: &Series, residuals: &[f64]) -> f64 {
    const CELLS: f64 = 16.0;
    let bounds = series.bounds();
    let third = residuals.len() / 3;
    let mut cells = BTreeMap::<_, [[f64; 2]; 3]>::new();
    for (part, rows) in [0..third, third..2 * third, 2 * third..residuals.len()]
        .into_iter()
        .enumerate()
    {
        for row in rows {
            let point = series.site(row).point;
            let cell = [0, 1]
                .map(|axis| (CELLS * (point[axis] - bounds.low[axis]) / bounds.diagonal()) as i64);
            let [sum, count] = &mut cells.entry(cell).or_default()[part];
            *sum += residuals[row];
            *count += 1.0;
        }
    }
    let correlation = |pair: [usize; 2]| {
        let shared = cells.values().map(|parts| pair.map(|part| parts[part]));
        let shared = shared.filter(|parts| parts.iter().all(|part| part[1] > 0.0));
        let means = Vec::from_iter(shared.map(|parts| parts.map(|[sum, count]| sum / count)));
        // Cov(a, b) = (Var(a + b) − Var a − Var b) / 2.
        let [a, b, both] = [[1.0, 0.0], [0.0, 1.0], [1.0, 1.0]]
            .map(|[s, t]| moments(means.iter().map(|own| s * own[0] + t * own[1])).1);
        (both * both - a * a - b * b) / (2.0 * a * b)
    };
    let all = [[0, 1], [0, 2], [1, 2]].map(correlation).into_iter();
    all.filter(|own| own.is_finite()).fold(1.0, f64::min)
}

/// The best candidate, with a start for its search and the reasons for it.
pub fn best(
    problem: &mut Problem,
    builder: &mut Builder,
    start: &Start,
) -> Result<(Candidate, Guess, Vec<String>)> {
    let formula = problem.formula;
    let mut reasons = Vec::new();
    let velocity = formula.fields[0].velocity;
    let is_asked = velocity == Some(Velocity::Constant) || formula.dynamics == Dynamics::Drifting;
    let may_drift = problem.series.longest_run() > 1
        && matches!(formula.dynamics, Dynamics::Auto | Dynamics::Drifting)
        && (is_asked || velocity.is_none());
    let drift = may_drift
        .then(|| flow::find(problem, start, is_asked, &mut reasons))
        .transpose()?
        .flatten();
    let (change, guess) = match (drift, formula.dynamics) {
        (Some(Drift { orders, guess }), _) => {
            (Change::Drifting(equations(problem, orders)?), guess)
        }
        (None, Dynamics::Autoregressive) => {
            (Change::AtRest(InTime::Autoregressive), start.guess.clone())
        }
        (None, _) => (Change::AtRest(InTime::Independent), start.guess.clone()),
    };
    let drifts = matches!(change, Change::Drifting(_));

    let stamps = &problem.sample.record.stamps;
    let rows = cut(stamps);
    let is_long = !formula.response.is_gaussian() && 2 * rows < stamps.len();
    let mut may_be_static = is_static_open(problem) && problem.series.steps() > 1;
    if may_be_static && (is_long || drifts) {
        // Over a few steps, a field that fades slowly passes for a static one.
        let likeness = lasting_pattern(&problem.series, &start.residuals);
        may_be_static = likeness > LASTING;
        reasons.extend((!may_be_static).then(|| {
            format!(
                "No static field: of the maps of each third of the record, two have a \
             correlation of {likeness:.2}, and need {LASTING}."
            )
        }));
    }
    let mut best = (
        Candidate {
            change,
            has_static: may_be_static || super::names_static(formula),
        },
        guess,
    );
    if may_be_static || !drifts {
        let whole = is_long.then(|| {
            let mut part = problem
                .sample
                .select(|stamp| *stamp < problem.sample.record.stamps[rows]);
            // Some of the mean's terms may have no rows there.
            part.trend.ridge = Some(weak_ridge(problem, start.guess.fields[0].sd));
            std::mem::replace(&mut problem.sample, part)
        });
        problem.refresh()?;
        let mut selection = Selection {
            problem,
            builder,
            reasons,
        };
        let trial = selection.run(best.0, &best.1)?;
        (best, reasons) = ((trial.candidate, trial.guess), selection.reasons);
        if let Some(whole) = whole {
            reasons.push(format!(
                "These choices were made on the first {rows} readings."
            ));
            problem.sample = whole;
            problem.refresh()?;
        }
    }
    // Vecchia's neighbours lie upwind, and so would miss a static field.
    problem.uses_vecchia = drifts && !best.0.has_static && suits_vecchia(problem);
    Ok((best.0, best.1, reasons))
}
