//! How much memory a job may use.

use crate::error::{Error, Result};
use crate::limits;

/// What makes data fit that are too large to read.
pub const READ_LESS: &str =
    "read less with --from, --until, --value or data.region, or split the file";

/// A limit on the bytes that one job may hold.
#[derive(Clone, Copy, Debug)]
pub struct Memory(f64);

impl Memory {
    /// The configured limit, as far as the system allows it, or else what is free.
    pub fn new(gigabytes: Option<f64>) -> Self {
        Self(gigabytes.map_or_else(crate::communicator::memory, |limit| {
            (limit * 1e9).min(limits::ceiling())
        }))
    }

    pub fn bytes(self) -> f64 {
        self.0
    }

    /// Refuses a job whose estimated peak is over the limit.
    pub fn check(self, needed: f64, job: &str, fix: &str) -> Result<()> {
        if needed <= self.0 {
            return Ok(());
        }
        Err(Error::TooLarge {
            job: job.into(),
            needed,
            available: self.0,
            fix: fix.into(),
        })
    }
}
