//! The components of an automatic model, by a stepwise search among pilot fits.
//!
//! Each fit starts from the best so far. A larger model is kept if each further
//! parameter gains more than its BIC penalty, and also narrows the one-step errors by a
//! share that a user could notice.

use rayon::prelude::*;

use super::trial::{Structure, Trial};
use crate::auto::pilot::Pilot;
use crate::auto::{guess, specify};
use crate::error::Result;
use crate::formula::{FieldFamily, Open, Velocity};
use crate::infer::Problem;
use crate::latent::{Equation, Guess};
use crate::linalg::dense;
use crate::parameter::Scales;

/// The smoothnesses ν = α + α_S − 1 to choose among. A search starts at the
/// middle one, with α = 1, so that small features fade first.
const SMOOTHNESS: [f64; 3] = [0.5, 1.0, 2.0];
const MOST_FIELDS: usize = 3;
/// The iterations for a new field, and for a change to a model that has been
/// fitted. A change that has not paid by then seldom does.
const LONG: usize = 20;
const SHORT: usize = 6;
/// The least gain in log-likelihood for each reading that a parameter is worth.
const NOTICEABLE: f64 = 2e-4;
/// Other orders cost no parameter, and must gain this much.
const CLEARLY: f64 = 2.0;
/// A third field is tried only if the second gained this many times its price,
/// and must do the same.
const PROMISING: f64 = 5.0;

pub struct Selection<'a> {
    problem: &'a Problem<'a>,
    pilot: Pilot<'a>,
    open: Open,
}

impl<'a> Selection<'a> {
    pub fn new(problem: &'a Problem, open: Open) -> Self {
        Self {
            problem,
            pilot: Pilot::of_layout(problem),
            open,
        }
    }

    /// The same on a thorough pilot.
    pub fn thorough(problem: &'a Problem, open: Open) -> Self {
        Self {
            problem,
            pilot: Pilot::thorough(problem),
            open,
        }
    }

    /// What the further parameters of a larger model must gain.
    fn price(&self, smaller: &Trial, larger: &Trial) -> f64 {
        let readings = self.pilot.count() as f64;
        (0.5 * readings.ln()).max(NOTICEABLE * readings)
            * larger.freedom.saturating_sub(smaller.freedom) as f64
    }

    /// The fit of each candidate from its start, unless it breaks down.
    fn trials(
        &self,
        candidates: Vec<(Structure, Guess)>,
        iterations: usize,
    ) -> Result<Vec<Option<Trial>>> {
        let trial = |(structure, start): (Structure, Guess)| {
            let model = structure.model(self.problem, self.open);
            let Some(found) = self
                .pilot
                .fit(&model, &structure.equations, &start, iterations)?
            else {
                return Ok(None);
            };
            Ok(Some(Trial {
                guess: model.guess(&found.at, self.problem.extent)?,
                loglik: found.loglik,
                freedom: found.freedom,
                at: found.at,
                structure,
                model,
            }))
        };
        candidates
            .into_par_iter()
            .with_max_len(1)
            .map(trial)
            .collect()
    }

    /// The most likely of some candidates. A later one must be clearly better.
    fn best(
        &self,
        candidates: Vec<(Structure, Guess)>,
        iterations: usize,
    ) -> Result<Option<Trial>> {
        let trials = self.trials(candidates, iterations)?.into_iter().flatten();
        Ok(trials.reduce(|best, next| {
            if next.loglik > best.loglik + CLEARLY {
                next
            } else {
                best
            }
        }))
    }

    /// The equation of the formula's field with this number, or of one more
    /// like its last.
    fn equation(&self, number: usize) -> Option<Equation> {
        let fields = &self.problem.formula.fields;
        let field = fields.get(number).or(fields.last())?;
        Some(Equation {
            alpha: 1.0,
            alpha_s: SMOOTHNESS[1],
            step: self.problem.sample.record.clock.step(),
            drifts: field.velocity != Some(Velocity::None) && self.problem.series.longest_run() > 1,
            anisotropic: field.anisotropic,
            spins: specify::spins(self.problem, number),
        })
    }

    /// The formula's first field, with station noise unless that is ruled out.
    pub fn one_field(&self) -> Result<Trial> {
        self.orders(self.first_field(self.equation(0))?, 0, false)
    }

    /// The same at rest, unless a flow pays. Along a track, time follows distance,
    /// and a flow that is not there can hold a search.
    pub fn one_field_from_rest(&self, choices: &mut Vec<String>) -> Result<Trial> {
        let written = self.equation(0).filter(|own| own.drifts);
        let Some(equation) = written.filter(|_| {
            self.problem
                .formula
                .fields
                .iter()
                .all(|field| field.velocity.is_none())
        }) else {
            return self.one_field();
        };
        let at_rest = self.first_field(Some(Equation {
            drifts: false,
            ..equation
        }))?;

        let trial = self.with_flow(at_rest, choices)?;
        self.orders(trial, 0, false)
    }

    /// One drifting field with the better α, unless it is no better than one at rest and
    /// the flow is not `required`.
    pub fn drifting_field(
        &self,
        required: bool,
        choices: &mut Vec<String>,
    ) -> Result<Option<Trial>> {
        /// With no diffusion, noisy readings give sharp peaks in the velocity by chance.
        const GAIN_WITHOUT_DIFFUSION: f64 = 4.0;
        let equation = self.equation(0).map(|own| Equation {
            drifts: own.drifts && required,
            ..own
        });
        let mut trial = self.first_field(equation)?;
        if !required {
            trial = self.with_flow(trial, choices)?;
            if !trial.structure.equations[0].drifts {
                return Ok(None);
            }
        }
        let other = self.with_other_alpha(trial.clone())?;
        let is_better = other.loglik > trial.loglik + GAIN_WITHOUT_DIFFUSION;
        Ok(Some(if is_better { other } else { trial }))
    }

    /// A field at rest, set moving if that pays.
    fn with_flow(&self, at_rest: Trial, choices: &mut Vec<String>) -> Result<Trial> {
        let mut structure = at_rest.structure.clone();
        structure.equations[0].drifts = true;
        let mut starts = self.pilot.starts(true);
        starts.truncate(1);
        starts.insert(0, at_rest.same());
        let candidates = starts.into_iter().map(|start| (structure.clone(), start));
        let Some(drifting) = self.best(candidates.collect(), LONG)? else {
            return Ok(at_rest);
        };
        let gain = drifting.loglik - at_rest.loglik;
        let price = self.price(&at_rest, &drifting);
        choices.push(verdict("flow", gain, price));
        Ok(if gain > price { drifting } else { at_rest })
    }

    fn first_field(&self, equation: Option<Equation>) -> Result<Trial> {
        let structure = Structure {
            equations: Vec::from_iter(equation),
            station_noise: true,
            shares_flow: false,
        };
        let starts = self
            .pilot
            .starts(structure.equations.iter().any(|equation| equation.drifts));
        let candidates = starts.into_iter().map(|start| (structure.clone(), start));
        self.best(candidates.collect(), LONG)?
            .ok_or_else(dense::not_positive_definite)
    }

    /// The same structure, fitted to this selection's readings.
    pub fn again(&self, trial: &Trial) -> Result<Trial> {
        let start = match self.open.fields && trial.count() > 1 {
            true => trial.sorted()?,
            false => (trial.structure.clone(), trial.same()),
        };
        self.best(vec![start], LONG)?
            .ok_or_else(dense::not_positive_definite)
    }

    /// The trial with the best orders for one of its fields. From each better pair, the next smoothness
    /// up or down is tried, and the other α: a rough field that decays as a whole can pass for a
    /// smooth one whose small features fade first.
    fn orders(&self, mut trial: Trial, number: usize, tries_alpha: bool) -> Result<Trial> {
        let mut tried = Vec::new();
        while let Some(own) = trial.structure.equations.get(number) {
            let (alpha, smoothness) = (own.alpha, own.smoothness());
            tried.push((alpha, smoothness));
            let is_next = |nu: &f64| [0.5, 2.0].contains(&(nu / smoothness));
            let mut others =
                Vec::from_iter(SMOOTHNESS.into_iter().filter(is_next).map(|nu| (alpha, nu)));
            if tries_alpha && self.problem.series.longest_run() > 1 {
                others.push((1.0 - alpha, smoothness));
            }
            others.retain(|orders| !tried.contains(orders));
            if others.is_empty() {
                break;
            }
            tried.extend(&others);
            trial = self.best_orders(trial, number, others.into_iter())?;
        }
        Ok(trial)
    }

    /// The trial with the best of some pairs of α and ν for one field, if that is clearly better.
    fn best_orders(
        &self,
        trial: Trial,
        number: usize,
        others: impl Iterator<Item = (f64, f64)>,
    ) -> Result<Trial> {
        let fields = &self.problem.formula.fields;
        if fields
            .get(number)
            .or(fields.last())
            .is_none_or(|field| field.family != FieldFamily::Equation)
        {
            return Ok(trial);
        }
        let own = trial.structure.equations[number];
        let candidate = |(alpha, smoothness): (f64, f64)| {
            let mut structure = trial.structure.clone();
            structure.equations[number] = Equation {
                alpha,
                alpha_s: smoothness + 1.0 - alpha,
                ..own
            };
            (structure, trial.start(0..trial.count(), Some(number)))
        };
        let others = self.trials(others.map(candidate).collect(), SHORT)?;
        // Readings seldom tell the smoothness well, so the usual one stands unless another is
        // clearly better.
        let is_usual =
            |trial: &Trial| trial.structure.equations[number].smoothness() == SMOOTHNESS[1];
        let better = |best: Trial, next: Trial| {
            let needed = if is_usual(&next) && !is_usual(&best) {
                -CLEARLY
            } else {
                CLEARLY
            };
            if next.loglik > best.loglik + needed {
                next
            } else {
                best
            }
        };
        Ok(others.into_iter().flatten().fold(trial, better))
    }

    /// The trial with the other α for its last field, at its own smoothness or the middle one, if that is better.
    fn with_other_alpha(&self, trial: Trial) -> Result<Trial> {
        let last = trial.count() - 1;
        let own = trial.structure.equations[last];
        let mut others =
            Vec::from([own.smoothness(), SMOOTHNESS[1]].map(|nu| (1.0 - own.alpha, nu)));
        others.dedup();
        self.best_orders(trial, last, others.into_iter())
    }

    /// The best fit with one more field: from the last one split in two, or
    /// from a small one at rest.
    fn with_another(&self, trial: &Trial) -> Result<Option<Trial>> {
        let last = trial.count() - 1;
        let mut structure = trial.structure.clone();
        let Equation {
            alpha,
            alpha_s,
            step,
            drifts,
            ..
        } = structure.equations[last];
        let is_flow_open = self
            .problem
            .formula
            .fields
            .iter()
            .all(|field| field.velocity.is_none());
        structure
            .equations
            .extend(self.equation(last + 1).map(|own| Equation {
                alpha,
                alpha_s,
                drifts: if is_flow_open { drifts } else { own.drifts },
                ..own
            }));
        let field = trial.guess.fields[last];
        let mut split = trial.start(0..trial.count(), Some(last));
        split.fields.pop();
        split
            .fields
            .extend(guess::divided(&Guess::of_field(field), 2).fields);
        let mut beside = trial.same();
        beside.fields.push(Scales {
            sd: field.sd / 3.0,
            decay: 2.0 * step,
            ..Scales::at_rest(field.range.min(self.problem.extent) / 4.0)
        });
        self.best(vec![(structure.clone(), split), (structure, beside)], LONG)
    }

    /// What a further field is called.
    fn further(&self, ordinal: &str) -> String {
        match self.problem.series.longest_run() {
            1 => format!("{ordinal} field"),
            _ => format!("{ordinal} drifting field"),
        }
    }

    /// The number of fields, from a fit of one.
    pub fn fields(&self, mut trial: Trial, choices: &mut Vec<String>) -> Result<Trial> {
        if trial.count() == 0 {
            return Ok(trial);
        }
        while trial.count() < self.problem.formula.fields.len() {
            trial = self
                .with_another(&trial)?
                .ok_or_else(dense::not_positive_definite)?;
        }
        let fewest = trial.clone();
        let mut verdicts = Vec::new();
        while self.open.fields && trial.count() < MOST_FIELDS {
            let Some(larger) = self.with_another(&trial)? else {
                break;
            };
            let (ordinal, factor) = [("second", 1.0), ("third", PROMISING)][trial.count() - 1];
            let price = factor * self.price(&trial, &larger);
            let gain = larger.loglik - trial.loglik;
            verdicts.push(verdict(&self.further(ordinal), gain, price));
            if gain <= price {
                break;
            }
            trial = larger;
            if gain < PROMISING * price {
                break;
            }
        }
        // Further fields can stand in for the right orders, so they must beat the model with those.
        if trial.count() > fewest.count() {
            let smaller = self.with_other_alpha(fewest)?;
            let gain = trial.loglik - smaller.loglik;
            let price = self.price(&smaller, &trial);
            if gain <= price {
                verdicts = vec![verdict(&self.further("second"), gain, price)];
                trial = smaller;
            }
        }
        choices.append(&mut verdicts);
        Ok(trial)
    }

    /// The orders of the fields, their anisotropy, whether they share a flow,
    /// and the station noise. The field that changes most in a step is put
    /// first.
    pub fn details(&self, trial: &Trial, choices: &mut Vec<String>) -> Result<Trial> {
        let mut trial = self.again(trial)?;
        let count = trial.count();
        for number in 0..count {
            trial = self.orders(trial, number, true)?;
        }
        type Change = fn(&mut Structure);
        let drifts = trial
            .structure
            .equations
            .iter()
            .all(|equation| equation.drifts);
        let changes: [(bool, &str, Change); 3] = [
            (
                self.open.anisotropy && count > 0,
                "anisotropy",
                |structure| {
                    structure
                        .equations
                        .iter_mut()
                        .for_each(|equation| equation.anisotropic = true)
                },
            ),
            (
                self.open.shared_flow && count > 1 && drifts,
                "separate flow for each field",
                |structure| structure.shares_flow = true,
            ),
            (
                self.open.station_noise && count > 0,
                "lasting noise at each station",
                |structure| structure.station_noise = false,
            ),
        ];
        let changes: Vec<_> = changes.into_iter().filter(|change| change.0).collect();
        let candidate = |(.., change): &(bool, &str, Change)| {
            let mut structure = trial.structure.clone();
            change(&mut structure);
            (structure, trial.same())
        };
        let others = self.trials(changes.iter().map(candidate).collect(), SHORT)?;
        // Each change is judged alone. Those that pay are then made together.
        let mut structure = trial.structure.clone();
        let mut made = Vec::new();
        for ((_, name, change), other) in changes.into_iter().zip(others) {
            let Some(other) = other else {
                continue;
            };
            let is_larger = other.freedom > trial.freedom;
            let [smaller, larger] = if is_larger {
                [&trial, &other]
            } else {
                [&other, &trial]
            };
            let gain = larger.loglik - smaller.loglik;
            let price = self.price(smaller, larger);
            choices.push(verdict(name, gain, price));
            if (gain > price) == is_larger {
                change(&mut structure);
                made.push(other);
            }
        }
        if made.len() > 1 {
            return Ok(self
                .best(vec![(structure, made[0].same())], SHORT)?
                .unwrap_or(trial));
        }
        Ok(made.pop().unwrap_or(trial))
    }
}

/// Whether a part of the model was kept, and why.
fn verdict(part: &str, gain: f64, price: f64) -> String {
    let article = match (gain > price, part) {
        (false, _) => "No",
        (true, "anisotropy") => "Some",
        (true, _) => "A",
    };
    format!(
        "{article} {part}: it gains {:.0} in a pilot's log-likelihood, and needs {price:.0}.",
        gain.max(0.0)
    )
}
