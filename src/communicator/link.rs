//! The link to the other ranks of a job, and the memory that they share.

use std::sync::OnceLock;

use super::Communicator;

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

/// The bytes that a rank may use, which is the same for all so that they plan
/// alike.
pub fn memory() -> f64 {
    LINK.get()
        .map_or_else(|| crate::limits::free_bytes(1), |link| link.memory())
}
