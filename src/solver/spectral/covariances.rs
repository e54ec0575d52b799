//! The covariance of a sum as a convolution.
//!
//! The grid is padded with zeros to a torus of over twice its size. No two of
//! its cells are then closer the other way round, so nothing is periodic.

use std::sync::OnceLock;

use faer::c64;

use crate::data::Site;
use crate::data::grid::Lattice;
use crate::latent::Kernel;
use crate::linalg::fourier::{Torus, fast_length};
use crate::mesh::Point;

pub struct Covariances {
    pub kernel: Kernel,
    pub lattice: Lattice,
    pub torus: Torus,
    /// The cells outside the grid that a convolution is exact at too.
    pub margin: [usize; 2],
    /// The term that the first of two readings reads, unless it reads all.
    term: Option<u8>,
    /// At each lag from the most negative on, once it has been wanted.
    spectra: Vec<OnceLock<Vec<c64>>>,
}

impl Covariances {
    /// The kernel has this many lags.
    pub fn new(kernel: Kernel, lags: usize, lattice: Lattice, term: Option<u8>) -> Self {
        let margin = lattice.shape.map(|n| n.div_ceil(4));
        Self {
            torus: Torus::new(
                [0, 1].map(|axis| fast_length(2 * (lattice.shape[axis] + margin[axis]))),
            ),
            spectra: vec![OnceLock::new(); 2 * lags - 1],
            kernel,
            lattice,
            margin,
            term,
        }
    }

    /// C(h, u): of a reading with one that lies h cells and u steps before it.
    #[inline]
    pub fn at(&self, cells: Point, lag: isize) -> f64 {
        let site = Site {
            term: self.term,
            ..Site::from(self.lattice.length(cells))
        };
        let [own, other] = [lag.max(0), (-lag).max(0)].map(|step| step as usize);
        self.kernel
            .between(&(own, site), &(other, Site::from([0.0; 2])))
    }

    /// The variance of the noise on a reading.
    pub fn noise(&self) -> f64 {
        self.kernel.noise(&Site::from([0.0; 2]))
    }

    /// How far the first field drifts in this many steps, in whole cells.
    pub fn drift(&self, lag: isize) -> [isize; 2] {
        let shift = self.kernel.shift(lag.unsigned_abs());
        [0, 1]
            .map(|axis| lag.signum() * (shift[axis] / self.lattice.spacing[axis]).round() as isize)
    }

    /// Σ_h taper(h) C(h, u) exp(−i k·h), on any torus.
    pub fn spectrum(&self, torus: &Torus, lag: isize, taper: impl Fn(Point) -> f64) -> Vec<c64> {
        let shifts = torus.lags().map(|lag| lag.map(|cells| cells as f64));
        let values: Vec<f64> = shifts
            .map(|shift| taper(shift) * self.at(shift, lag))
            .collect();
        torus.forward(&values, torus.shape[0])
    }

    /// The spectrum of Σ_j C(·, u_j) ∗ x_j, from each lag u_j and the spectrum
    /// of x_j.
    pub fn convolve<'a>(&self, terms: impl Iterator<Item = (isize, &'a Vec<c64>)>) -> Vec<c64> {
        let mut sum = vec![c64::default(); self.torus.waves()];
        for (lag, waves) in terms {
            let slot = &self.spectra[(self.spectra.len() / 2).wrapping_add_signed(lag)];
            let spectrum = slot.get_or_init(|| self.spectrum(&self.torus, lag, |_| 1.0));
            sum.iter_mut()
                .zip(spectrum.iter().zip(waves))
                .for_each(|(sum, (a, b))| *sum += a * b);
        }
        sum
    }
}
