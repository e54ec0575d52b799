//! Joining and leaving a job.

use super::link::LINK;
use crate::error::Result;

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
