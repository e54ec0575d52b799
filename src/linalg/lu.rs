//! Sparse L D U factors of a spatial matrix, laid out for solves on panels.
//!
//! The engines spend their sparse time in thousands of solves with one small
//! factor, so each of the four triangular sweeps gets its own row-wise copy.
//! There is no pivoting: the matrices are a mass matrix plus a dissipative
//! operator, and a pivot that collapses is reported.

use std::cmp::Ordering;
use std::sync::Arc;

use faer::dyn_stack::{MemBuffer, MemStack};
use faer::sparse::SymbolicSparseColMatRef;
use faer::sparse::linalg::amd;

use super::panel::{Panel, add_scaled, vectorised};
use super::sparse::{Pattern, Sparse};
use crate::error::{Error, Result};

/// The symbolic phase, for a structurally symmetric pattern.
#[derive(Debug)]
pub struct LuPattern {
    /// The row eliminated at each stage.
    order: Vec<u32>,
    /// The stage of each row.
    stage: Vec<u32>,
    /// For each stage, the earlier and the later rows that it touches, by their
    /// original numbers.
    earlier: Pattern,
    later: Pattern,
    /// For each entry of `earlier`, its mirror image in `later`.
    mirror: Vec<usize>,
}

impl LuPattern {
    pub fn new(pattern: &Pattern) -> Arc<Self> {
        let n = pattern.size();
        let (order, stage) = minimum_degree(pattern);
        let mut parent = vec![u32::MAX; n];
        let mut visited = vec![u32::MAX; n];
        // Row k of L is the part of the elimination tree below k that row k of
        // the matrix reaches.
        let lower = Pattern::from_rows((0..n as u32).map(|k| {
            let mut row = Vec::new();
            for &column in pattern.row(order[k as usize] as usize) {
                let mut j = stage[column as usize];
                while j < k && std::mem::replace(&mut visited[j as usize], k) != k {
                    row.push(j);
                    parent[j as usize] = parent[j as usize].min(k);
                    j = parent[j as usize];
                }
            }
            row
        }));
        let (upper, source) = lower.transposed();
        let mut mirror = vec![0; source.len()];
        source
            .iter()
            .enumerate()
            .for_each(|(above, &below)| mirror[below] = above);
        let renamed = |staged: &Pattern| Pattern {
            starts: staged.starts.clone(),
            columns: staged.columns.iter().map(|&k| order[k as usize]).collect(),
        };
        Arc::new(Self {
            earlier: renamed(&lower),
            later: renamed(&upper),
            order,
            stage,
            mirror,
        })
    }

    /// The entries of L and U together: a solve costs twice this many flops.
    pub fn count(&self) -> usize {
        2 * self.earlier.count() + self.order.len()
    }
}

/// An approximate-minimum-degree order and its inverse.
pub fn minimum_degree(pattern: &Pattern) -> (Vec<u32>, Vec<u32>) {
    let n = pattern.size();
    let starts: Vec<u32> = pattern.starts.iter().map(|&k| k as u32).collect();
    let graph = SymbolicSparseColMatRef::new_checked(n, n, &starts, None, &pattern.columns);
    let mut order = vec![0; n];
    let mut stage = vec![0; n];
    let mut scratch = MemBuffer::new(amd::order_scratch::<u32>(n, pattern.count()));
    amd::order(
        &mut order,
        &mut stage,
        graph,
        amd::Control::default(),
        MemStack::new(&mut scratch),
    )
    .expect("a spatial pattern fits 32-bit indices");
    (order, stage)
}

/// A unit triangular factor, stored by rows and by columns.
#[derive(Debug)]
struct Triangle {
    earlier: Vec<f64>,
    later: Vec<f64>,
}

/// A = L D U with unit triangles.
#[derive(Debug)]
pub struct Lu {
    pattern: Arc<LuPattern>,
    lower: Triangle,
    /// Uᵀ, which has the pattern of L.
    upper: Triangle,
    inverse_pivots: Vec<f64>,
    /// The row of a panel that is the matrix's first.
    first: usize,
}

impl Lu {
    pub fn new(pattern: &Arc<LuPattern>, matrix: &Sparse) -> Result<Self> {
        let LuPattern {
            order,
            stage,
            earlier,
            later,
            mirror,
        } = &**pattern;
        let n = order.len();
        let stage = |i: usize| stage[i] as usize;
        // Each pair is an entry of L and the facing entry of U.
        let mut factors = vec![[0.0; 2]; later.count()];
        let mut work = vec![[0.0; 2]; n];
        let mut inverse_pivots = vec![0.0; n];
        for (k, &i) in order.iter().enumerate() {
            let i = i as usize;
            for j in matrix
                .pattern
                .row(i)
                .iter()
                .map(|&j| j as usize)
                .filter(|&j| stage(j) < k)
            {
                work[j] = [matrix.get(i, j), matrix.get(j, i)];
            }
            let diagonal = matrix.get(i, i);
            let mut pivot = diagonal;
            for position in earlier.span(k) {
                let j = earlier.columns[position] as usize;
                // l = L_ij D_j = A_ij − Σ_(m < j) L_im D_m U_mj, and
                // u = D_j U_ji likewise, with indices in order of stage.
                let [l, u] = std::mem::take(&mut work[j]);
                let done = later.starts[stage(j)]..mirror[position];
                for (&row, factor) in later.columns[done.clone()].iter().zip(&factors[done]) {
                    let target = &mut work[row as usize];
                    *target = [target[0] - l * factor[1], target[1] - u * factor[0]];
                }
                let inverse = inverse_pivots[stage(j)];
                // D_i = A_ii − Σ_(j < i) L_ij D_j U_ji.
                pivot -= l * u * inverse;
                factors[mirror[position]] = [l * inverse, u * inverse];
            }
            if !pivot.is_normal() || pivot.abs() < 1e-13 * diagonal.abs() {
                return Err(Error::Numerical(
                    "a spatial operator is singular at these parameters: check \
                     kappa and c against the data's units, and use \
                     model.boundary=inflow under strong advection"
                        .into(),
                ));
            }
            inverse_pivots[k] = pivot.recip();
        }
        let triangle = |side: usize| Triangle {
            earlier: mirror.iter().map(|&p| factors[p][side]).collect(),
            later: factors.iter().map(|pair| pair[side]).collect(),
        };
        Ok(Self {
            pattern: pattern.clone(),
            lower: triangle(0),
            upper: triangle(1),
            inverse_pivots,
            first: 0,
        })
    }

    /// The factors as a diagonal block that starts at this row. Solves leave
    /// the other rows alone.
    pub fn starting_at(self, first: usize) -> Self {
        Self { first, ..self }
    }

    /// log |det A|.
    pub fn log_det(&self) -> f64 {
        // det A = Π D_i.
        -self
            .inverse_pivots
            .iter()
            .map(|inverse| inverse.abs().ln())
            .sum::<f64>()
    }

    /// The gradient of log |det A|, which is A⁻ᵀ, on the pattern of A. This is
    /// Takahashi's recurrence.
    pub fn log_det_gradient(&self, pattern: &Arc<Pattern>) -> Sparse {
        let LuPattern {
            order,
            stage,
            later,
            ..
        } = &*self.pattern;
        // For the pivot k and a later row i, each pair is Z_ik and Z_ki of the
        // inverse Z.
        let mut pairs = vec![[0.0; 2]; later.count()];
        let mut diagonal = self.inverse_pivots.clone();
        let mut position = vec![usize::MAX; order.len()];
        for k in (0..order.len()).rev() {
            let span = later.span(k);
            let lower = &self.lower.later;
            let upper = &self.upper.later;
            span.clone()
                .for_each(|p| position[later.columns[p] as usize] = p);
            // Z_ik = −Σ_(j > k) Z_ij L_jk, and Z_ki = −Σ_(j > k) U_kj Z_ji.
            for p in span.clone() {
                let j = stage[later.columns[p] as usize] as usize;
                let mut sum = [diagonal[j] * lower[p], upper[p] * diagonal[j]];
                for r in later.span(j) {
                    let q = position[later.columns[r] as usize];
                    let [below, above] = pairs[r];
                    if span.contains(&q) {
                        sum = [sum[0] + above * lower[q], sum[1] + upper[q] * below];
                        pairs[q] = [
                            pairs[q][0] - below * lower[p],
                            pairs[q][1] - upper[p] * above,
                        ];
                    }
                }
                pairs[p] = [pairs[p][0] - sum[0], pairs[p][1] - sum[1]];
            }
            // Z_kk = 1 / D_k − Σ_(j > k) U_kj Z_jk.
            diagonal[k] -= span.map(|p| upper[p] * pairs[p][0]).sum::<f64>();
        }
        let pair = |pivot: usize, row: usize| {
            let k = stage[pivot] as usize;
            pairs[later.starts[k]
                + later
                    .row(k)
                    .partition_point(|&i| stage[i as usize] < stage[row])]
        };
        Sparse::<f64>::zeros(pattern).map(|i, j, _| match stage[i].cmp(&stage[j]) {
            Ordering::Less => pair(i, j)[0],
            Ordering::Equal => diagonal[stage[i] as usize],
            Ordering::Greater => pair(j, i)[1],
        })
    }

    /// x ← A⁻¹ x.
    pub fn solve(&self, x: &mut Panel) {
        // A⁻¹ = U⁻¹ D⁻¹ L⁻¹.
        self.forward(&self.lower, x);
        self.backward(&self.upper, x, |inverse| inverse);
    }

    /// x ← A⁻ᵀ x.
    pub fn solve_transposed(&self, x: &mut Panel) {
        // A⁻ᵀ = L⁻ᵀ D⁻¹ U⁻ᵀ.
        self.forward(&self.upper, x);
        self.backward(&self.lower, x, |inverse| inverse);
    }

    /// x ← U⁻¹ D^(−1/2) x. For a positive definite A, this gives white noise
    /// the covariance A⁻¹.
    pub fn solve_root(&self, x: &mut Panel) {
        self.backward(&self.upper, x, f64::sqrt);
    }

    fn forward(&self, triangle: &Triangle, x: &mut Panel) {
        let LuPattern { order, earlier, .. } = &*self.pattern;
        vectorised!(x.width(), W => {
            let x = &mut x.lanes_mut::<W>()[self.first..];
            for (k, &i) in order.iter().enumerate() {
                x[i as usize] = eliminate(x[i as usize], earlier.row(k), &triangle.earlier[earlier.span(k)], x);
            }
        })
    }

    fn backward(&self, triangle: &Triangle, x: &mut Panel, scale: impl Fn(f64) -> f64) {
        let LuPattern { order, later, .. } = &*self.pattern;
        vectorised!(x.width(), W => {
            let x = &mut x.lanes_mut::<W>()[self.first..];
            for (k, &i) in order.iter().enumerate().rev() {
                let mut start = [0.0; W];
                add_scaled(&mut start, scale(self.inverse_pivots[k]), &x[i as usize]);
                x[i as usize] = eliminate(start, later.row(k), &triangle.later[later.span(k)], x);
            }
        })
    }
}

/// `sum` less a sparse row times x. Alternate terms are added up apart, so that an
/// addition need not wait for the one before.
#[inline(always)]
fn eliminate<const W: usize>(
    mut sum: [f64; W],
    columns: &[u32],
    values: &[f64],
    x: &[[f64; W]],
) -> [f64; W] {
    let (columns, last_column) = columns.as_chunks();
    let (values, last_value) = values.as_chunks();
    let mut odd = [0.0; W];
    // A test build would call `zip` out of line, once for each row.
    for k in 0..columns.len().min(values.len()) {
        let ([i, j], [a, b]) = (columns[k], values[k]);
        add_scaled(&mut sum, -a, &x[i as usize]);
        add_scaled(&mut odd, -b, &x[j as usize]);
    }
    if let ([i], [a]) = (last_column, last_value) {
        add_scaled(&mut sum, -a, &x[*i as usize]);
    }
    add_scaled(&mut sum, 1.0, &odd);
    sum
}
