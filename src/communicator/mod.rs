//! The processes that work on one job. Without MPI there is one, and every
//! exchange here does nothing.
//!
//! All ranks run the same program on the same arguments, and meet in the same
//! order at each exchange. So a branch before an exchange must not turn on
//! anything that only one rank knows, unless it ends in an error.

mod link;
#[cfg(feature = "mpi")]
mod mpi;
mod order;
mod ranks;
mod reduce;

use std::ops::Range;

use rayon::prelude::*;
use serde::Serialize;
use serde::de::DeserializeOwned;

pub use link::memory;
use link::{LINK, Link};
pub use ranks::Ranks;

use crate::error::Result;

fn link() -> &'static dyn Link {
    LINK.get().expect("several ranks have a link").as_ref()
}

/// What can be sent to another rank.
pub trait Message: Serialize + DeserializeOwned {}

impl<T: Serialize + DeserializeOwned> Message for T {}

fn packed(message: &impl Message) -> Vec<u8> {
    rmp_serde::to_vec_named(message).expect("a vector takes any message")
}

fn unpacked<T: Message>(bytes: Vec<u8>) -> T {
    rmp_serde::from_slice(&bytes)
        .expect("every rank must be given the same arguments and the same files")
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Communicator {
    pub rank: usize,
    pub size: usize,
}

impl Default for Communicator {
    fn default() -> Self {
        Self::ALONE
    }
}

impl Communicator {
    pub const ALONE: Self = Self { rank: 0, size: 1 };

    /// All the ranks of the job.
    pub fn world() -> Self {
        LINK.get().map_or(Self::ALONE, |link| link.comm())
    }

    pub fn is_alone(self) -> bool {
        self.size == 1
    }

    /// This rank's part of some items in order.
    pub fn share(self, count: usize) -> Range<usize> {
        count * self.rank / self.size..count * (self.rank + 1) / self.size
    }

    /// The rank whose share of `count` items holds this one.
    pub fn owner(self, item: usize, count: usize) -> usize {
        ((item + 1) * self.size - 1) / count
    }

    pub fn send(self, to: usize, values: &[f64]) {
        link().send(to, values);
    }

    pub fn receive(self, from: usize, values: &mut [f64]) {
        link().receive(from, values);
    }

    /// Every rank's value.
    pub fn collect<T: Message>(self, value: T) -> Vec<T> {
        if self.is_alone() {
            return vec![value];
        }
        link()
            .gather(&packed(&value))
            .into_iter()
            .map(unpacked)
            .collect()
    }

    /// Sends each rank the part that is made for it, and returns those that
    /// were made for this one.
    pub fn deal<T: Message>(self, part_for: impl Fn(usize) -> T) -> Vec<T> {
        let mut parts = vec![part_for(self.rank)];
        for shift in 1..self.size {
            let [to, from] =
                [self.size - shift, shift].map(|shift| (self.rank + shift) % self.size);
            parts.push(unpacked(link().swap(to, &packed(&part_for(to)), from)));
        }
        parts.rotate_right(self.rank);
        parts
    }

    /// Every rank's items, one after another, with only a few of the others' in
    /// memory at once.
    pub fn chain<T: Message + Clone>(self, own: &[T]) -> impl Iterator<Item = T> {
        const LOT: usize = 1 << 16;
        let lots = |(rank, count): (usize, usize)| {
            (0..count)
                .step_by(LOT)
                .map(move |first| (rank, first..count.min(first + LOT)))
        };
        let lots = self
            .collect(own.len())
            .into_iter()
            .enumerate()
            .flat_map(lots);
        lots.flat_map(move |(rank, lot)| {
            self.concat(if rank == self.rank {
                own[lot].to_vec()
            } else {
                Vec::new()
            })
        })
    }

    /// Whether there are several ranks, and a task for each.
    pub fn can_spread(self, tasks: usize) -> bool {
        !self.is_alone() && tasks >= self.size
    }

    /// The results of some independent tasks, in order. Each rank works alone
    /// on its share of them. With fewer tasks than ranks, they all work
    /// together on each. `work` is told which ranks are on its tasks.
    pub fn spread<T: Message>(
        self,
        count: usize,
        work: impl FnOnce(Range<usize>, Self) -> Result<Vec<T>>,
    ) -> Result<Vec<T>> {
        if count < self.size {
            return work(0..count, self);
        }
        Ok(self.concat(work(self.share(count), Self::ALONE)?))
    }

    /// Tasks that each need every rank. One rank gives them to its threads, and
    /// several must take them in order.
    pub fn each<T: Send>(
        self,
        tasks: Range<usize>,
        work: impl Fn(usize) -> T + Send + Sync,
    ) -> Vec<T> {
        if self.is_alone() {
            tasks.into_par_iter().map(work).collect()
        } else {
            tasks.map(work).collect()
        }
    }

    /// Two such tasks.
    pub fn both<A: Send, B: Send>(
        self,
        a: impl FnOnce() -> A + Send,
        b: impl FnOnce() -> B + Send,
    ) -> (A, B) {
        if self.is_alone() {
            rayon::join(a, b)
        } else {
            (a(), b())
        }
    }
}
