//! Square sparse matrices whose pattern is fixed once and shared.
//!
//! An entry that happens to be zero keeps its place, so a symbolic
//! factorisation stays valid at every value of the parameters.

use std::ops::{AddAssign, Mul, Range};
use std::sync::Arc;

use super::panel::{Panel, add_scaled, row_product, vectorised};

/// Where a square matrix may be non-zero: sorted columns, row by row.
#[derive(Clone, Debug, PartialEq)]
pub struct Pattern {
    pub(super) starts: Vec<usize>,
    pub(super) columns: Vec<u32>,
}

impl Pattern {
    /// From the columns of each row, in any order and with repeats.
    pub fn from_rows(rows: impl IntoIterator<Item = Vec<u32>>) -> Arc<Self> {
        let mut pattern = Self {
            starts: vec![0],
            columns: Vec::new(),
        };
        for mut row in rows {
            row.sort_unstable();
            row.dedup();
            pattern.columns.extend(row);
            pattern.starts.push(pattern.columns.len());
        }
        Arc::new(pattern)
    }

    pub fn diagonal(size: usize) -> Arc<Self> {
        Arc::new(Self {
            starts: (0..=size).collect(),
            columns: (0..size as u32).collect(),
        })
    }

    pub fn size(&self) -> usize {
        self.starts.len() - 1
    }

    /// The number of entries.
    pub fn count(&self) -> usize {
        self.columns.len()
    }

    /// The positions of row i among the values.
    #[inline]
    pub fn span(&self, i: usize) -> Range<usize> {
        self.starts[i]..self.starts[i + 1]
    }

    #[inline]
    pub fn row(&self, i: usize) -> &[u32] {
        &self.columns[self.span(i)]
    }

    /// Every (row, column), in the order of the values.
    pub fn entries(&self) -> impl Iterator<Item = (usize, usize)> + Clone + '_ {
        (0..self.size()).flat_map(|i| self.row(i).iter().map(move |&j| (i, j as usize)))
    }

    pub fn position(&self, i: usize, j: usize) -> Option<usize> {
        self.row(i)
            .binary_search(&(j as u32))
            .ok()
            .map(|k| self.starts[i] + k)
    }

    pub fn union(&self, other: &Self) -> Arc<Self> {
        Self::from_rows((0..self.size()).map(|i| [self.row(i), other.row(i)].concat()))
    }

    /// These patterns down the diagonal.
    pub fn block_diagonal<'a>(blocks: impl IntoIterator<Item = &'a Self>) -> Arc<Self> {
        let mut whole = Self {
            starts: vec![0],
            columns: Vec::new(),
        };
        for block in blocks {
            let first_row = whole.size() as u32;
            let first_entry = whole.count();
            whole
                .columns
                .extend(block.columns.iter().map(|j| first_row + j));
            whole
                .starts
                .extend(block.starts[1..].iter().map(|k| first_entry + k));
        }
        Arc::new(whole)
    }

    /// The positions of some rows among the values.
    pub fn spans(&self, rows: &Range<usize>) -> Range<usize> {
        self.starts[rows.start]..self.starts[rows.end]
    }

    /// The pattern of a product.
    pub fn times(&self, other: &Self) -> Arc<Self> {
        let mut seen_in = vec![usize::MAX; self.size()];
        Self::from_rows((0..self.size()).map(|i| {
            let reached = self
                .row(i)
                .iter()
                .flat_map(|&k| other.row(k as usize))
                .copied();
            reached
                .filter(|&j| std::mem::replace(&mut seen_in[j as usize], i) != i)
                .collect()
        }))
    }

    /// The transposed pattern, and for each of its entries the position in this
    /// one.
    pub fn transposed(&self) -> (Arc<Self>, Vec<usize>) {
        let mut starts = vec![0; self.size() + 1];
        self.columns
            .iter()
            .for_each(|&j| starts[j as usize + 1] += 1);
        (0..self.size()).for_each(|j| starts[j + 1] += starts[j]);
        let mut next = starts.clone();
        let mut columns = vec![0; self.count()];
        let mut source = vec![0; self.count()];
        for (position, (i, j)) in self.entries().enumerate() {
            columns[next[j]] = i as u32;
            source[next[j]] = position;
            next[j] += 1;
        }
        (Arc::new(Self { starts, columns }), source)
    }
}

/// Values on a [`Pattern`].
#[derive(Clone, Debug)]
pub struct Sparse<T = f64> {
    pub pattern: Arc<Pattern>,
    pub values: Vec<T>,
}

impl<T: Copy + Default + AddAssign + Mul<Output = T>> Sparse<T> {
    pub fn zeros(pattern: &Arc<Pattern>) -> Self {
        Self {
            pattern: pattern.clone(),
            values: vec![T::default(); pattern.count()],
        }
    }

    pub fn diagonal(values: Vec<T>) -> Self {
        Self {
            pattern: Pattern::diagonal(values.len()),
            values,
        }
    }

    pub fn get(&self, i: usize, j: usize) -> T {
        self.pattern
            .position(i, j)
            .map_or(T::default(), |k| self.values[k])
    }

    /// Every (row, column, value).
    pub fn entries(&self) -> impl Iterator<Item = (usize, usize, T)> + '_ {
        self.pattern
            .entries()
            .zip(&self.values)
            .map(|((i, j), &value)| (i, j, value))
    }

    /// A matrix of the same pattern with `f(row, column, value)` in each place.
    pub fn map<U>(&self, f: impl Fn(usize, usize, T) -> U) -> Sparse<U> {
        let mut values = Vec::with_capacity(self.values.len());
        self.pattern
            .entries()
            .for_each(|(i, j)| values.push(f(i, j, self.values[values.len()])));
        Sparse {
            pattern: self.pattern.clone(),
            values,
        }
    }

    /// A matrix of the same pattern with `f(value)` in each place.
    pub fn map_values<U>(&self, f: impl Fn(T) -> U) -> Sparse<U> {
        Sparse {
            pattern: self.pattern.clone(),
            values: self.values.iter().map(|&value| f(value)).collect(),
        }
    }

    /// These matrices down the diagonal.
    pub fn block_diagonal(blocks: &[&Self]) -> Self {
        Self {
            pattern: Pattern::block_diagonal(blocks.iter().map(|block| &*block.pattern)),
            values: blocks
                .iter()
                .flat_map(|block| block.values.iter().copied())
                .collect(),
        }
    }

    /// One block of a block-diagonal matrix.
    pub fn block(&self, rows: &Range<usize>) -> Self {
        let entries = self.pattern.spans(rows);
        let pattern = Pattern {
            starts: self.pattern.starts[rows.start..=rows.end]
                .iter()
                .map(|k| k - entries.start)
                .collect(),
            columns: self.pattern.columns[entries.clone()]
                .iter()
                .map(|j| j - rows.start as u32)
                .collect(),
        };
        Self {
            pattern: Arc::new(pattern),
            values: self.values[entries].to_vec(),
        }
    }

    pub fn transposed(&self) -> Self {
        let (pattern, source) = self.pattern.transposed();
        Self {
            pattern,
            values: source.iter().map(|&k| self.values[k]).collect(),
        }
    }

    /// Adds `weight` times `other`, at the entries that this matrix has.
    pub fn add(&mut self, weight: T, other: &Self) {
        if Arc::ptr_eq(&self.pattern, &other.pattern) {
            return self
                .values
                .iter_mut()
                .zip(&other.values)
                .for_each(|(to, &from)| *to += weight * from);
        }
        for i in 0..self.pattern.size() {
            let mut here = self.pattern.span(i).peekable();
            for k in other.pattern.span(i) {
                let j = other.pattern.columns[k];
                while here.next_if(|&p| self.pattern.columns[p] < j).is_some() {}
                if let Some(p) = here.next_if(|&p| self.pattern.columns[p] == j) {
                    self.values[p] += weight * other.values[k];
                }
            }
        }
    }

    /// Adds the product `a b`, at the entries that this matrix has.
    pub fn add_product(&mut self, a: &Self, b: &Self) {
        let mut row = vec![T::default(); self.pattern.size()];
        for i in 0..self.pattern.size() {
            self.pattern
                .row(i)
                .iter()
                .for_each(|&j| row[j as usize] = T::default());
            for (&k, &left) in a.pattern.row(i).iter().zip(&a.values[a.pattern.span(i)]) {
                let k = k as usize;
                for (&j, &right) in b.pattern.row(k).iter().zip(&b.values[b.pattern.span(k)]) {
                    row[j as usize] += left * right;
                }
            }
            self.pattern
                .span(i)
                .for_each(|p| self.values[p] += row[self.pattern.columns[p] as usize]);
        }
    }

    /// The product `a b` on a given pattern.
    pub fn product(pattern: &Arc<Pattern>, a: &Self, b: &Self) -> Self {
        let mut product = Self::zeros(pattern);
        product.add_product(a, b);
        product
    }
}

impl Sparse {
    /// y ← A x.
    pub fn apply(&self, x: &Panel, y: &mut Panel) {
        vectorised!(x.width(), W => self.multiply::<W>(0..x.rows(), 1.0, x.lanes(), y.lanes_mut(), |_| [0.0; W]))
    }

    /// y ← y + weight A x.
    pub fn apply_add(&self, weight: f64, x: &Panel, y: &mut Panel) {
        self.apply_add_within(0..x.rows(), weight, x, y);
    }

    /// The same for these rows of y alone.
    pub fn apply_add_within(&self, rows: Range<usize>, weight: f64, x: &Panel, y: &mut Panel) {
        vectorised!(x.width(), W => self.multiply::<W>(rows, weight, x.lanes(), y.lanes_mut(), |row| *row))
    }

    #[inline(always)]
    fn multiply<const W: usize>(
        &self,
        rows: Range<usize>,
        weight: f64,
        x: &[[f64; W]],
        y: &mut [[f64; W]],
        start: impl Fn(&[f64; W]) -> [f64; W],
    ) {
        for (i, row) in rows.clone().zip(&mut y[rows]) {
            let mut sum = start(row);
            for (&j, &value) in self
                .pattern
                .row(i)
                .iter()
                .zip(&self.values[self.pattern.span(i)])
            {
                add_scaled(&mut sum, weight * value, &x[j as usize]);
            }
            *row = sum;
        }
    }

    /// y ← y + weight Aᵀ x.
    pub fn apply_transposed_add(&self, weight: f64, x: &Panel, y: &mut Panel) {
        vectorised!(x.width(), W => {
            let y = y.lanes_mut::<W>();
            for (i, row) in x.lanes::<W>().iter().enumerate() {
                for (&j, &value) in self.pattern.row(i).iter().zip(&self.values[self.pattern.span(i)]) {
                    add_scaled(&mut y[j as usize], weight * value, row);
                }
            }
        })
    }

    /// Adds `weight x yᵀ`, at the entries that this matrix has.
    pub fn add_outer(&mut self, weight: f64, x: &Panel, y: &Panel) {
        self.add_outer_within(0..x.rows(), weight, x, y);
    }

    /// The same in these rows alone.
    pub fn add_outer_within(&mut self, rows: Range<usize>, weight: f64, x: &Panel, y: &Panel) {
        vectorised!(x.width(), W => {
            let y = y.lanes::<W>();
            for (i, left) in rows.clone().zip(&x.lanes::<W>()[rows]) {
                for (&j, value) in self.pattern.row(i).iter().zip(&mut self.values[self.pattern.span(i)]) {
                    *value += weight * row_product(left, &y[j as usize]);
                }
            }
        })
    }

    pub fn is_zero(&self) -> bool {
        self.values.iter().all(|&value| value == 0.0)
    }
}
