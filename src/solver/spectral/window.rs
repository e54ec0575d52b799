//! Kriging from a few frames, with any gaps in them.
//!
//! C⁻¹y comes from conjugate gradients, with the products by Fourier transform.
//! The preconditioner is Vecchia's sparse factor U, with UᵀU ≈ C⁻¹, which heeds
//! the edges and the gaps as no circulant matrix can.

use std::ops::Range;
use std::sync::Arc;

use faer::c64;
use faer::prelude::*;

use super::covariances::Covariances;
use super::stencil::{Neighbour, Regression, Stencil};
use crate::communicator::Communicator;
use crate::data::grid::{Flow, Image, Stack};
use crate::error::Result;

use crate::linalg::dense;
use crate::linalg::krylov::{Operator, conjugate_gradients};
use crate::mesh::Point;

/// The relative residual at which the iteration stops.
const TOLERANCE: f64 = 1e-5;
/// U regresses each cell on those within this many cells that come before it.
const REACH: isize = 2;
/// A variance is that of kriging from this many readings. They are sought on
/// rings of these radii, in eight directions.
const NEIGHBOURS: usize = 40;
const RINGS: [isize; 6] = [1, 2, 4, 8, 16, 32];
const DIRECTIONS: [[isize; 2]; 8] = [
    [1, 0],
    [0, 1],
    [-1, 0],
    [0, -1],
    [1, 1],
    [-1, 1],
    [-1, -1],
    [1, -1],
];

/// Some frames of a stack, in the coordinates of the one at `origin`.
pub struct Window<'a> {
    covariances: &'a Covariances,
    stack: &'a Stack,
    /// In order.
    steps: &'a [usize],
    origin: usize,
    flow: Option<&'a Arc<Flow>>,
    /// Missing where the frames are.
    masks: Vec<Image>,
}

/// The rows of U. The frames' cells lie end to end, and a gap's row is zero.
pub struct Factor {
    /// Each stretch of cells that share a pattern, and that pattern.
    stretches: Vec<(Range<usize>, usize)>,
    /// The entries of each pattern, by their cells' distance from the row's.
    patterns: Vec<Vec<(isize, f64)>>,
}

impl Factor {
    /// U x, or Uᵀx.
    fn apply(&self, x: &[f64], is_transposed: bool) -> Vec<f64> {
        let mut product = vec![0.0; x.len()];
        for (cells, pattern) in &self.stretches {
            for &(offset, weight) in &self.patterns[*pattern] {
                let other = cells.start.wrapping_add_signed(offset);
                let (to, from) = if is_transposed {
                    (other, cells.start)
                } else {
                    (cells.start, other)
                };
                let sums = product[to..][..cells.len()].iter_mut();
                sums.zip(&x[from..]).for_each(|(sum, x)| *sum += weight * x);
            }
        }
        product
    }

    fn whiten(&self, x: &[f64]) -> Mat<f64> {
        dense::column(&self.apply(x, false)).to_owned()
    }

    fn transposed(&self, z: MatRef<'_, f64>) -> Vec<f64> {
        let z = z.col(0).try_as_col_major().expect("a column is contiguous");
        self.apply(z.as_slice(), true)
    }
}

impl<'a> Window<'a> {
    pub fn new(
        covariances: &'a Covariances,
        stack: &'a Stack,
        steps: &'a [usize],
        origin: usize,
    ) -> Self {
        let mut window = Self {
            covariances,
            stack,
            steps,
            origin,
            flow: stack.flow(origin),
            masks: Vec::new(),
        };
        window.masks = window.frames(|_| 0.0);
        window
    }

    fn frames(&self, column: impl Fn(usize) -> f64) -> Vec<Image> {
        let frame = |&step: &usize| {
            let image = self.stack.image(step, &column);
            match self.flow {
                Some(flow) => flow.aligned(&image, step as isize - self.origin as isize),
                None => image,
            }
        };
        self.steps.iter().map(frame).collect()
    }

    /// A neighbour in one of the frames, of a cell at this step. The offset is
    /// from where the field was then.
    fn neighbour(&self, frame: usize, step: usize, [x, y]: [isize; 2]) -> Neighbour {
        let lag = step as isize - self.steps[frame] as isize;
        let [east, north] = self.covariances.drift(lag);
        Neighbour {
            frame,
            lag,
            offset: [x - east, y - north],
        }
    }

    pub fn factor(&self) -> Factor {
        let lattice = &self.covariances.lattice;
        let width = lattice.shape[0] as isize;
        let cells = lattice.cells();
        let mut factor = Factor {
            stretches: Vec::new(),
            patterns: Vec::new(),
        };
        let square = || (-REACH..=REACH).flat_map(|y| (-REACH..=REACH).map(move |x| [x, y]));
        for (frame, &step) in self.steps.iter().enumerate() {
            let own = square().take_while(|&offset| offset != [0; 2]);
            let mut neighbours: Vec<_> = own
                .map(|offset| self.neighbour(frame, step, offset))
                .collect();
            if frame > 0 {
                neighbours.extend(square().map(|offset| self.neighbour(frame - 1, step, offset)));
            }
            let read = || (0..cells).filter(|&cell| !self.masks[frame].values[cell].is_nan());
            let places = read().map(|cell| [cell as isize % width, cell as isize / width]);
            let stencil = Stencil::new(neighbours, self.covariances, self.covariances);
            let (regressions, numbers) = stencil.regressions(&self.masks, places, usize::MAX);
            let first = factor.patterns.len();
            for (cell, number) in read().zip(numbers) {
                let (cell, number) = (frame * cells + cell, first + number);
                match factor.stretches.last_mut() {
                    Some((last, pattern)) if last.end == cell && *pattern == number => {
                        last.end += 1
                    }
                    _ => factor.stretches.push((cell..cell + 1, number)),
                }
            }
            // A row of U is a reading less its regression, over the standard
            // deviation of that.
            factor.patterns.extend(regressions.into_iter().map(
                |Regression { weights, variance }| {
                    let sd = (variance + self.covariances.noise()).sqrt();
                    let entry = |(own, weight): (Neighbour, f64)| {
                        let frames = own.frame as isize - frame as isize;
                        (
                            frames * cells as isize + own.offset[1] * width + own.offset[0],
                            -weight / sd,
                        )
                    };
                    weights
                        .into_iter()
                        .map(entry)
                        .chain([(0, sd.recip())])
                        .collect()
                },
            ));
        }
        factor
    }

    fn transforms(&self, x: &[f64]) -> Vec<Vec<c64>> {
        let Covariances { torus, lattice, .. } = self.covariances;
        x.chunks(lattice.cells())
            .map(|frame| torus.forward(frame, lattice.shape[0]))
            .collect()
    }

    /// Each frame's spectrum, with its steps before this one.
    fn lagged<'b>(
        &'b self,
        step: usize,
        spectra: &'b [Vec<c64>],
    ) -> impl Iterator<Item = (isize, &'b Vec<c64>)> {
        self.steps
            .iter()
            .map(move |&own| step as isize - own as isize)
            .zip(spectra)
    }

    /// C x, at every cell of every frame.
    fn product(&self, x: &[f64]) -> Vec<f64> {
        let Covariances { torus, lattice, .. } = self.covariances;
        let spectra = self.transforms(x);
        let frame = |&step: &usize| {
            torus.inverse(
                self.covariances.convolve(self.lagged(step, &spectra)),
                [0; 2],
                lattice.shape,
            )
        };
        let mut product = Vec::from_iter(self.steps.iter().map(frame)).concat();
        let noise = self.covariances.noise();
        product
            .iter_mut()
            .zip(x)
            .for_each(|(sum, x)| *sum += noise * x);
        product
    }

    /// The spectrum of each frame of C⁻¹y = Uᵀ (U C Uᵀ)⁻¹ U y.
    pub fn solve(
        &self,
        factor: &Factor,
        column: impl Fn(usize) -> f64,
        limit: usize,
    ) -> Result<Vec<Vec<c64>>> {
        let y: Vec<f64> = self
            .frames(column)
            .into_iter()
            .flat_map(|frame| frame.values)
            .collect();
        let operator = Operator {
            apply: &|z| factor.whiten(&self.product(&factor.transposed(z))),
            comm: Communicator::ALONE,
        };
        let (z, _) = conjugate_gradients(operator, factor.whiten(&y), TOLERANCE, limit)?;
        Ok(self.transforms(&factor.transposed(z.as_ref())))
    }

    /// The kriging cᵀC⁻¹y of a step, at some departure points.
    pub fn means(
        &self,
        of_targets: &Covariances,
        solved: &[Vec<c64>],
        step: usize,
        positions: &[Point],
    ) -> Vec<f64> {
        let Covariances {
            torus,
            lattice,
            margin,
            ..
        } = of_targets;
        let shape = [0, 1].map(|axis| lattice.shape[axis] + 2 * margin[axis]);
        let values = torus.inverse(
            of_targets.convolve(self.lagged(step, solved)),
            *margin,
            shape,
        );
        let field = Image { shape, values };
        let mean = |position: &Point| {
            let wanted = [0, 1].map(|axis| position[axis] + margin[axis] as f64);
            let within = [0, 1].map(|axis| wanted[axis].clamp(0.0, (shape[axis] - 1) as f64));
            // Beyond the margin, the mean fades as the correlation does.
            let fading = || {
                of_targets.at([0, 1].map(|axis| wanted[axis] - within[axis]), 0)
                    / of_targets.at([0.0; 2], 0)
            };
            field.cubic(within) * if wanted == within { 1.0 } else { fading() }
        };
        positions.iter().map(mean).collect()
    }

    /// The variance there, given only some readings around each. At a node,
    /// that is an upper bound.
    pub fn variances(
        &self,
        of_targets: &Covariances,
        step: usize,
        positions: &[Point],
    ) -> Vec<f64> {
        let mut frames = Vec::from_iter(0..self.steps.len());
        frames.sort_by_key(|&frame| self.steps[frame].abs_diff(step));
        let ring = |radius: isize| DIRECTIONS.map(|direction| direction.map(|x| radius * x));
        let mut neighbours: Vec<_> = frames
            .iter()
            .map(|&frame| self.neighbour(frame, step, [0; 2]))
            .collect();
        for radius in RINGS {
            // The frames that are further in time get half of each ring.
            for (rank, &frame) in frames.iter().enumerate() {
                let offsets = ring(radius).into_iter().take(if rank == 0 { 8 } else { 4 });
                neighbours.extend(offsets.map(|offset| self.neighbour(frame, step, offset)));
            }
        }
        let cells = positions
            .iter()
            .map(|position| position.map(|x| x.round().clamp(-1e9, 1e9) as isize));
        let (regressions, numbers) = Stencil::new(neighbours, self.covariances, of_targets)
            .regressions(&self.masks, cells, NEIGHBOURS);
        let prior = of_targets.at([0.0; 2], 0);
        // Within a frame, a point between the nodes adds its semivariance from
        // the nearest.
        let between = |position: &Point| match self.steps.contains(&step) {
            true => prior - of_targets.at(position.map(|x| x - x.round()), 0),
            false => 0.0,
        };
        let variance = |(number, position): (usize, _)| {
            (regressions[number].variance + between(position)).min(prior)
        };
        numbers.into_iter().zip(positions).map(variance).collect()
    }
}
