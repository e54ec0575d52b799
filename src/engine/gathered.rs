//! An engine that needs every row, for a series whose rows are divided among ranks. Each rank repeats its work.

use std::ops::Range;

use faer::prelude::*;

use super::{Accuracy, Doubts, Engine};
use crate::data::Series;
use crate::error::Result;
use crate::linalg::Linearised;
use crate::parameters::Parameters;
use crate::team::Team;

pub struct Gathered {
    whole: Box<dyn Engine>,
    team: Team,
    own: Range<usize>,
}

impl Gathered {
    pub fn new(whole: Box<dyn Engine>, series: &Series) -> Self {
        Self { whole, team: series.team, own: series.team.span(series.rows.count()) }
    }

    fn stacked(&self, x: MatRef<'_, f64>) -> Mat<f64> {
        self.team.stack(x.to_owned())
    }
}

/// Whatever steers a search is taken from the first rank, since the ranks may round differently.
impl Engine for Gathered {
    fn team(&self) -> Team {
        self.team
    }

    fn factorise(&mut self, at: &Linearised<Parameters>) -> Result<f64> {
        Ok(self.team.agree(self.whole.factorise(at)?))
    }

    fn solve(&self, x: MatRef<'_, f64>) -> Result<Mat<f64>> {
        Ok(self.whole.solve(self.stacked(x).as_ref())?.get(self.own.clone(), ..).to_owned())
    }

    fn gradient(&mut self, residual: MatRef<'_, f64>) -> Result<Vec<f64>> {
        let residual = self.stacked(residual);
        Ok(self.team.agree(self.whole.gradient(residual.as_ref())?))
    }

    fn information(&self, residual: MatRef<'_, f64>) -> Result<Mat<f64>> {
        let information = self.whole.information(self.stacked(residual).as_ref())?;
        Ok(self.team.total(Scale(f64::from(self.team.rank == 0)) * information))
    }

    fn means(&self, x: MatRef<'_, f64>) -> Result<Mat<f64>> {
        self.whole.means(self.stacked(x).as_ref())
    }

    fn variances(&mut self) -> Result<Vec<f64>> {
        self.whole.variances()
    }

    fn sharpen(&mut self, accuracy: Accuracy) -> bool {
        self.team.any(self.whole.sharpen(accuracy))
    }

    fn doubts(&self) -> Doubts {
        self.whole.doubts()
    }
}
