//! 3 × 3 matrices on the stack, for recursions that are too short to pay for an allocation.

use std::ops::{Add, Mul, Sub};

/// By rows. A vector has one column.
#[derive(Clone, Copy, Debug)]
pub struct Small<const COLUMNS: usize>(pub [[f64; COLUMNS]; 3]);

impl<const COLUMNS: usize> Small<COLUMNS> {
    pub fn from_fn(entry: impl Fn(usize, usize) -> f64) -> Self {
        Self(std::array::from_fn(|i| std::array::from_fn(|j| entry(i, j))))
    }
}

impl Small<1> {
    pub fn dot(self, other: Self) -> f64 {
        super::dot(self.0.as_flattened(), other.0.as_flattened())
    }
}

impl Small<3> {
    pub fn transpose(self) -> Self {
        Self::from_fn(|i, j| self.0[j][i])
    }

    /// The inverse and the determinant, from the cofactors.
    pub fn invert(self) -> (Self, f64) {
        let entry = |i: usize, j: usize| self.0[i % 3][j % 3];
        let cofactors = Self::from_fn(|i, j| {
            entry(i + 1, j + 1) * entry(i + 2, j + 2) - entry(i + 1, j + 2) * entry(i + 2, j + 1)
        });
        let determinant = super::dot(&self.0[0], &cofactors.0[0]);
        (Self::from_fn(|i, j| cofactors.0[j][i] / determinant), determinant)
    }
}

impl<const COLUMNS: usize> Add for Small<COLUMNS> {
    type Output = Self;
    fn add(self, other: Self) -> Self {
        Self::from_fn(|i, j| self.0[i][j] + other.0[i][j])
    }
}

impl<const COLUMNS: usize> Sub for Small<COLUMNS> {
    type Output = Self;
    fn sub(self, other: Self) -> Self {
        Self::from_fn(|i, j| self.0[i][j] - other.0[i][j])
    }
}

impl<const COLUMNS: usize> Mul<Small<COLUMNS>> for Small<3> {
    type Output = Small<COLUMNS>;
    fn mul(self, other: Small<COLUMNS>) -> Small<COLUMNS> {
        Small::from_fn(|i, j| {
            self.0[i][0] * other.0[0][j] + self.0[i][1] * other.0[1][j] + self.0[i][2] * other.0[2][j]
        })
    }
}
