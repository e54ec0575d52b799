//! The processes that work on one job. Without MPI there is one, and every exchange here does nothing.
//!
//! All ranks run the same program on the same arguments, and meet in the same order at each exchange.

#[cfg(feature = "mpi")]
mod mpi;

use std::ops::Range;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering};

use faer::prelude::*;
use rayon::prelude::*;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::error::{Error, Result};

/// What the transport must do.
trait Link: Send + Sync {
    fn team(&self) -> Team;
    fn send(&self, to: usize, values: &[f64]);
    fn receive(&self, from: usize, values: &mut [f64]);
    /// Every rank's bytes, on every rank.
    fn gather(&self, bytes: &[u8]) -> Vec<Vec<u8>>;
    /// The bytes that each rank may use.
    fn memory(&self) -> f64;
    fn abort(&self, status: u8);
    fn finish(&self);
}

static LINK: OnceLock<Box<dyn Link>> = OnceLock::new();
/// Whether the ranks are at work on separate tasks.
static APART: AtomicBool = AtomicBool::new(false);

fn link() -> &'static dyn Link {
    LINK.get().expect("a team of several has a link").as_ref()
}

/// This process's place in an MPI job. Without the `mpi` feature, or outside `mpirun`, it is the only rank.
#[derive(Debug)]
#[non_exhaustive]
pub struct Ranks;

impl Ranks {
    /// Joins the job. Call it once, before any other work, and then make the same calls on every rank.
    /// Only the first rank writes files.
    pub fn join() -> Result<Self> {
        #[cfg(feature = "mpi")]
        if let Some(world) = mpi::World::join()? {
            LINK.get_or_init(|| Box::new(world));
        }
        Ok(Self)
    }

    /// This process's rank, and the number of ranks.
    pub fn place() -> (usize, usize) {
        LINK.get().map_or((0, 1), |link| (link.team().rank, link.team().size))
    }

    /// Ends every rank with this status, if there are others. They would otherwise wait for this one for ever.
    pub fn abort(status: u8) {
        LINK.get().into_iter().for_each(|link| link.abort(status));
    }

    /// Waits for the other ranks, and leaves the job.
    pub fn leave(self) {
        LINK.get().into_iter().for_each(|link| link.finish());
    }
}

/// The bytes that a rank may use, which is the same for all so that they plan alike.
pub fn memory() -> f64 {
    LINK.get().map_or_else(free_bytes, |link| link.memory())
}

fn free_bytes() -> f64 {
    const WHEN_UNKNOWN: f64 = 8e9;
    let mut system = sysinfo::System::new();
    system.refresh_memory();
    let group = system.cgroup_limits().map_or(u64::MAX, |limits| limits.total_memory);
    match system.available_memory().min(group) {
        0 => WHEN_UNKNOWN,
        bytes => bytes as f64,
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Team {
    pub rank: usize,
    pub size: usize,
}

impl Team {
    pub const ALONE: Self = Self { rank: 0, size: 1 };

    /// The ranks that are on the present task.
    pub fn current() -> Self {
        LINK.get().filter(|_| !APART.load(Ordering::Relaxed)).map_or(Self::ALONE, |link| link.team())
    }

    /// This rank's part of some items in order.
    pub fn share(self, count: usize) -> Range<usize> {
        count * self.rank / self.size..count * (self.rank + 1) / self.size
    }

    pub fn send(self, to: usize, values: &[f64]) {
        link().send(to, values);
    }

    pub fn receive(self, from: usize, values: &mut [f64]) {
        link().receive(from, values);
    }

    fn gather(self, values: Vec<f64>) -> Vec<Vec<f64>> {
        if self.size == 1 {
            return vec![values];
        }
        let bytes: Vec<u8> = values.into_iter().flat_map(f64::to_le_bytes).collect();
        let numbers = |bytes: Vec<u8>| bytes.as_chunks().0.iter().copied().map(f64::from_le_bytes).collect();
        link().gather(&bytes).into_iter().map(numbers).collect()
    }

    /// Every rank's values, one after another.
    pub fn concat(self, values: Vec<f64>) -> Vec<f64> {
        if self.size == 1 { values } else { self.gather(values).concat() }
    }

    /// Every rank's rows, one under another.
    pub fn stack(self, rows: Mat<f64>) -> Mat<f64> {
        if self.size == 1 {
            return rows;
        }
        let columns: Vec<_> = (0..rows.ncols()).map(|j| self.concat(rows.col_as_slice(j).to_vec())).collect();
        Mat::from_fn(self.sum(rows.nrows() as f64) as usize, columns.len(), |i, j| columns[j][i])
    }

    /// The sums over the ranks, added in the order of the ranks, so that all get the same bits.
    pub fn sums(self, values: Vec<f64>) -> Vec<f64> {
        let add = |a: Vec<f64>, b: Vec<f64>| a.iter().zip(b).map(|(a, b)| a + b).collect();
        self.gather(values).into_iter().reduce(add).unwrap_or_default()
    }

    pub fn sum(self, value: f64) -> f64 {
        self.sums(vec![value])[0]
    }

    /// Every rank's value.
    fn collect<T: Serialize + DeserializeOwned>(self, value: T) -> Result<Vec<T>> {
        if self.size == 1 {
            return Ok(vec![value]);
        }
        let lost = |cause: rmp_serde::decode::Error| {
            Error::Numerical(format!("a rank's result did not arrive whole: {cause}"))
        };
        let bytes = rmp_serde::to_vec_named(&value).map_err(|cause| Error::Numerical(cause.to_string()))?;
        link().gather(&bytes).iter().map(|bytes| rmp_serde::from_slice(bytes).map_err(lost)).collect()
    }

    /// The first rank's value, so that rounding cannot send the ranks different ways.
    pub fn agree<T: Serialize + DeserializeOwned>(self, value: T) -> Result<T> {
        Ok(self.collect(value)?.swap_remove(0))
    }

    /// The results of some independent tasks, in order. Each rank works alone on its share of them. With
    /// fewer tasks than ranks, they all work together on each.
    pub fn spread<T: Serialize + DeserializeOwned>(
        self,
        count: usize,
        work: impl FnOnce(Range<usize>) -> Result<Vec<T>>,
    ) -> Result<Vec<T>> {
        if self.size == 1 || count < self.size {
            return work(0..count);
        }
        let own = self.apart(|| work(self.share(count)))?;
        Ok(self.collect(own)?.into_iter().flatten().collect())
    }

    /// Work that each rank does for itself.
    pub fn apart<T>(self, work: impl FnOnce() -> T) -> T {
        if self.size == 1 {
            return work();
        }
        APART.store(true, Ordering::Relaxed);
        let result = work();
        APART.store(false, Ordering::Relaxed);
        result
    }

    /// Tasks that each need the whole team. One rank gives them to its threads, and several must take them in order.
    pub fn each<T: Send>(self, tasks: Range<usize>, work: impl Fn(usize) -> T + Send + Sync) -> Vec<T> {
        if self.size == 1 { tasks.into_par_iter().map(work).collect() } else { tasks.map(work).collect() }
    }

    /// Two such tasks.
    pub fn both<A: Send, B: Send>(
        self,
        a: impl FnOnce() -> A + Send,
        b: impl FnOnce() -> B + Send,
    ) -> (A, B) {
        if self.size == 1 { rayon::join(a, b) } else { (a(), b()) }
    }
}
