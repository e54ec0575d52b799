//! One answer from every rank's part. Parts are taken in the order of the
//! ranks, so that all get the same bits.

use std::ops::Range;

use faer::prelude::*;

use super::{Communicator, Message};

impl Communicator {
    /// The first rank's value, so that rounding cannot send the ranks different
    /// ways.
    pub fn agree<T: Message>(self, value: T) -> T {
        self.first((self.rank == 0).then_some(value))
            .expect("there is a first rank")
    }

    /// Every rank's items, one after another.
    pub fn concat<T: Message>(self, own: Vec<T>) -> Vec<T> {
        if self.is_alone() {
            own
        } else {
            self.collect(own).into_iter().flatten().collect()
        }
    }

    /// The items that any rank has, sorted and without repeats.
    pub fn distinct<T: Message + Ord>(self, own: Vec<T>) -> Vec<T> {
        let set = |mut items: Vec<T>| {
            items.sort();
            items.dedup();
            items
        };
        set(self.concat(set(own)))
    }

    /// At most `most` of all the ranks' items, taken evenly.
    pub fn thinned<T: Message>(self, own: impl ExactSizeIterator<Item = T>, most: usize) -> Vec<T> {
        let stride = self.count(own.len()).div_ceil(most);
        self.concat(
            self.span(own.len())
                .zip(own)
                .filter(|item| item.0 % stride == 0)
                .map(|item| item.1)
                .collect(),
        )
    }

    /// The value of the first rank that has one.
    pub fn first<T: Message>(self, own: Option<T>) -> Option<T> {
        self.collect(own).into_iter().flatten().next()
    }

    pub fn any(self, holds: bool) -> bool {
        self.collect(holds).contains(&true)
    }

    pub fn all(self, holds: bool) -> bool {
        !self.any(!holds)
    }

    pub fn count(self, own: usize) -> usize {
        self.collect(own).into_iter().sum()
    }

    /// Where this rank's items lie among those of all.
    pub fn span(self, own: usize) -> Range<usize> {
        let before: usize = self.collect(own)[..self.rank].iter().sum();
        before..before + own
    }

    pub fn sums(self, values: Vec<f64>) -> Vec<f64> {
        let add = |a: Vec<f64>, b: Vec<f64>| a.iter().zip(b).map(|(a, b)| a + b).collect();
        self.collect(values)
            .into_iter()
            .reduce(add)
            .unwrap_or_default()
    }

    pub fn sum(self, value: f64) -> f64 {
        self.sums(vec![value])[0]
    }

    /// The norm of a vector, from that of each rank's part.
    pub fn norm(self, own: f64) -> f64 {
        self.collect(own).into_iter().fold(0.0, f64::hypot)
    }

    /// The sum of every rank's matrix.
    pub fn total(self, own: Mat<f64>) -> Mat<f64> {
        let sums = self.sums(
            (0..own.ncols())
                .flat_map(|j| own.col_as_slice(j))
                .copied()
                .collect(),
        );
        MatRef::from_column_major_slice(&sums, own.nrows(), own.ncols()).to_owned()
    }

    /// Every rank's rows, one under another.
    pub fn stack(self, rows: Mat<f64>) -> Mat<f64> {
        if self.is_alone() {
            return rows;
        }
        let columns: Vec<_> = (0..rows.ncols())
            .map(|j| self.concat(rows.col_as_slice(j).to_vec()))
            .collect();
        Mat::from_fn(self.count(rows.nrows()), columns.len(), |i, j| {
            columns[j][i]
        })
    }
}
