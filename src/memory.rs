//! How much memory a job may use.

use crate::error::{Error, Result};

/// A limit on the bytes that one job may hold.
#[derive(Clone, Copy, Debug)]
pub struct Memory(f64);

impl Memory {
    /// The configured limit, or else what the machine and its control group have free.
    pub fn new(gigabytes: Option<f64>) -> Self {
        Self(gigabytes.map(|limit| limit * 1e9).or_else(crate::team::memory).unwrap_or_else(free_bytes))
    }

    pub fn bytes(self) -> f64 {
        self.0
    }

    /// Refuses a job whose estimated peak is over the limit.
    pub fn check(self, needed: f64, job: &str, fix: &str) -> Result<()> {
        if needed <= self.0 {
            return Ok(());
        }
        Err(Error::TooLarge { job: job.into(), needed, available: self.0, fix: fix.into() })
    }
}

pub fn free_bytes() -> f64 {
    const WHEN_UNKNOWN: f64 = 8e9;
    let mut system = sysinfo::System::new();
    system.refresh_memory();
    let group = system.cgroup_limits().map_or(u64::MAX, |limits| limits.total_memory);
    match system.available_memory().min(group) {
        0 => WHEN_UNKNOWN,
        bytes => bytes as f64,
    }
}
