//! Quick fits of continuum fields, to a part of the data if there are many.
//!
//! They need no mesh, so they can choose the orders α and α_S and say what each
//! mesh must resolve. One field comes first. The whole sum then starts from
//! that field, divided among scales.

use std::sync::Arc;

use faer::prelude::*;

use super::{guess, rotation, specify, subsample};
use crate::data::Series;
use crate::error::{Error, Result};
use crate::formula::FieldFamily;
use crate::infer::marginal::{ProfileLikelihood, Progress};
use crate::infer::{Problem, is_unidentified, needs_neighbours};
use crate::latent::windborne::carried;
use crate::latent::{Component, Continuum, Equation, Guess, StationNoise, Sum, Term};
use crate::likelihood::Gaussian;
use crate::linalg::moments;
use crate::model::{LatentModel, Regression};
use crate::parameter::{Parameters, Parametrisation, scoped_name};
use crate::search::maximise;
use crate::solver::{Accuracy, LikelihoodKind, SolverOptions, Task};

const MOST_ITERATIONS: usize = 40;
/// A later candidate must gain this much log-likelihood, so that rounding
/// cannot decide.
const CLEARLY: f64 = 0.5;
/// The choices for a network turn on gains of several units, so its searches
/// may end this far below their maxima.
const NETWORK_SLACK: f64 = 0.3;
/// Those for a grid turn on gains for each reading, of ten times this.
const GRID_SLACK: f64 = 2e-5;
/// Of scattered readings, a pilot sees a sixth, within these limits, so that its hundred
/// evaluations cost about as much as the fit's ten. Each is given this many neighbours.
const SAMPLED_ROWS: [usize; 2] = [1000, 3000];
const SAMPLED_NEIGHBOURS: usize = 10;

/// The orders of some fields, and where their search should start.
#[derive(Clone)]
pub struct Draft {
    pub equations: Vec<Equation>,
    pub guess: Guess,
    /// Whether it is of the formula's whole sum, and not of one field that
    /// stands for it.
    pub is_whole: bool,
}

pub struct Pilot<'a> {
    problem: &'a Problem<'a>,
    series: Arc<Series>,
    residual: Mat<f64>,
    /// Starts for the static components, which the pilot leaves out.
    hints: Parameters,
    options: SolverOptions,
    /// How far below its maximum a search may end, if that is far.
    slack: Option<f64>,
}

/// Where one of a pilot's searches ended.
pub struct Outcome {
    pub loglik: f64,
    pub at: Parameters,
    /// The number of working values.
    pub freedom: usize,
}

/// Whether a formula is one field with white noise and at most station noise,
/// as the first pilot is.
pub fn is_simple(problem: &Problem) -> bool {
    let formula = problem.formula;
    let is_station_noise = |component: &Arc<dyn Component>| {
        Term::other(component.clone())
            .get::<StationNoise>()
            .is_some()
    };
    formula.fields.len() == 1
        && formula.components.iter().all(is_station_noise)
        && formula.likelihood.name() == "gaussian"
}

impl<'a> Pilot<'a> {
    /// For the problem's rows as `series` lays them out and weighs them.
    pub fn new(problem: &'a Problem, series: &Arc<Series>, residual: MatRef<'_, f64>) -> Self {
        if problem.is_scattered() && series.comm.is_alone() && series.count() > SAMPLED_ROWS[0] {
            return Self::of_scattered(problem, series, residual);
        }
        let (series, residual) = subsample::of(series, residual);
        let options = SolverOptions {
            memory_gb: problem.formula.solver.memory_gb,
            ..SolverOptions::default()
        };
        Self {
            problem,
            series,
            residual,
            hints: Parameters::default(),
            options: options.local(),
            slack: None,
        }
    }

    /// For the choice of an automatic model, on the likelihood that suits the layout.
    pub fn of_layout(problem: &'a Problem) -> Self {
        let series = &problem.series;
        if needs_neighbours(series) || series.stack.is_none() && !problem.is_long_network() {
            Self::of_scattered(problem, series, problem.residual())
        } else if series.stack.is_some() {
            Self::of_grid(problem)
        } else {
            Self::of_network(problem, series)
        }
    }

    /// For readings that are mostly noise, which take more rows and more neighbours to show a flow.
    pub fn thorough(problem: &'a Problem) -> Self {
        let mut pilot = Self::of_scattered(problem, &problem.series, problem.residual());
        let stride = problem.series.count().div_ceil(SAMPLED_ROWS[1]);
        pilot.options = pilot.options.vecchia(2 * SAMPLED_NEIGHBOURS, stride);
        pilot.slack = Some(NETWORK_SLACK * stride as f64);
        pilot
    }

    /// For a fixed network, on the conditional likelihood.
    fn of_network(problem: &'a Problem, series: &Arc<Series>) -> Self {
        let (series, residual, lags) = subsample::of_network(series, problem.residual());
        Self {
            problem,
            slack: Some(NETWORK_SLACK),
            series,
            residual,
            hints: Parameters::default(),
            options: problem.formula.solver.local().conditional(lags),
        }
    }

    /// The same for scattered readings, on some terms of Vecchia's likelihood.
    /// Each has its neighbours among all the rows.
    fn of_scattered(problem: &'a Problem, series: &Arc<Series>, residual: MatRef<'_, f64>) -> Self {
        let rows = series.count();
        let stride = (rows / (rows / 6).clamp(SAMPLED_ROWS[0], SAMPLED_ROWS[1])).max(1);
        let options = problem.formula.solver.vecchia(SAMPLED_NEIGHBOURS, stride);
        Self {
            problem,
            slack: Some(NETWORK_SLACK * options.stride as f64),
            series: series.on_every_rank(),
            residual: series.comm.stack(residual.to_owned()),
            hints: Parameters::default(),
            options,
        }
    }

    /// The same for a grid, on all of the problem's frames.
    fn of_grid(problem: &'a Problem) -> Self {
        Self {
            problem,
            slack: Some(NETWORK_SLACK.max(GRID_SLACK * problem.series.count() as f64)),
            series: problem.series.clone(),
            residual: problem.residual().to_owned(),
            hints: Parameters::default(),
            options: SolverOptions {
                periodograms: Some(Arc::default()),
                ..problem.formula.solver.local()
            },
        }
    }

    /// The number of readings that it sees.
    pub fn count(&self) -> usize {
        self.series.count() / self.options.stride
    }

    /// A field from the correlations of those readings, and the same at rest if
    /// that one drifts.
    pub fn starts(&self, drifts: bool) -> Vec<Guess> {
        let residual = self.residual.col_as_slice(0);
        let step = self.problem.sample.record.clock.step();
        let mut drifting = match &self.series.stack {
            _ if self.options.likelihood == LikelihoodKind::Vecchia => {
                let (part, residual) = subsample::of(&self.series, self.residual.as_ref());
                guess::from_correlations(
                    &part,
                    residual.col_as_slice(0),
                    self.series.bounds(),
                    step,
                )
            }
            Some(stack) => guess::from_images(stack, self.series.steps(), residual, step),
            None => {
                let (first, rows) = self.series.part(&self.series.runs, |site| {
                    self.series.sites[site].variable == 0
                });
                let residual = Vec::from_iter(rows.into_iter().map(|row| residual[row]));
                guess::from_correlations(&first, &residual, self.problem.series.bounds(), step)
            }
        };
        if drifts && self.problem.sample.record.frame.is_global {
            let field = &mut drifting.fields[0];
            (field.velocity, field.spin) =
                rotation::from_neighbours(&self.series, residual, field.range, step);
        }
        if let Some((wind, _)) = &self.problem.uniform_wind {
            let field = &mut drifting.fields[0];
            let (scale, turn) = guess::from_wind(&self.series, residual, wind, field.range, step);
            let (sine, cosine) = turn.to_radians().sin_cos();
            field.velocity = carried([scale * cosine, scale * sine], wind.usual());
        }
        let mut starts = vec![drifting.clone()];
        if drifts && drifting.fields[0].local_speed() > 0.0 {
            starts.push(Guess {
                fields: vec![drifting.fields[0].without_flow()],
                ..drifting
            });
        }
        starts
    }

    /// For the whole sum. In a fixed network, each station's mean stands in for
    /// the static components.
    pub fn of_sum(problem: &'a Problem) -> Result<Self> {
        let series = &problem.series;
        let mut residual = problem.residual().to_owned();
        let mut hints = Parameters::default();
        if problem.sample.knots.is_some() && series.network().is_some() {
            let mut totals = vec![[0.0; 2]; series.sites.len()];
            for (row, &site) in series.rows.sites.iter().enumerate() {
                totals[site as usize][0] += residual[(row, 0)];
                totals[site as usize][1] += 1.0;
            }
            let means: Vec<f64> = totals.iter().map(|[sum, count]| sum / count).collect();
            series
                .rows
                .sites
                .iter()
                .enumerate()
                .for_each(|(row, &site)| residual[(row, 0)] -= means[site as usize]);
            let sd = moments(means.into_iter()).1;
            hints.set("static.sd", &[sd.max(f64::MIN_POSITIVE)]);
        }
        Ok(Self {
            hints,
            ..Self::new(problem, series, residual.as_ref())
        })
    }

    /// The user's values that mean the same in a pilot's model. Gneiting's do
    /// not, nor does τ in a stand-in for a rough field.
    fn given(&self, model: &LatentModel, equations: &[Equation], names: &[String]) -> Parameters {
        let formula = self.problem.formula;
        let mut given = formula
            .parameters
            .clone()
            .only(|name| names.iter().any(|own| own == name));
        for (number, term) in model.sum.fields().enumerate() {
            let is_foreign = formula
                .fields
                .get(number)
                .is_none_or(|field| field.family != FieldFamily::Equation);
            let is_stand_in = equations[number].with_variance() != equations[number];
            for (local, _) in model.own(term, &formula.parameters).iter() {
                if is_foreign || is_stand_in && local == "tau" {
                    given = given.only(|name| name != scoped_name(&term.scope, local));
                }
            }
        }
        given
    }

    /// Where a search of so many iterations from `guess` ends, unless it breaks
    /// down.
    pub fn fit(
        &self,
        model: &LatentModel,
        equations: &[Equation],
        guess: &Guess,
        iterations: usize,
    ) -> Result<Option<Outcome>> {
        let Problem {
            formula, extent, ..
        } = *self.problem;
        let declared = model.parameters(guess, extent);
        let given = self.given(
            model,
            equations,
            &Vec::from_iter(declared.iter().map(|parameter| parameter.name.clone())),
        );
        let is_fixed = |name: &str| {
            given.get(name).is_some() && formula.is_fixed(name)
                || is_unidentified(name, &self.series)
        };
        let parametrisation =
            Parametrisation::with_hints(declared, &guess.hints, &given, is_fixed)?;

        let progress = Progress {
            monitor: formula.monitor.throughout("pilot fit"),
            checkpoint: None,
        };
        let regression = Regression {
            model,
            series: &self.series,
            knots: None,
            columns: self.residual.as_ref(),
        };
        let search = || {
            let mut planned = regression.plan(
                &parametrisation.start,
                Task::Gradient(Accuracy::Rough),
                &self.options,
            )?;
            let mut surface = ProfileLikelihood::new(
                &mut planned,
                regression,
                &parametrisation,
                // Neighbours that were chosen at the start are chosen again near the end.
                if self.options.likelihood == LikelihoodKind::Vecchia {
                    Accuracy::Search
                } else {
                    Accuracy::Rough
                },
                &progress,
            );
            if let Some(slack) = self.slack {
                surface = surface.within(slack);
            }
            let optimum = maximise(&mut surface, parametrisation.origin(), iterations)?;
            Ok(Outcome {
                loglik: optimum.height / self.options.stride as f64,
                at: parametrisation.value(&optimum.working)?,
                freedom: optimum.working.len(),
            })
        };
        match search() {
            Err(Error::Numerical(_)) => Ok(None),
            other => other.map(Some),
        }
    }

    /// The most likely of some candidates. The first is tried from each start,
    /// and the others from the best so far.
    fn choose(
        &self,
        candidates: &[Vec<Equation>],
        starts: &[Guess],
        model: impl Fn(&[Equation]) -> LatentModel,
    ) -> Result<(Vec<Equation>, Guess)> {
        let mut best = (f64::NEG_INFINITY, &candidates[0], starts[0].clone());
        let attempts = starts
            .iter()
            .map(|start| (&candidates[0], Some(start)))
            .chain(candidates[1..].iter().map(|other| (other, None)));
        for (equations, start) in attempts {
            let model = model(equations);
            let found = self.fit(&model, equations, start.unwrap_or(&best.2), MOST_ITERATIONS)?;
            if let Some(found) = found.filter(|found| found.loglik > best.0 + CLEARLY) {
                best = (
                    found.loglik,
                    equations,
                    model.guess(&found.at, self.problem.extent)?,
                );
            }
        }
        Ok(self
            .problem
            .formula
            .solver
            .comm
            .agree((best.1.clone(), best.2)))
    }

    /// One field in place of the formula's sum. It is tried at rest as well as
    /// drifting.
    pub fn one_field(&self) -> Result<Draft> {
        let problem = self.problem;
        let step = problem.sample.record.clock.step();
        let mut candidates = specify::candidates(problem)?;
        for equations in &mut candidates {
            equations.resize(
                1,
                Equation {
                    alpha: 0.0,
                    alpha_s: 2.0,
                    step,
                    drifts: true,
                    anisotropic: false,
                    spins: specify::spins(problem, 0),
                },
            );
        }
        candidates.dedup();
        let starts = self.starts(candidates[0][0].drifts);
        let model = |equations: &[Equation]| {
            let field = Continuum::new(equations[0].with_variance());
            let mut terms = Sum::of_field(field, step).terms;
            let station_noise = problem.sample.station_noise;
            terms.extend(station_noise.then(|| Term::other(Arc::new(StationNoise::ar1()))));
            LatentModel::new(
                Sum::new(terms, step, problem.formula.domain.clone()),
                Arc::new(Gaussian::default()),
            )
        };
        let (equations, guess) = self.choose(&candidates, &starts, model)?;
        Ok(Draft {
            equations,
            guess,
            is_whole: is_simple(problem),
        })
    }

    /// Every component that changes in time, from the fit of one field.
    pub fn whole_sum(&self, single: &Draft) -> Result<Draft> {
        let problem = self.problem;
        let mut candidates = specify::candidates(problem)?;
        // The orders that suited one field go first.
        candidates.sort_by_key(|equations| equations.first() != single.equations.first());
        let model = |equations: &[Equation]| {
            let fields = equations.iter().map(|equation| {
                Arc::new(Continuum::new(equation.with_variance())) as Arc<dyn Component>
            });
            let model = specify::summed(problem, problem.formula, fields.collect());
            model.with_terms(model.dynamic.terms.clone())
        };
        let start = guess::divided(&single.guess, problem.formula.fields.len());
        let (equations, mut guess) = self.choose(&candidates, &[start], model)?;
        guess.hints = guess.hints.overridden(&self.hints);
        Ok(Draft {
            equations,
            guess,
            is_whole: true,
        })
    }
}
