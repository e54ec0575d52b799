//! One-call wrappers over faer's dense kernels, threaded when the work is large
//! enough to pay.

use faer::dyn_stack::{MemBuffer, MemStack};
use faer::linalg::cholesky::llt;
use faer::linalg::matmul::triangular::{self, BlockStructure};
use faer::linalg::{triangular_inverse, triangular_solve};
use faer::prelude::*;
use faer::{Accum, Par};

use crate::error::{Error, Result};

/// Threads for a kernel of this many multiplications.
pub fn threads_for(work: usize) -> Par {
    match rayon::current_num_threads() {
        threads if threads > 1 && work > 2_000_000 => Par::rayon(threads),
        _ => Par::Seq,
    }
}

/// out ← a b.
pub fn multiply(out: MatMut<'_, f64>, a: MatRef<'_, f64>, b: MatRef<'_, f64>) {
    let par = threads_for(a.nrows() * a.ncols() * b.ncols());
    faer::linalg::matmul::matmul(out, Accum::Replace, a, b, 1.0, par);
}

/// a b.
pub fn product(a: MatRef<'_, f64>, b: MatRef<'_, f64>) -> Mat<f64> {
    let mut out = Mat::zeros(a.nrows(), b.ncols());
    multiply(out.as_mut(), a, b);
    out
}

/// out ← out + weight a b.
pub fn add_product(out: MatMut<'_, f64>, weight: f64, a: MatRef<'_, f64>, b: MatRef<'_, f64>) {
    let par = threads_for(a.nrows() * a.ncols() * b.ncols());
    faer::linalg::matmul::matmul(out, Accum::Add, a, b, weight, par);
}

/// [`multiply`] on the lower triangle alone.
pub fn multiply_lower(out: MatMut<'_, f64>, a: MatRef<'_, f64>, b: MatRef<'_, f64>) {
    lower_product(out, Accum::Replace, 1.0, a, b);
}

/// [`add_product`] on the lower triangle alone.
pub fn add_lower_product(
    out: MatMut<'_, f64>,
    weight: f64,
    a: MatRef<'_, f64>,
    b: MatRef<'_, f64>,
) {
    lower_product(out, Accum::Add, weight, a, b);
}

/// Sets the lower triangle to `weight` a b, or adds that to it.
fn lower_product(
    out: MatMut<'_, f64>,
    accum: Accum,
    weight: f64,
    a: MatRef<'_, f64>,
    b: MatRef<'_, f64>,
) {
    use BlockStructure::{Rectangular, TriangularLower};
    let par = threads_for(a.nrows() * a.ncols() * b.ncols() / 2);
    triangular::matmul(
        out,
        TriangularLower,
        accum,
        a,
        Rectangular,
        b,
        Rectangular,
        weight,
        par,
    );
}

/// out ← Lᵀ x, for the lower triangle L of `factor`.
pub fn multiply_by_upper(out: MatMut<'_, f64>, factor: MatRef<'_, f64>, x: MatRef<'_, f64>) {
    use BlockStructure::{Rectangular, TriangularUpper};
    let par = threads_for(x.nrows() * x.nrows() * x.ncols() / 2);
    triangular::matmul(
        out,
        Rectangular,
        Accum::Replace,
        factor.transpose(),
        TriangularUpper,
        x,
        Rectangular,
        1.0,
        par,
    );
}

/// tr(aᵀ b).
pub fn inner(a: MatRef<'_, f64>, b: MatRef<'_, f64>) -> f64 {
    a.col_iter()
        .zip(b.col_iter())
        .map(|(a, b)| a.transpose() * b)
        .sum()
}

/// The inner product of two long slices, as far as the shorter goes.
#[inline]
pub fn dot<T: faer::traits::RealField>(a: &[T], b: &[T]) -> T {
    let length = a.len().min(b.len());
    ColRef::from_slice(&a[..length]).transpose() * ColRef::from_slice(&b[..length])
}

/// The chosen rows.
pub fn rows(a: MatRef<'_, f64>, chosen: &[usize]) -> Mat<f64> {
    let mut picked = Mat::zeros(chosen.len(), a.ncols());
    for (j, column) in a.col_iter().enumerate() {
        picked
            .col_as_slice_mut(j)
            .iter_mut()
            .zip(chosen)
            .for_each(|(to, &i)| *to = column[i]);
    }
    picked
}

/// Matrices one under another.
pub fn stack(parts: &[Mat<f64>], columns: usize) -> Mat<f64> {
    let mut all = Mat::zeros(parts.iter().map(Mat::nrows).sum(), columns);
    bands(all.as_mut(), parts.iter().map(Mat::nrows))
        .into_iter()
        .zip(parts)
        .for_each(|(mut band, part)| band.copy_from(part));
    all
}

pub fn not_positive_definite() -> Error {
    Error::Numerical(
        "a covariance or precision matrix is not positive definite in floating \
         point: raise noise_sd, or use a coarser mesh or a smaller alpha + \
         alpha_s"
            .into(),
    )
}

/// Replaces the lower triangle by its Cholesky factor, and returns the matrix's
/// log-determinant.
pub fn cholesky(a: MatMut<'_, f64>) -> Result<f64> {
    let par = threads_for(a.nrows().pow(3) / 6);
    cholesky_with(a, par)
}

/// The same on these threads.
pub(super) fn cholesky_with(mut a: MatMut<'_, f64>, par: Par) -> Result<f64> {
    let n = a.nrows();
    let params = Default::default();
    let mut scratch = MemBuffer::new(llt::factor::cholesky_in_place_scratch::<f64>(
        n, par, params,
    ));
    llt::factor::cholesky_in_place(
        a.rb_mut(),
        Default::default(),
        par,
        MemStack::new(&mut scratch),
        params,
    )
    .map_err(|_| not_positive_definite())?;
    // log det(L Lᵀ) = 2 Σ log L_ii.
    Some((0..n).map(|i| 2.0 * a[(i, i)].ln()).sum::<f64>())
        .filter(|sum| sum.is_finite())
        .ok_or_else(not_positive_definite)
}

/// L with zeros above its diagonal, for a positive semidefinite matrix. Its
/// diagonal is first raised by enough to outweigh rounding.
pub fn root(mut a: Mat<f64>) -> Result<Mat<f64>> {
    let n = a.nrows();
    (0..n).for_each(|j| a[(j, j)] = a[(j, j)] * (1.0 + 1e-10 * n as f64) + f64::MIN_POSITIVE);
    cholesky(a.as_mut())?;
    (1..n).for_each(|j| a.col_as_slice_mut(j)[..j].fill(0.0));
    Ok(a)
}

/// x ← L⁻¹ x.
pub fn solve_lower(factor: MatRef<'_, f64>, x: MatMut<'_, f64>) {
    let par = threads_for(x.nrows() * x.nrows() * x.ncols() / 2);
    triangular_solve::solve_lower_triangular_in_place(factor, x, par);
}

/// x ← L⁻ᵀ x.
pub fn solve_upper(factor: MatRef<'_, f64>, x: MatMut<'_, f64>) {
    let par = threads_for(x.nrows() * x.nrows() * x.ncols() / 2);
    triangular_solve::solve_upper_triangular_in_place(factor.transpose(), x, par);
}

/// x ← (L Lᵀ)⁻¹ x.
pub fn solve(factor: MatRef<'_, f64>, mut x: MatMut<'_, f64>) {
    solve_lower(factor, x.rb_mut());
    solve_upper(factor, x);
}

/// The last rows of L⁻¹, as columns.
pub fn last_filter(factor: MatRef<'_, f64>, count: usize) -> Mat<f64> {
    let size = factor.nrows();
    // L⁻ᵀ [0 … 0 I]ᵀ.
    let mut filter = Mat::from_fn(size, count, |i, j| f64::from(i + count == size + j));
    solve_upper(factor, filter.as_mut());
    filter
}

/// out ← (L Lᵀ)⁻¹, both triangles. `scratch` is a matrix of the same size.
pub fn invert_into(
    factor: MatRef<'_, f64>,
    mut out: MatMut<'_, f64>,
    mut scratch: MatMut<'_, f64>,
) {
    use BlockStructure::{TriangularLower as Lower, TriangularUpper as Upper};
    let par = threads_for(factor.nrows().pow(3) / 6);
    // (L Lᵀ)⁻¹ = L⁻ᵀ L⁻¹.
    triangular_inverse::invert_lower_triangular(scratch.rb_mut(), factor, par);
    let root = scratch.rb();
    triangular::matmul(
        out.rb_mut(),
        Lower,
        Accum::Replace,
        root.transpose(),
        Upper,
        root,
        Lower,
        1.0,
        par,
    );
    mirror(out);
}

/// (L Lᵀ)⁻¹.
pub fn invert(factor: MatRef<'_, f64>) -> Mat<f64> {
    let n = factor.nrows();
    let mut out = Mat::zeros(n, n);
    invert_into(factor, out.as_mut(), Mat::zeros(n, n).as_mut());
    out
}

/// The inverse of a small positive definite matrix.
pub fn inverse(a: MatRef<'_, f64>) -> Result<Mat<f64>> {
    let mut factor = a.to_owned();
    cholesky(factor.as_mut())?;
    Ok(invert(factor.as_ref()))
}

/// The least-squares coefficients of each column of y, by the normal equations.
/// Those of collinear columns stay finite.
pub fn least_squares(design: MatRef<'_, f64>, y: MatRef<'_, f64>) -> Result<Mat<f64>> {
    let mut coefficients = product(design.transpose(), y);
    solve(
        root(product(design.transpose(), design))?.as_ref(),
        coefficients.as_mut(),
    );
    Ok(coefficients)
}

/// The eigenvalues of a positive semidefinite matrix that stand clear of
/// rounding, with their eigenvectors.
pub fn eigen(a: MatRef<'_, f64>) -> Result<(Vec<f64>, Mat<f64>)> {
    let eigen = a
        .self_adjoint_eigen(faer::Side::Lower)
        .map_err(|_| not_positive_definite())?;
    let values: Vec<f64> = eigen.S().column_vector().iter().copied().collect();
    let negligible = 1e-12 * values.last().copied().unwrap_or(0.0);
    let first = values.partition_point(|&value| value <= negligible);
    Ok((
        values[first..].to_vec(),
        eigen.U().get(.., first..).to_owned(),
    ))
}

/// Copies the lower triangle onto the upper.
pub fn mirror(mut a: MatMut<'_, f64>) {
    let n = a.nrows();
    if n <= 16 {
        return (0..n).for_each(|j| (0..j).for_each(|i| a[(i, j)] = a[(j, i)]));
    }
    let (top, above, below, bottom) = a.split_at_mut(n / 2, n / 2);
    transpose_into(above, below.rb());
    mirror(top);
    mirror(bottom);
}

/// out ← aᵀ, in tiles that stay in cache.
pub fn transpose_into(mut out: MatMut<'_, f64>, a: MatRef<'_, f64>) {
    const TILE: usize = 32;
    for i in (0..a.nrows()).step_by(TILE) {
        for j in (0..a.ncols()).step_by(TILE) {
            let rows = TILE.min(a.nrows() - i);
            let columns = TILE.min(a.ncols() - j);
            out.rb_mut()
                .submatrix_mut(j, i, columns, rows)
                .copy_from(a.submatrix(i, j, rows, columns).transpose());
        }
    }
}

/// Gives `a` this shape, keeping its storage if it has the shape already. The
/// contents are arbitrary.
pub fn reshape(a: &mut Mat<f64>, rows: usize, columns: usize) {
    if a.shape() != (rows, columns) {
        *a = Mat::new();
        *a = Mat::zeros(rows, columns);
    }
}

/// Cuts a matrix into consecutive bands of rows with these heights.
pub fn bands(
    mut a: MatMut<'_, f64>,
    heights: impl IntoIterator<Item = usize>,
) -> Vec<MatMut<'_, f64>> {
    let mut bands = Vec::new();
    for height in heights {
        let (band, rest) = a.split_at_row_mut(height);
        bands.push(band);
        a = rest;
    }
    bands
}

/// A slice as a matrix of one column.
pub fn column(values: &[f64]) -> MatRef<'_, f64> {
    MatRef::from_column_major_slice(values, values.len(), 1)
}

/// To each `block` × `block` tile of the lower triangle, adds all the tiles
/// below it on its diagonal.
pub fn sum_diagonals_upwards(a: &mut Mat<f64>, block: usize) {
    let n = a.nrows();
    for j in (0..n.saturating_sub(block)).rev() {
        add_shifted_column(a, (j, j), (j + block, j + block), n - j - block);
    }
}

/// To each `block` × `block` tile of the lower triangle, adds all the tiles
/// above it on its diagonal.
pub fn sum_diagonals_downwards(a: &mut Mat<f64>, block: usize) {
    let n = a.nrows();
    for j in block..n {
        add_shifted_column(a, (j, j), (j - block, j - block), n - j);
    }
}

fn add_shifted_column(a: &mut Mat<f64>, to: (usize, usize), from: (usize, usize), length: usize) {
    let (target, source) = a.two_cols_mut(to.1, from.1);
    let mut target = target.subrows_mut(to.0, length);
    target += source.subrows(from.0, length);
}
