//! The covariance of a sum as a convolution.
//!
//! The grid is padded with zeros to a torus, by its own size or as far as the covariance reaches. No two
//! of its cells are then correlated the other way round, so nothing is periodic.

use std::sync::OnceLock;

use faer::c64;

use crate::data::Site;
use crate::data::grid::{Image, Lattice};
use crate::latent::Kernel;
use crate::linalg::dispatch;
use crate::linalg::fourier::{Torus, fast_length};
use crate::mesh::Point;

/// A correlation below this is left out. All of them together are then far below the solves' tolerance.
const NEGLIGIBLE: f64 = 1e-9;

pub struct Covariances {
    pub kernel: Kernel,
    pub lattice: Lattice,
    /// The term that the first of two readings reads, unless it reads all.
    term: Option<u8>,
    /// The cells along each axis beyond which it is negligible at every lag.
    reach: [usize; 2],
    /// Convolutions onto the grid, and onto it with a margin for what flows in.
    pub within: Convolution,
    pub around: Convolution,
}

pub struct Convolution {
    pub torus: Torus,
    /// The cells outside the grid that it is exact at too.
    pub margin: [usize; 2],
    /// At each lag from the most negative on, once it has been wanted.
    spectra: Vec<OnceLock<Vec<c64>>>,
}

/// The half sides of a box that holds every correlation that is not negligible, or else twice the grid's.
/// Each part falls away from its centre, so a box that holds the centres is judged by its edges.
fn reach(kernel: &Kernel, lags: usize, lattice: &Lattice) -> [usize; 2] {
    /// An edge is read at this many points on either side of its middle.
    const POINTS: i32 = 16;
    let origin = (0, Site::from([0.0; 2]));
    let least = NEGLIGIBLE * kernel.between(&origin, &origin);
    let drift = kernel.longest_shift() / lattice.spacing[0].min(lattice.spacing[1]);
    let is_beyond = |&cells: &f64| {
        let along = (-POINTS..=POINTS).map(|k| cells * f64::from(k) / f64::from(POINTS));
        let mut edges = along.flat_map(|x| [[x, cells], [x, -cells], [cells, x], [-cells, x]]);
        edges.all(|point| {
            (0..lags).all(|lag| {
                kernel
                    .between(&(lag, Site::from(lattice.length(point))), &origin)
                    .abs()
                    < least
            })
        })
    };
    let longest = lattice.shape[0].max(lattice.shape[1]) as f64;
    let boxes = std::iter::successors(Some(drift + 16.0), |cells| Some(1.2 * cells));
    let found = boxes.take_while(|&cells| cells < longest).find(is_beyond);
    lattice
        .shape
        .map(|cells| found.map_or(2 * cells, |own| own.ceil() as usize))
}

impl Covariances {
    /// The kernel has this many lags.
    pub fn new(kernel: Kernel, lags: usize, lattice: Lattice, term: Option<u8>) -> Self {
        let reach = reach(&kernel, lags, &lattice);
        let convolution = |margin: [usize; 2]| {
            let length = |axis: usize| {
                let cells = lattice.shape[axis] + margin[axis];

                fast_length(cells + reach[axis].min(cells))
            };
            Convolution {
                torus: Torus::new([0, 1].map(length)),
                margin,
                spectra: vec![OnceLock::new(); 2 * lags - 1],
            }
        };
        Self {
            within: convolution([0; 2]),
            around: convolution(
                [0, 1].map(|axis| lattice.shape[axis].div_ceil(4).min(reach[axis])),
            ),
            kernel,
            lattice,
            term,
            reach,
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

    /// The nearest position to this one that is within the margin around the grid, and the
    /// correlation of the two. Beyond the margin, a kriged mean fades by that.
    #[inline]
    pub fn within_margin(&self, position: Point) -> (Point, f64) {
        let within = [0, 1].map(|axis| {
            let margin = self.around.margin[axis] as f64;
            position[axis].clamp(-margin, (self.lattice.shape[axis] - 1) as f64 + margin)
        });
        if within == position {
            return (within, 1.0);
        }
        let away = [position[0] - within[0], position[1] - within[1]];
        (within, self.at(away, 0) / self.at([0.0; 2], 0))
    }

    /// wᵀK w = Σ_k S(k) |W(k)|² / cells, from the spectrum W of weights on the larger torus.
    pub fn quadratic(&self, weights: &[c64]) -> f64 {
        let torus = &self.around.torus;
        let each = self
            .transfer(&self.around, 0)
            .iter()
            .zip(weights)
            .enumerate();
        let terms =
            each.map(|(k, (power, wave))| torus.multiplicity(k) * power.re * wave.norm_sqr());
        terms.sum::<f64>() / torus.cells() as f64
    }

    /// The spectrum of the covariance at a lag, on a convolution's torus.
    fn transfer<'a>(
        &self,
        Convolution { torus, spectra, .. }: &'a Convolution,
        lag: isize,
    ) -> &'a [c64] {
        let slot = &spectra[(spectra.len() / 2).wrapping_add_signed(lag)];
        let is_within =
            |shift: Point| (0..2).all(|axis| shift[axis].abs() <= self.reach[axis] as f64);
        slot.get_or_init(|| self.spectrum(torus, lag, |shift| f64::from(is_within(shift))))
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

    /// Σ_h taper(h) C(h, u) exp(−i k·h), on any torus. The taper is even.
    pub fn spectrum(&self, torus: &Torus, lag: isize, taper: impl Fn(Point) -> f64) -> Vec<c64> {
        let rows = match self.kernel.is_even(lag.unsigned_abs()) {
            true => torus.distinct_rows(),
            false => torus.shape[1],
        };
        let shifts = torus.lags().take(rows * torus.shape[0]);
        let shifts = shifts.map(|[x, y]| [x as f64, y as f64]);
        let tapered = |shift: Point| match taper(shift) {
            0.0 => 0.0,
            weight => weight * self.at(shift, lag),
        };
        let mut values = Vec::from_iter(shifts.map(tapered));
        torus.mirror(&mut values);
        torus.forward(&values, torus.shape[0])
    }

    /// Σ_j C(·, u_j) ∗ x_j on the grid and a convolution's margin, from each lag
    /// u_j and the spectrum of x_j on its torus.
    pub fn convolve<'a>(
        &self,
        onto @ Convolution { torus, margin, .. }: &Convolution,
        terms: impl Iterator<Item = (isize, &'a Vec<c64>)>,
    ) -> Image {
        let mut sum = vec![c64::default(); torus.waves()];
        for (lag, waves) in terms {
            let spectrum = self.transfer(onto, lag);
            dispatch(
                #[inline(always)]
                || {
                    for (sum, (a, b)) in sum.iter_mut().zip(spectrum.iter().zip(waves)) {
                        *sum += a * b;
                    }
                },
            );
        }
        let shape = [0, 1].map(|axis| self.lattice.shape[axis] + 2 * margin[axis]);
        Image {
            shape,
            values: torus.inverse(sum, *margin, shape),
        }
    }
}
