//! A candidate for the automatic model: its components, and their pilot fit.

use crate::auto::specify;
use crate::error::Result;
use crate::formula::{Field, Formula, Open, Velocity};
use crate::infer::Problem;
use crate::latent::{Equation, Guess, Kernel, StationNoise, Term};
use crate::linalg::Linearised;
use crate::model::LatentModel;
use crate::parameter::{Parameters, scoped_name};

#[derive(Clone, Debug)]
pub struct Structure {
    /// One for each field. Gneiting's takes no notice of the orders.
    pub equations: Vec<Equation>,
    pub station_noise: bool,
    pub shares_flow: bool,
}

impl Structure {
    /// The formula with these components.
    pub fn formula(&self, formula: &Formula, open: Open) -> Formula {
        let field = |(number, equation): (usize, &Equation)| {
            let written = &formula.fields[number.min(formula.fields.len() - 1)];
            Field {
                alpha: Some(equation.alpha),
                alpha_s: Some(equation.alpha_s),
                anisotropic: equation.anisotropic,
                velocity: if equation.drifts {
                    written.velocity
                } else {
                    Some(Velocity::None)
                },
                shares_flow: written.shares_flow || self.shares_flow,
                ..written.clone()
            }
        };
        let formula = Formula {
            fields: self.equations.iter().enumerate().map(field).collect(),
            ..formula.clone()
        };
        match open.station_noise && self.station_noise {
            true => formula.plus(StationNoise::ar1()),
            false => formula,
        }
    }

    pub fn model(&self, problem: &Problem, open: Open) -> LatentModel {
        let formula = self.formula(problem.formula, open);
        specify::assembled(
            problem,
            &formula,
            &self.equations,
            vec![None; self.equations.len()],
        )
    }
}

/// A structure with its pilot fit.
#[derive(Clone)]
pub struct Trial {
    pub structure: Structure,
    pub at: Parameters,
    pub model: LatentModel,
    pub guess: Guess,
    pub loglik: f64,
    pub freedom: usize,
}

impl Trial {
    pub fn kernel(&self, lags: usize) -> Result<Kernel> {
        self.model
            .kernel(&Linearised::constant(self.at.clone()), lags)
    }

    /// A start with these of its fields, in this order. Each keeps all of its
    /// own parameters, unless it is the one that is to change.
    pub fn start(&self, order: impl Iterator<Item = usize>, changed: Option<usize>) -> Guess {
        let mut start = Guess {
            fields: Vec::new(),
            ..self.guess.clone()
        };
        for (new, old) in order.enumerate() {
            start.fields.push(self.guess.fields[old]);
            if changed != Some(old) {
                let own = self.model.own(&self.model.sum.terms[old], &self.at);
                start.hints = start
                    .hints
                    .overridden(&own.renamed(|name| scoped_name(&Term::field_scope(new), name)));
            }
        }
        if start.fields.is_empty() {
            start.fields = self.guess.fields.clone();
        }
        start
    }

    /// Its structure and a start, with the fields in order of their change over
    /// one step.
    pub fn sorted(&self) -> Result<(Structure, Guess)> {
        let change = |term| Ok(self.model.variances(term, &self.at)?[1]);
        let changes: Vec<f64> = self.model.sum.fields().map(change).collect::<Result<_>>()?;
        let mut order = Vec::from_iter(0..changes.len());
        order.sort_by(|&a, &b| changes[b].total_cmp(&changes[a]));
        let structure = Structure {
            equations: order.iter().map(|&k| self.structure.equations[k]).collect(),
            ..self.structure.clone()
        };
        Ok((structure, self.start(order.into_iter(), None)))
    }

    pub fn count(&self) -> usize {
        self.structure.equations.len()
    }

    pub fn same(&self) -> Guess {
        self.start(0..self.count(), None)
    }
}
