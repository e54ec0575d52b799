//! Rows that are divided among ranks, for a solver that needs them all. Each
//! rank then repeats its work.

use std::ops::Range;

use faer::prelude::*;

use super::{Accuracy, Diagnostics, Job, Marginal, Offer, Posterior, Workspace};
use crate::communicator::Communicator;
use crate::data::Series;
use crate::error::Result;
use crate::likelihood::Weights;
use crate::linalg::Linearised;
use crate::parameter::Parameters;

/// A row's site and step as a message, in a list, and in the table that finds
/// repeated sites.
const BYTES_PER_ROW: f64 = 400.0;

/// The bytes that it takes to bring all the rows to each rank.
pub fn replication_bytes(series: &Series) -> f64 {
    if series.comm.is_alone() {
        0.0
    } else {
        BYTES_PER_ROW * series.count() as f64
    }
}

/// The job with all its rows on each rank, if they are divided and the offer
/// cannot take them so.
pub fn undivided<'a>(job: &Job<'a>, offer: &Offer) -> Option<Job<'a>> {
    let comm = job.series.comm;
    (!comm.is_alone() && !offer.is_distributed).then(|| {
        Job::new(
            job.series.on_every_rank(),
            job.sum.clone(),
            job.at,
            of_all(comm, &job.weights),
            job.task,
            &job.options.local(),
        )
    })
}

fn of_all(comm: Communicator, weights: &Weights) -> Weights {
    weights.with_own(weights.own.as_ref().map(|own| comm.concat(own.to_vec())))
}

/// A workspace for all the rows, which takes and gives this rank's.
pub struct Replicated<W: ?Sized> {
    whole: Box<W>,
    comm: Communicator,
    own: Range<usize>,
}

impl<W: ?Sized> Replicated<W> {
    pub fn new(whole: Box<W>, job: &Job) -> Self {
        let comm = job.series.comm;
        Self {
            whole,
            comm,
            own: comm.span(job.series.rows.count()),
        }
    }

    fn stacked(&self, x: MatRef<'_, f64>) -> Mat<f64> {
        self.comm.stack(x.to_owned())
    }
}

impl<W: Workspace + ?Sized> Workspace for Replicated<W> {
    fn refine(&mut self, accuracy: Accuracy) -> bool {
        self.comm.any(self.whole.refine(accuracy))
    }

    fn diagnostics(&self) -> Diagnostics {
        self.whole.diagnostics()
    }
}

/// Whatever steers a search is taken from the first rank, since the ranks may
/// round differently.
impl Marginal for Replicated<dyn Marginal> {
    fn evaluate(
        &mut self,
        at: &Linearised<Parameters>,
        weights: &Weights,
        x: MatRef<'_, f64>,
    ) -> Result<(f64, Mat<f64>)> {
        let x = self.stacked(x);
        let (log_det, solution) =
            self.whole
                .evaluate(at, &of_all(self.comm, weights), x.as_ref())?;
        Ok((
            self.comm.agree(log_det),
            solution.get(self.own.clone(), ..).to_owned(),
        ))
    }

    fn gradient(&mut self, residuals: MatRef<'_, f64>) -> Result<Vec<f64>> {
        let residuals = self.stacked(residuals);
        Ok(self.comm.agree(self.whole.gradient(residuals.as_ref())?))
    }

    fn information(&self, residual: MatRef<'_, f64>) -> Result<Mat<f64>> {
        let information = self.whole.information(self.stacked(residual).as_ref())?;
        Ok(self
            .comm
            .total(Scale(f64::from(self.comm.rank == 0)) * information))
    }
}

impl Posterior for Replicated<dyn Posterior> {
    fn condition(&mut self, at: &Parameters, weights: &Weights) -> Result<()> {
        self.whole.condition(at, &of_all(self.comm, weights))
    }

    fn means(&self, x: MatRef<'_, f64>) -> Result<Mat<f64>> {
        self.whole.means(self.stacked(x).as_ref())
    }

    fn variances(&mut self) -> Result<Vec<f64>> {
        self.whole.variances()
    }
}
