//! Kriging from a few frames, with any gaps in them.
//!
//! C⁻¹y comes from conjugate gradients, with the products by Fourier transform.
//! The preconditioner is Vecchia's sparse factor U, with UᵀU ≈ C⁻¹, which heeds
//! the edges and the gaps as no circulant matrix can.

use std::ops::Range;

use faer::c64;
use faer::prelude::*;
use rayon::prelude::*;

use super::covariances::{Convolution, Covariances};
use super::stencil::{Masks, Neighbour, Regression, Stencil};
use crate::communicator::Communicator;
use crate::data::grid::{Flow, Image, Stack};
use crate::error::Result;
use crate::linalg::krylov::{Operator, conjugate_gradients};
use crate::linalg::{dense, dispatch};
use crate::mesh::Point;

/// The relative residual at which the iteration stops.
const TOLERANCE: f64 = 1e-5;
/// U regresses each cell on those within this many cells that come before it.
const REACH: isize = 2;

/// Some frames of a stack, in the coordinates of one step.
pub struct Window<'a> {
    pub covariances: &'a Covariances,
    stack: &'a Stack,
    /// In order.
    pub steps: &'a [usize],
    /// For each frame, where each cell's parcel lies in it, unless that is the cell.
    paths: Vec<Option<Vec<Point>>>,
    pub masks: Masks,
}

/// One column y of the data.
pub struct Solved {
    pub frames: Vec<Image>,
    /// The spectrum of each frame of C⁻¹y.
    spectra: Vec<Vec<c64>>,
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
        dispatch(
            #[inline(always)]
            || {
                for (cells, pattern) in &self.stretches {
                    for &(offset, weight) in &self.patterns[*pattern] {
                        let other = cells.start.wrapping_add_signed(offset);
                        let (to, from) = match is_transposed {
                            true => (other, cells.start),
                            false => (cells.start, other),
                        };
                        for (sum, x) in product[to..][..cells.len()].iter_mut().zip(&x[from..]) {
                            *sum += weight * x;
                        }
                    }
                }
            },
        );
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
        let path = |&step: &usize| {
            (stack.grid.motion.is_some() && step != origin).then(|| {
                let mut positions = Vec::from_iter(Flow::nodes(stack.grid.lattice.shape));
                stack.carry(&mut positions, [origin, step], origin);
                positions
            })
        };
        let mut window = Self {
            covariances,
            stack,
            steps,
            paths: steps.iter().map(path).collect(),
            masks: Masks::default(),
        };
        window.masks = Masks::new(stack.grid.lattice.shape, window.frames(|_| 0.0));
        window
    }

    fn frames(&self, column: impl Fn(usize) -> f64) -> Vec<Image> {
        let frame = |(&step, path): (&usize, &Option<Vec<Point>>)| {
            let image = self.stack.image(step, &column);
            match path {
                Some(positions) => image.resampled(positions),
                None => image,
            }
        };
        self.steps.iter().zip(&self.paths).map(frame).collect()
    }

    /// A neighbour in one of the frames, of a cell at this step. The offset is
    /// from where the field was then.
    pub fn neighbour(&self, frame: usize, step: usize, [x, y]: [isize; 2]) -> Neighbour {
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
            let read =
                || (0..cells).filter(|&cell| !self.masks.frames[frame].values[cell].is_nan());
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

    /// A thread is worth waking for one frame of a large grid, and not for all of a small one.
    fn frames_per_task(&self) -> usize {
        50_000_usize.div_ceil(self.covariances.lattice.cells())
    }

    fn transforms(&self, onto: &Convolution, x: &[f64]) -> Vec<Vec<c64>> {
        let lattice = &self.covariances.lattice;
        x.par_chunks(lattice.cells())
            .with_min_len(self.frames_per_task())
            .map(|frame| onto.torus.forward(frame, lattice.shape[0]))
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
        let within = &self.covariances.within;
        let spectra = self.transforms(within, x);
        let frame = |&step: &usize| {
            self.covariances
                .convolve(within, self.lagged(step, &spectra))
                .values
        };
        let frames = self
            .steps
            .par_iter()
            .with_min_len(self.frames_per_task())
            .map(frame);
        let mut product = frames.collect::<Vec<_>>().concat();
        let noise = self.covariances.noise();
        product
            .iter_mut()
            .zip(x)
            .for_each(|(sum, x)| *sum += noise * x);
        product
    }

    /// (U C Uᵀ)⁻¹ z.
    fn solve_whitened(&self, factor: &Factor, z: Mat<f64>, limit: usize) -> Result<Mat<f64>> {
        let operator = Operator {
            apply: &|z| factor.whiten(&self.product(&factor.transposed(z))),
            comm: Communicator::ALONE,
        };
        Ok(conjugate_gradients(operator, z, TOLERANCE, limit)?.0)
    }

    /// C⁻¹y = Uᵀ (U C Uᵀ)⁻¹ U y.
    pub fn solve(
        &self,
        factor: &Factor,
        column: impl Fn(usize) -> f64,
        limit: usize,
    ) -> Result<Solved> {
        let frames = self.frames(column);
        let y = Vec::from_iter(frames.iter().map(|frame| &frame.values[..])).concat();
        let z = self.solve_whitened(factor, factor.whiten(&y), limit)?;
        Ok(Solved {
            frames,
            spectra: self.transforms(&self.covariances.around, &factor.transposed(z.as_ref())),
        })
    }

    /// The kriging cᵀC⁻¹y of a step, at some departure points.
    pub fn means(
        &self,
        of_targets: &Covariances,
        solved: &Solved,
        step: usize,
        positions: &[Point],
    ) -> Vec<f64> {
        let field = of_targets.convolve(&of_targets.around, self.lagged(step, &solved.spectra));
        let margin = of_targets.around.margin.map(|cells| cells as f64);
        let mean = |&position: &Point| {
            let ([x, y], fading) = of_targets.within_margin(position);
            field.cubic([x + margin[0], y + margin[1]]) * fading
        };
        positions.iter().map(mean).collect()
    }

    /// wᵀK w − cᵀC⁻¹c, for weights w at the departure points of a step. Each counts at its nearest
    /// node, so that K w and c are convolutions.
    pub fn total_variance(
        &self,
        factor: &Factor,
        step: usize,
        terms: &[(Point, f64)],
        limit: usize,
    ) -> Result<f64> {
        let covariances = self.covariances;
        let Convolution { torus, margin, .. } = &covariances.around;
        let spectrum = |terms: &mut dyn Iterator<Item = (Point, f64)>| {
            let mut weights = vec![0.0; torus.cells()];
            for (position, weight) in terms {
                let node = [0, 1].map(|axis| {
                    (position[axis].round() as isize).rem_euclid(torus.shape[axis] as isize)
                });
                weights[torus.cell(node)] += weight;
            }
            torus.forward(&weights, torus.shape[0])
        };
        let prior = covariances.quadratic(&spectrum(&mut terms.iter().copied()));
        let within = spectrum(&mut terms.iter().map(|&(position, weight)| {
            let (position, fading) = covariances.within_margin(position);
            (position, fading * weight)
        }));
        let [width, height] = covariances.lattice.shape;
        let mut cross = Vec::new();
        for &own in self.steps {
            let lag = own as isize - step as isize;
            let field = covariances.convolve(&covariances.around, [(lag, &within)].into_iter());
            for row in field
                .values
                .chunks(field.shape[0])
                .skip(margin[1])
                .take(height)
            {
                cross.extend(&row[margin[0]..][..width]);
            }
        }
        let z = factor.whiten(&cross);
        let solved = self.solve_whitened(factor, z.clone(), limit)?;
        Ok(prior - dense::inner(z.as_ref(), solved.as_ref()))
    }
}
