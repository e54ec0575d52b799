//! The link between ranks, over MPI.

use std::sync::Mutex;

use mpi::Threading;
use mpi::datatype::PartitionMut;
use mpi::environment::Universe;
use mpi::point_to_point::send_receive;
use mpi::request::{WaitGuard, scope};
use mpi::topology::SimpleCommunicator;
use mpi::traits::{Communicator as _, CommunicatorCollectives, Destination, Source};

use super::Communicator;
use super::link::Link;
use crate::error::{Error, Result};

/// MPI counts in 32 bits, so longer messages go in parts.
const LONGEST: usize = 1 << 30;

pub struct World {
    /// Dropping it finalises MPI.
    universe: Mutex<Option<Universe>>,
    comm: Communicator,
    memory: f64,
}

impl World {
    /// `None` unless a launcher started this process.
    pub fn join() -> Result<Option<Self>> {
        if !["OMPI_COMM_WORLD_SIZE", "PMIX_RANK", "PMI_RANK"]
            .iter()
            .any(|name| std::env::var_os(name).is_some())
        {
            return Ok(None);
        }
        let (universe, _) = mpi::initialize_with_threading(Threading::Serialized)
            .filter(|(_, level)| *level >= Threading::Serialized)
            .ok_or_else(|| {
                Error::Numerical(
                    "MPI cannot start with calls from any thread: use a \
                     library with MPI_THREAD_SERIALIZED"
                        .into(),
                )
            })?;
        let world = universe.world();
        let own = crate::limits::free_bytes(world.split_shared(world.rank()).size() as usize);
        let mut all = vec![0.0; world.size() as usize];
        world.all_gather_into(&own, &mut all[..]);
        let comm = Communicator {
            rank: world.rank() as usize,
            size: all.len(),
        };
        Ok(Some(Self {
            universe: Mutex::new(Some(universe)),
            comm,
            memory: all.into_iter().fold(own, f64::min),
        }))
    }
}

impl Link for World {
    fn comm(&self) -> Communicator {
        self.comm
    }

    fn send(&self, to: usize, values: &[f64]) {
        SimpleCommunicator::world()
            .process_at_rank(to as i32)
            .send(values);
    }

    fn receive(&self, from: usize, values: &mut [f64]) {
        SimpleCommunicator::world()
            .process_at_rank(from as i32)
            .receive_into(values);
    }

    fn swap(&self, to: usize, bytes: &[u8], from: usize) -> Vec<u8> {
        let world = SimpleCommunicator::world();
        let [to, from] = [to, from].map(|rank| world.process_at_rank(rank as i32));
        let length: u64 = send_receive(&(bytes.len() as u64), &to, &from).0;
        let mut received = vec![0; length as usize];
        scope(|scope| {
            let send = |part| WaitGuard::from(to.immediate_send(scope, part));
            let _pending: Vec<_> = bytes.chunks(LONGEST).map(send).collect();
            received
                .chunks_mut(LONGEST)
                .for_each(|part| _ = from.receive_into(part));
        });
        received
    }

    fn gather(&self, bytes: &[u8]) -> Vec<Vec<u8>> {
        let world = SimpleCommunicator::world();
        let mut lengths = vec![0_u64; self.comm.size];
        world.all_gather_into(&(bytes.len() as u64), &mut lengths[..]);
        let round = LONGEST / self.comm.size;
        let mut all = vec![Vec::new(); self.comm.size];
        for start in (0..lengths.iter().copied().max().unwrap_or(0) as usize).step_by(round) {
            let part = |length: usize| length.min(start)..length.min(start + round);
            let counts: Vec<i32> = lengths
                .iter()
                .map(|&length| part(length as usize).len() as i32)
                .collect();
            let offsets: Vec<i32> = counts
                .iter()
                .scan(0, |end, count| Some(std::mem::replace(end, *end + count)))
                .collect();
            let mut buffer = vec![0_u8; counts.iter().sum::<i32>() as usize];
            world.all_gather_varcount_into(
                &bytes[part(bytes.len())],
                &mut PartitionMut::new(&mut buffer[..], &counts[..], &offsets[..]),
            );
            for ((to, offset), count) in all.iter_mut().zip(offsets).zip(counts) {
                to.extend(&buffer[offset as usize..][..count as usize]);
            }
        }
        all
    }

    fn memory(&self) -> f64 {
        self.memory
    }

    fn abort(&self, status: u8) {
        SimpleCommunicator::world().abort(status.into())
    }

    fn finish(&self) {
        drop(self.universe.lock().map(|mut universe| universe.take()));
    }
}
