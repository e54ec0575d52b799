//! The choice among a field that is new at each step, one that fades and one that drifts,
//! each with a static field or without.
//!
//! The cheap models come first, and each starts the next. A flow is tried only if they
//! leave a sign of one.

use std::collections::BTreeMap;

use super::candidate::{Builder, Candidate, Change};
use super::signs::Signs;
use super::start::{Start, weak_ridge};
use super::{equations, from_correlations, suits_vecchia};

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
/// What the static field, the memory and the flow must each gain in log-likelihood.
const STATIC_GAIN: f64 = 2.0;
const MEMORY_GAIN: f64 = 2.0;
const FLOW_GAIN: f64 = 5.0;
/// A static field whose log sd has a smaller standard error needs no trial without it.
const CLEAR: f64 = 0.3;
/// A flow is tried if the memory gains this much. So it is if some shift has this χ², which
/// chance gives about once in a hundred records, and has this much more than no shift has.
const STRONG_MEMORY: f64 = 10.0;
const SOME_FLOW: [f64; 2] = [13.0, 4.0];
/// A memory is tried if the χ² at rest is above this, or if the steps are so few that a static
/// field could hide one.
const SOME_MEMORY: f64 = 3.0;
const FEW_STEPS: usize = 6;
/// The second of `ORDERS` must gain this much. With no diffusion, its likelihood has sharp peaks
/// in the velocity by chance, and intervals about those are too narrow.
const ORDERS_GAIN: f64 = 4.0;
/// In a long record, a static field is tried if early and late maps have this correlation.
const LASTING: f64 = 0.4;
/// The orders (α, α_S) of a field that drifts.
pub const ORDERS: [(f64, f64); 2] = [(1.0, 1.0), (0.0, 2.0)];

/// Where the search for one candidate ended.
pub struct Trial {
    pub candidate: Candidate,
    pub guess: Guess,
    height: f64,
    is_static_clear: bool,
    /// What its residuals say, if it is the first and Laplace's method fitted it.
    signs: Option<Signs>,
}

struct Selection<'a, 'b> {
    problem: &'a mut Problem<'b>,
    builder: &'a mut Builder,
    start: &'a Start,
    /// Whether the whole record suits Vecchia's likelihood.
    may_use_vecchia: bool,
    /// The choices so far, in words.
    reasons: Vec<String>,
}

impl Selection<'_, '_> {
    fn search(&mut self, candidate: &Candidate, guess: &Guess, wants_signs: bool) -> Result<Trial> {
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
        let (optimum, signs) = if model.family().is_some() {
            let mut surface = LaplaceLikelihood::new(
                problem,
                &model,
                &parametrisation,
                &progress,
                Accuracy::Rough,
                SLACK,
            )?;
            let optimum = maximise(&mut surface, start, ITERATIONS)?;
            let range = model
                .guess(&parametrisation.value(&optimum.working)?, problem.extent)?
                .fields[0]
                .range;
            let mode = surface.mode();
            let signs = wants_signs
                .then(|| Signs::new(&problem.series, &mode.alpha, range, |x| mode.solve(x)));
            (optimum, signs.transpose()?)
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
            (
                maximise(
                    &mut surface.within(SLACK).under(problem.formula.priors),
                    start,
                    ITERATIONS,
                )?,
                None,
            )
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
            signs,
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
        match self.search(&candidate, &guess, false) {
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

    /// Where the search for a drifting field starts. From a short decay time, it could end
    /// at none, where the likelihood is flat in the velocity.
    fn set_moving(&self, at_rest: &Trial, signs: Option<Signs>) -> Scales {
        let step = self.problem.sample.record.clock.step();
        let field = at_rest.guess.fields[0];
        Scales {
            velocity: signs.map_or([0.0; 2], |signs| signs.shift.map(|length| length / step)),
            decay: field.decay.max(3.0 * step),
            ..field
        }
    }

    /// Vecchia's neighbours lie upwind, and so miss a static field.
    fn choose_likelihood(&mut self, like: &Trial) {
        self.problem.uses_vecchia = self.may_use_vecchia && !like.candidate.has_static;
    }

    /// A field that drifts, if it is better than the one at rest or `is_asked` for.
    fn with_flow(&mut self, at_rest: Trial, signs: Option<Signs>, is_asked: bool) -> Result<Trial> {
        const VERDICTS: [&str; 2] = ["No flow", "A flow"];
        let field = self.set_moving(&at_rest, signs);
        let [first, second] = ORDERS.map(|orders| equations(self.problem, orders));
        let drifting = |equations, like: &Trial| Candidate {
            change: Change::Drifting(equations),
            ..like.candidate
        };
        self.choose_likelihood(&at_rest);
        let mut fields = vec![field];
        if self.problem.uses_vecchia {
            // Precise readings that vary within a mesh's cells leave false signs in its residuals.
            fields.push(from_correlations(self.problem, self.start).fields[0]);
        }
        let candidate = drifting(first?, &at_rest);
        let mut trials = Vec::new();
        for field in fields {
            trials.extend(self.attempt(candidate.clone(), &at_rest, field)?);
        }
        let by_height = |a: &Trial, b: &Trial| a.height.total_cmp(&b.height);
        let Some(mut best) = trials.into_iter().max_by(by_height) else {
            self.reasons
                .push("No flow: its fit broke down, or would not fit in memory.".into());
            return Ok(at_rest);
        };
        // Vecchia's likelihood lies below the exact one, so it is set beside its own kind alone.
        let mut height = at_rest.height;
        if self.problem.uses_vecchia {
            height = f64::NEG_INFINITY;
        } else if !is_asked && best.height < height - FLOW_GAIN {
            return Ok(self.judge([at_rest, best], FLOW_GAIN, VERDICTS));
        }
        if best.candidate.has_static && self.is_static_open() {
            best = self.without_static(best)?;
        }
        let other = self.attempt(drifting(second?, &best), &best, best.guess.fields[0])?;
        best = other
            .filter(|other| other.height > best.height + ORDERS_GAIN)
            .unwrap_or(best);
        if is_asked {
            return Ok(best);
        }
        // It may owe its gain to a finer mesh or to none, so it is set beside itself at rest too.
        let mut still = best.candidate.clone();
        if let Change::Drifting(equations) = &mut still.change {
            equations[0].drifts = false;
        }
        if best.height > height + FLOW_GAIN {
            let still = self.attempt(still, &best, best.guess.fields[0])?;
            height = still.map_or(at_rest.height, |still| still.height.max(height));
        }
        Ok(self.judge([Trial { height, ..at_rest }, best], FLOW_GAIN, VERDICTS))
    }

    fn is_static_open(&self) -> bool {
        let formula = self.problem.formula;
        formula.open.is_some_and(|open| open.static_field) && !super::names_static(formula)
    }

    fn run(&mut self, may_be_static: bool) -> Result<Trial> {
        let formula = self.problem.formula;
        let steps = self.problem.series.longest_run();
        let is_open = steps > 1 && matches!(formula.dynamics, Dynamics::Auto | Dynamics::Drifting);
        let has_static = super::names_static(formula) || self.is_static_open() && may_be_static;
        let in_time = match formula.dynamics {
            Dynamics::Autoregressive => InTime::Autoregressive,
            _ => InTime::Independent,
        };
        let mut best = self.search(
            &Candidate {
                change: Change::AtRest(in_time),
                has_static,
            },
            &self.start.guess,
            is_open,
        )?;
        let Trial {
            height: independent,
            signs,
            ..
        } = best;
        if is_open && (steps <= FEW_STEPS || signs.is_none_or(|signs| signs.at_rest > SOME_MEMORY))
        {
            best = self.with_memory(best)?;
        } else if is_open {
            self.reasons
                .push("No memory from step to step: the residuals show none.".into());
        }
        let memory = best.height - independent;
        if has_static && self.is_static_open() {
            best = self.without_static(best)?;
        }
        let velocity = formula.fields[0].velocity;
        let is_asked =
            velocity == Some(Velocity::Constant) || formula.dynamics == Dynamics::Drifting;
        if !is_open || velocity == Some(Velocity::None) && !is_asked {
            return Ok(best);
        }
        let is_moved =
            signs.is_some_and(|own| own.moved > SOME_FLOW[0].max(own.at_rest + SOME_FLOW[1]));
        if !is_asked && !is_moved && memory < STRONG_MEMORY {
            self.reasons.push(
                "No flow: the residuals of one step do not turn up elsewhere in the next.".into(),
            );
            return Ok(best);
        }
        self.with_flow(best, signs, is_asked)
    }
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

/// The best candidate, and the reasons for it.
pub fn best(
    problem: &mut Problem,
    builder: &mut Builder,
    start: &Start,
) -> Result<(Trial, Vec<String>)> {
    let may_use_vecchia = suits_vecchia(problem);
    let stamps = &problem.sample.record.stamps;
    let rows = cut(stamps);
    let mut whole = None;
    let mut reasons = Vec::new();
    let mut may_be_static = problem.series.steps() > 1;
    if start.family.is_some() && 2 * rows < stamps.len() {
        // Over a few steps, a field that fades slowly passes for a static one.
        let likeness = lasting_pattern(&problem.series, &start.residuals);
        may_be_static &= likeness > LASTING;
        if !may_be_static && problem.formula.open.is_some_and(|open| open.static_field) {
            reasons.push(format!(
                "No static field: of the maps of each third of the record, two have a \
                 correlation of {likeness:.2}, and need {LASTING}."
            ));
        }
        let mut part = problem.sample.select(|stamp| *stamp < stamps[rows]);
        // Some of the mean's terms may have no rows there.
        part.trend.ridge = Some(weak_ridge(problem, start.guess.fields[0].sd));
        whole = Some(std::mem::replace(&mut problem.sample, part));
        problem.refresh()?;
    }
    let mut selection = Selection {
        problem,
        builder,
        start,
        may_use_vecchia,
        reasons,
    };
    let trial = selection.run(may_be_static)?;
    selection.choose_likelihood(&trial);
    let mut reasons = selection.reasons;
    if let Some(whole) = whole {
        reasons.push(format!(
            "These choices were made on the first {rows} readings."
        ));
        problem.sample = whole;
        problem.refresh()?;
    }
    Ok((trial, reasons))
}

/// A start for a drifting field that the formula names, from the fit of an independent one.
/// There is none if that fit breaks down.
pub fn drifting_start(
    problem: &mut Problem,
    builder: &mut Builder,
    start: &Start,
) -> Result<Option<Guess>> {
    let independent = Candidate {
        change: Change::AtRest(InTime::Independent),
        has_static: super::names_static(problem.formula),
    };
    let mut selection = Selection {
        problem,
        builder,
        start,
        may_use_vecchia: false,
        reasons: Vec::new(),
    };
    match selection.search(&independent, &start.guess, true) {
        Ok(trial) => Ok(Some(Guess {
            fields: vec![selection.set_moving(&trial, trial.signs)],
            ..trial.guess
        })),
        Err(Error::Numerical(_) | Error::TooLarge { .. }) => Ok(None),
        Err(error) => Err(error),
    }
}
