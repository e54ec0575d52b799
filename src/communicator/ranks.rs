//! Joining and leaving a job, and the link to its other ranks.

use std::sync::OnceLock;

use super::Communicator;
use crate::error::Result;

/// What the transport must do.
pub trait Link: Send + Sync {
    fn comm(&self) -> Communicator;
    fn send(&self, to: usize, values: &[f64]);
    fn receive(&self, from: usize, values: &mut [f64]);
    /// Sends bytes to one rank, and returns those that another sends.
    fn swap(&self, to: usize, bytes: &[u8], from: usize) -> Vec<u8>;
    /// Every rank's bytes, on every rank.
    fn gather(&self, bytes: &[u8]) -> Vec<Vec<u8>>;
    /// The bytes that each rank may use.
    fn memory(&self) -> f64;
    fn abort(&self, status: u8);
    fn finish(&self);
}

pub static LINK: OnceLock<Box<dyn Link>> = OnceLock::new();

/// This process's place in an MPI job. Without the `mpi` feature, or outside
/// `mpirun`, it is the only rank.
///
/// ```
/// use driftfield::Ranks;
///
/// let ranks = Ranks::join()?;
/// let (rank, size) = Ranks::place();
/// assert!(rank < size);
/// ranks.leave();
/// # Ok::<(), driftfield::Error>(())
/// ```
#[derive(Debug)]
#[non_exhaustive]
pub struct Ranks;

impl Ranks {
    /// Joins the job. Call it once, before any other work, and then make the
    /// same calls on every rank. Only the first rank writes files.
    pub fn join() -> Result<Self> {
        #[cfg(feature = "mpi")]
        if let Some(world) = super::mpi::World::join()? {
            LINK.get_or_init(|| Box::new(world));
        }
        Ok(Self)
    }

    /// This process's rank, and the number of ranks.
    pub fn place() -> (usize, usize) {
        LINK.get()
            .map_or((0, 1), |link| (link.comm().rank, link.comm().size))
    }

    /// Ends every rank with this status, if there are others. They would
    /// otherwise wait for this one for ever.
    pub fn abort(status: u8) {
        LINK.get().into_iter().for_each(|link| link.abort(status));
    }

    /// Waits for the other ranks, and leaves the job.
    pub fn leave(self) {
        LINK.get().into_iter().for_each(|link| link.finish());
    }
}

/// The bytes that a rank may use, which is the same for all so that they plan
/// alike.
pub fn memory() -> f64 {
    LINK.get().map_or_else(free_bytes, |link| link.memory())
}

pub fn free_bytes() -> f64 {
    const WHEN_UNKNOWN: f64 = 8e9;
    let mut system = sysinfo::System::new();
    system.refresh_memory();
    let group = system
        .cgroup_limits()
        .map_or(u64::MAX, |limits| limits.total_memory);
    match system.available_memory().min(group) {
        0 => WHEN_UNKNOWN,
        bytes => bytes as f64,
    }
}
