//! What a solver is asked to do.

use std::cell::{OnceCell, Ref, RefCell};
use std::ops::Range;
use std::sync::Arc;

use super::{Accuracy, SolverOptions, System};
use crate::data::{Series, Site, Slots};
use crate::error::Result;
use crate::latent::Sum;
use crate::likelihood::Weights;
use crate::parameter::Parameters;

/// What a workspace will be asked for.
///
/// A solver reads it from [`Job::task`], to cost its offer. See
/// [`Solver`](crate::Solver)'s example.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub enum Task {
    /// The likelihood alone.
    Likelihood,
    /// The likelihood and its gradient, many times over.
    Gradient(Accuracy),
    /// Means at the targets.
    Means,
    /// Means and variances there.
    Kriging,
    /// Forecasts from every origin.
    Rolling,
}

/// A sum of components to be conditioned on some rows. Static components are
/// not in it: they are columns of the trend.
///
/// [`Solver`](crate::Solver)'s example makes an offer for one.
pub struct Job<'a> {
    pub(crate) series: Arc<Series>,
    pub(crate) sum: Sum,
    /// Parameters and weights like those that the workspace will be given.
    pub(crate) at: &'a Parameters,
    pub(crate) weights: Weights,
    pub(crate) task: Task,
    pub(crate) options: SolverOptions,
    /// What several solvers need for their offers, and the chosen one for its
    /// work.
    system: RefCell<Option<System>>,
    slots: OnceCell<Slots>,
}

impl<'a> Job<'a> {
    pub(crate) fn new(
        series: Arc<Series>,
        sum: Sum,
        at: &'a Parameters,
        weights: Weights,
        task: Task,
        options: &SolverOptions,
    ) -> Self {
        Self {
            sum: sum.read_by(&series),
            series,
            at,
            weights,
            task,
            options: options.clone(),
            system: RefCell::new(None),
            slots: OnceCell::new(),
        }
    }

    /// What is wanted.
    pub fn task(&self) -> Task {
        self.task
    }

    /// The sum, if it is defined by its covariance. On a mesh it is not.
    pub fn stationary(&self) -> Option<&Sum> {
        self.sum.substeps().is_none().then_some(&self.sum)
    }

    /// The steps of each independent run. They lie end to end.
    pub fn runs(&self) -> &[Range<usize>] {
        &self.series.runs
    }

    /// The step and the site of each row, in order of step.
    pub fn rows(&self) -> Vec<(usize, Site)> {
        self.series.located(&self.series.rows)
    }

    /// The same for the targets.
    pub fn targets(&self) -> Vec<(usize, Site)> {
        self.series.located(&self.series.targets)
    }

    /// The sum as a chain, if it is defined as one and has no maps.
    pub(crate) fn system(&self) -> Result<Option<Ref<'_, System>>> {
        if self.stationary().is_none() && !self.sum.has_maps() && self.system.borrow().is_none() {
            self.system.replace(Some(self.take_system()?));
        }
        Ok(Ref::filter_map(self.system.borrow(), Option::as_ref).ok())
    }

    pub(crate) fn take_system(&self) -> Result<System> {
        self.system.take().map_or_else(
            || System::new(&self.sum, self.series.clone(), self.at, &self.weights),
            Ok,
        )
    }

    /// The sum as independent chains.
    pub(crate) fn take_systems(&self) -> Result<Vec<System>> {
        if !self.sum.has_maps() {
            return Ok(vec![self.take_system()?]);
        }
        let system = |(sum, series): (Sum, _)| System::new(&sum, series, self.at, &self.weights);
        super::chains::split(&self.sum, &self.series)
            .into_iter()
            .map(system)
            .collect()
    }

    pub(crate) fn slots(&self) -> &Slots {
        self.slots.get_or_init(|| self.series.slots())
    }

    /// The work of a whole task, in factorisations. A backward pass costs about
    /// two.
    pub(crate) fn passes(&self) -> f64 {
        if matches!(self.task, Task::Likelihood | Task::Means | Task::Rolling) {
            1.0
        } else {
            3.0
        }
    }
}
