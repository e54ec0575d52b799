//! Estimation of a model whose every choice is made: by its full likelihood or
//! by pairs, with standard errors.

pub mod checks;
pub mod composite;
mod dataset;
pub mod design;
pub mod domain;
mod gridded;
pub mod laplace;
pub mod marginal;
mod posterior;
mod priors;
mod problem;
mod searched;
mod smoothing;
mod sources;
mod vast;

pub use dataset::Dataset;
pub use gridded::MOST_STATIONS;
pub use posterior::ParameterPosterior;
pub use problem::{Problem, is_unidentified};
pub use searched::{Budget, needs_neighbours, thinned};

use crate::error::{Result, require};
use crate::formula::{Checkpoint, Monitor};
use crate::latent::Guess;
use crate::model::{Model, Specification};
use crate::parameter::Parameters;
use crate::solver::LikelihoodKind;

impl Problem<'_> {
    pub fn is_pairwise(&self) -> bool {
        self.formula.solver.likelihood == LikelihoodKind::Pairwise
            || self.formula.generator.is_some()
    }

    /// Maximises from `start`, and from `guess` where that has no value. `held`
    /// is fixed beside what the user holds.
    pub fn estimate(
        &mut self,
        specification: Specification,
        guess: &Guess,
        start: &Parameters,
        held: &Parameters,
    ) -> Result<Model> {
        let (parametrisation, progress) =
            self.parametrisation(&specification, guess, start, held)?;
        require!(
            self.formula.priors.is_empty()
                || !self.is_pairwise() && self.formula.regional.is_none(),
            "this family or likelihood takes no priors: remove the `priors` keys"
        );
        if self.is_pairwise() {
            composite::estimate(self, specification, &parametrisation, &progress)
        } else if self.formula.response.is_gaussian() {
            marginal::estimate(self, specification, guess, &parametrisation, &progress)
        } else {
            laplace::estimate(self, specification, &parametrisation, &progress)
        }
    }

    /// The same from some parameters alone.
    pub fn estimate_from(
        &mut self,
        specification: &Specification,
        start: &Parameters,
        held: &Parameters,
    ) -> Result<Model> {
        self.estimate(
            specification.clone(),
            &specification.guess(start, self.extent)?,
            start,
            held,
        )
    }
}
