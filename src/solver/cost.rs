//! The units in which solvers state their costs, and the sizes of a chain that
//! those costs depend on.
//!
//! The rates are round figures for two cores with AVX-512, on which
//! `cargo bench --bench kernels` gives a matrix product about 90 GFlop/s. A
//! solver's own constants count the operations and the arrays in its code.
//! `benches/run` checks the whole: it prints the time of `auto` over that of
//! the best engine on each workload.

use super::{Job, Offer, System};
use crate::latent::chain::Shock;

/// Flops a second in dense kernels.
pub const DENSE_RATE: f64 = 9e10;
/// The same in a supernodal factorisation, by the flops of
/// `dissection::estimate`.
pub const SUPERNODAL_RATE: f64 = 6e10;
/// The same in sparse solves on panels.
pub const SPARSE_RATE: f64 = 2e10;
/// Seconds to evaluate one part of a covariance.
pub const PAIR_TIME: f64 = 2e-8;
/// Seconds to move one number through memory.
pub const MOVE_TIME: f64 = 1e-9;
/// Bytes in one number.
pub const NUMBER: f64 = 8.0;

/// Numbers moved to assemble and factorise one entry of an epoch's factors.
const MOVES_PER_FACTOR_ENTRY: f64 = 100.0;
/// Such an entry is held by rows and by columns, with its index.
const BYTES_PER_FACTOR_ENTRY: f64 = 3.0 * NUMBER;
/// An epoch's own matrices, with those of its precision and its gradient.
const EPOCH_BYTES_PER_NODE: f64 = 3000.0;

pub struct ChainSize {
    /// The length of a state.
    pub nodes: f64,
    /// The number of states, substeps included.
    pub states: f64,
    /// The orders of the first state's covariance and of the noise's.
    pub start_order: f64,
    pub noise_order: f64,
    /// Seconds for one lane of a transition, and of a solve with K.
    pub transition: f64,
    pub smoothing: f64,
    /// The width, in cells of one square mesh, of a band that cuts the
    /// precision's graph.
    pub reach: f64,
    /// The entries in one epoch's factors, and the epochs after the first.
    factor_entries: f64,
    further_epochs: f64,
}

impl ChainSize {
    pub fn of(system: &System) -> Self {
        let chain = system.chain();
        let nodes = chain.size() as f64;
        let noise_order = chain.order(Shock::Noise) as f64;
        let in_transition = (system.symbolic.ahead.count() + chain.behind.pattern.count()) as f64;
        let in_operator = system
            .symbolic
            .operators
            .iter()
            .map(|pattern| pattern.count())
            .sum::<usize>() as f64;
        // A stencil that reaches r cells has about 3r² + 3r + 1 entries, and
        // JᵀWJ reaches 2r + order.
        let stencil = ((chain.ahead.pattern.count() as f64 / nodes / 3.0).sqrt() - 0.5).max(1.0);
        // A band must cut each of f meshes, which makes it √f times as wide as
        // in one mesh of all their nodes.
        let meshes = chain
            .blocks
            .iter()
            .filter(|block| block.order(Shock::Start) > 0)
            .count()
            .max(1);
        Self {
            nodes,
            states: system.timeline.states.len() as f64,
            start_order: chain.order(Shock::Start) as f64,
            noise_order,
            // Each entry takes a multiplication and an addition.
            transition: 2.0 * in_transition / SPARSE_RATE,
            smoothing: 2.0 * in_operator / SPARSE_RATE,
            reach: (2.0 * stencil + noise_order) * (meshes as f64).sqrt(),
            factor_entries: in_transition + in_operator,
            further_epochs: system.epochs() as f64 - 1.0,
        }
    }

    /// An offer, with the cost of each further epoch's own matrices and
    /// factors.
    pub fn with_epochs(&self, offer: Offer, job: &Job) -> Offer {
        let seconds = job.passes() * MOVES_PER_FACTOR_ENTRY * self.factor_entries * MOVE_TIME;
        let bytes =
            BYTES_PER_FACTOR_ENTRY * self.factor_entries + EPOCH_BYTES_PER_NODE * self.nodes;
        Offer {
            seconds: offer.seconds + self.further_epochs * seconds,
            bytes: offer.bytes + self.further_epochs * bytes,
            ..offer
        }
    }
}
