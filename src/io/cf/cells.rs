//! The cells of a variable that become rows, and where other variables have their values
//! for them.

use std::ops::Range;

use super::variable::{Dimension, Variable};
use crate::error::{Result, require};

/// The position of a cell that has no value. Sums of a few stay out of every range.
const NOWHERE: usize = usize::MAX / 64;

/// A dimension of stations or trajectories, which a ragged array reaches from that of its
/// readings. Section 9.3 of the CF conventions has the two ways to store one.
struct Link<'a> {
    to: Dimension<'a>,
    /// The axis that leads to it, and the index for each of that one's.
    from: usize,
    indices: Vec<usize>,
    /// What is read of it.
    range: Range<usize>,
}

pub struct Cells<'a> {
    /// The dimensions of the values, and the range that is read of each.
    pub axes: Vec<(Dimension<'a>, Range<usize>)>,
    links: Vec<Link<'a>>,
}

/// The dimension that a variable links another to, and the index along it for each of the other's.
fn link<'a>(
    variable: &Variable<'a>,
    from: Dimension<'a>,
    all: &[Variable<'a>],
) -> Result<Option<(Dimension<'a>, Vec<usize>)>> {
    let [own] = variable.dimensions[..] else {
        return Ok(None);
    };
    let numbers = || variable.numbers(&variable.whole());
    if variable.attribute("sample_dimension") == from.name {
        let counts = numbers()?;
        require!(
            counts.iter().map(|count| count.max(0.0)).sum::<f64>() <= from.size as f64,
            "`{}` counts more readings than `{}` has: write the file again",
            variable.name(),
            from.name
        );
        variable.check_size(8.0 * from.size as f64)?;
        let indices = counts
            .iter()
            .enumerate()
            .flat_map(|(k, &count)| std::iter::repeat_n(k, count as usize));
        return Ok(Some((own, indices.collect())));
    }
    let name = variable.attribute("instance_dimension");
    let mut known = all.iter().flat_map(|other| &other.dimensions);
    let Some(&to) = known.find(|other| own == from && other.name == name) else {
        return Ok(None);
    };
    let index = |number: f64| {
        if number >= 0.0 {
            number as usize
        } else {
            NOWHERE
        }
    };
    Ok(Some((to, numbers()?.into_iter().map(index).collect())))
}

impl<'a> Cells<'a> {
    pub fn of(values: &Variable<'a>, all: &[Variable<'a>]) -> Result<Self> {
        let axes = values
            .dimensions
            .iter()
            .copied()
            .zip(values.whole())
            .collect();
        let mut cells = Self {
            axes,
            links: Vec::new(),
        };
        // A profile's readings lead to the profile, and that to its station.
        let mut reached = values.dimensions.clone();
        while let Some(from) = reached.pop() {
            for variable in all {
                let Some((to, indices)) =
                    link(variable, from, all)?.filter(|link| cells.axis(link.0).is_none())
                else {
                    continue;
                };
                let indices = match cells.links.iter().find(|link| link.to == from) {
                    Some(first) => first
                        .indices
                        .iter()
                        .map(|&k| *indices.get(k).unwrap_or(&NOWHERE))
                        .collect(),
                    None => indices,
                };
                cells.links.extend(cells.axis(from).map(|from| Link {
                    to,
                    from,
                    indices,
                    range: 0..to.size,
                }));
                reached.push(to);
            }
        }
        Ok(cells)
    }

    /// The axis that is a dimension, or leads to it.
    pub fn axis(&self, dimension: Dimension) -> Option<usize> {
        let linked = || Some(self.links.iter().find(|link| link.to == dimension)?.from);
        self.axes
            .iter()
            .position(|axis| axis.0 == dimension)
            .or_else(linked)
    }

    /// Whether a variable has a value for each cell.
    pub fn reaches(&self, variable: &Variable) -> bool {
        variable
            .dimensions
            .iter()
            .all(|&dimension| self.axis(dimension).is_some())
    }

    pub fn axes_of(&self, variable: &Variable) -> Vec<usize> {
        variable
            .dimensions
            .iter()
            .filter_map(|&dimension| self.axis(dimension))
            .collect()
    }

    pub fn count(&self) -> f64 {
        self.axes.iter().map(|axis| axis.1.len() as f64).product()
    }

    /// What must be read of a variable.
    pub fn ranges(&self, variable: &Variable) -> Vec<Range<usize>> {
        let along = |dimension: &Dimension| {
            let own = self.axes.iter().map(|axis| (axis.0, &axis.1));
            let mut all = own.chain(self.links.iter().map(|link| (link.to, &link.range)));
            all.find(|own| own.0 == *dimension)
                .map_or(0..dimension.size, |own| own.1.clone())
        };
        variable.dimensions.iter().map(along).collect()
    }

    /// Keeps the box around those of a variable's values, over [`Self::ranges`], that are
    /// wanted. Says whether any are.
    pub fn narrow(
        &mut self,
        variable: &Variable<'a>,
        is_wanted: impl Iterator<Item = bool>,
    ) -> bool {
        let ranges = self.ranges(variable);
        let mut ends = vec![[usize::MAX, 0]; ranges.len()];
        let mut is_any = false;
        for (mut position, _) in is_wanted.enumerate().filter(|cell| cell.1) {
            is_any = true;
            for (ends, range) in ends.iter_mut().zip(&ranges).rev() {
                let index = range.start + position % range.len().max(1);
                *ends = [ends[0].min(index), ends[1].max(index + 1)];
                position /= range.len().max(1);
            }
        }
        for (dimension, range) in self.axes.iter_mut().filter(|_| is_any) {
            if let Some(k) = variable.dimensions.iter().position(|own| own == dimension) {
                *range = ends[k][0]..ends[k][1];
            }
        }
        is_any
    }

    /// The cells of some axes alone, unless the array is ragged.
    pub fn across(&self, axes: &[usize]) -> Option<Self> {
        self.links.is_empty().then(|| Self {
            axes: axes.iter().map(|&axis| self.axes[axis].clone()).collect(),
            links: Vec::new(),
        })
    }

    /// Keeps some of the cells of [`Self::across`]. They are listed along the first of those axes, which
    /// then leads to the old dimensions as a ragged array's does. The other axes are left with one index.
    pub fn thin(&mut self, axes: &[usize], is_kept: &[bool]) {
        let kept = Vec::from_iter((0..is_kept.len()).filter(|&cell| is_kept[cell]));
        let mut stride = 1;
        for &axis in axes.iter().rev() {
            let size = if axis == axes[0] { kept.len() } else { 1 };
            let (to, range) = std::mem::replace(
                &mut self.axes[axis],
                (Dimension { name: "", size }, 0..size),
            );
            let indices = kept
                .iter()
                .map(|cell| range.start + cell / stride % range.len())
                .collect();
            stride *= range.len();
            self.links.push(Link {
                to,
                from: axes[0],
                indices,
                range,
            });
        }
    }

    /// Keeps the first index along an axis.
    pub fn keep_first(&mut self, axis: usize) {
        let range = &mut self.axes[axis].1;
        range.end = range.end.min(range.start + 1);
    }

    /// The value for each cell, of an array that was read over some ranges of some dimensions.
    pub fn spread<T: Copy>(
        &self,
        values: Vec<T>,
        dimensions: &[Dimension],
        ranges: &[Range<usize>],
        missing: T,
    ) -> Vec<T> {
        let own = self
            .axes
            .iter()
            .map(|(dimension, range)| (dimension, range));
        if own.eq(dimensions.iter().zip(ranges)) && values.len() as f64 == self.count() {
            return values;
        }
        // A cell's position in the array is a sum of one term for each axis.
        let mut terms = Vec::from_iter(self.axes.iter().map(|axis| vec![0; axis.1.len()]));
        let mut stride = 1;
        for (&dimension, range) in dimensions.iter().zip(ranges).rev() {
            let Some(axis) = self.axis(dimension) else {
                continue;
            };
            let link = self.links.iter().find(|link| link.to == dimension);
            for (term, own) in terms[axis].iter_mut().zip(self.axes[axis].1.clone()) {
                let index = link.map_or(Some(own), |link| link.indices.get(own).copied());
                *term += index
                    .filter(|index| range.contains(index))
                    .map_or(NOWHERE, |index| (index - range.start) * stride);
            }
            stride *= range.len();
        }
        fn fill<T>(
            terms: &[Vec<usize>],
            first: usize,
            at: &impl Fn(usize) -> T,
            cells: &mut Vec<T>,
        ) {
            match terms {
                [] => cells.push(at(first)),
                [last] => cells.extend(last.iter().map(|term| at(first.saturating_add(*term)))),
                [own, rest @ ..] => own
                    .iter()
                    .for_each(|term| fill(rest, first.saturating_add(*term), at, cells)),
            }
        }
        let mut cells = Vec::with_capacity(self.count() as usize);
        fill(
            &terms,
            0,
            &|position| *values.get(position).unwrap_or(&missing),
            &mut cells,
        );
        cells
    }
}
