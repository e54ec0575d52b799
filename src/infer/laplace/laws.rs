//! The law that Laplace's method works with, at any parameters.

use std::sync::Arc;

use crate::error::Result;
use crate::likelihood::{Law, Likelihood};
use crate::linalg::{Dual, Linearised};
use crate::parameter::Parameters;

/// The cavity's sd is rounded to a power of this, so that the likelihood is smooth about nearly every
/// point. An error of half a power moves a range by about 1%.
const RATIO: f64 = 1.12;

/// Each tangent that moves the law, by its number, with the law along it.
pub type Moved = Vec<(usize, Box<dyn Law>)>;

pub struct Laws {
    family: Arc<dyn Likelihood>,
    /// The standard deviation that the other readings leave a row's η, if the law has a stand-in.
    cavity_sd: Option<f64>,
}

impl Laws {
    pub fn new(family: Arc<dyn Likelihood>) -> Self {
        Self {
            family,
            cavity_sd: None,
        }
    }

    pub fn at(&self, at: &Parameters<Dual>) -> Result<Box<dyn Law>> {
        let law = self.family.law(at)?;
        Ok(self
            .cavity_sd
            .and_then(|sd| law.stand_in(sd))
            .unwrap_or(law))
    }

    pub fn moved(&self, at: &Linearised<Parameters>) -> Result<Moved> {
        let moving = at
            .tangents
            .iter()
            .enumerate()
            .filter(|own| self.family.is_moved_by(own.1));
        moving
            .map(|(k, tangent)| Ok((k, self.at(&at.value.along(tangent))?)))
            .collect()
    }

    pub fn has_stand_in(&self) -> bool {
        self.cavity_sd.is_some()
    }

    /// Takes a cavity's variance, for readings with this spread. Says whether that changes the law.
    pub fn set_cavity(&mut self, variance: f64, spread: f64) -> bool {
        let power = (variance.max(0.0).sqrt() / spread)
            .max(1e-4)
            .log(RATIO)
            .round();
        self.cavity_sd.replace(spread * RATIO.powf(power)) != self.cavity_sd
    }
}
