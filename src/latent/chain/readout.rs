//! How rows and targets read the states of a chain.

use std::array::from_fn;
use std::ops::Range;

use faer::prelude::*;

use super::{Shock, State, Timeline};
use crate::data::Schedule;
use crate::fem::{Probe, Projector};

/// With more entries than nodes, it pays to put this many columns side by side, for
/// the nodes and for a block of the entries.
const LANES: usize = 8;
const BLOCK: usize = 64;

type Lanes = [f64; LANES];

/// A projector A over all the steps.
#[derive(Clone, Copy)]
pub struct Readout<'a> {
    pub schedule: &'a Schedule,
    /// With a row for each site.
    pub projector: &'a Projector,
}

impl<'a> Readout<'a> {
    /// The entries of a step. A substep has none.
    pub fn span(self, step: Option<usize>) -> Range<usize> {
        step.map_or(0..0, |step| self.schedule.at(step))
    }

    #[inline]
    pub fn probe(self, entry: usize) -> Probe<'a> {
        self.projector.probe(self.schedule.sites[entry] as usize)
    }

    /// The entries that read a state, each with its weight on that state and on
    /// the one before. One that lies between two states is linear in them, and
    /// one before its run's first state reads that.
    pub fn shares(
        self,
        timeline: &Timeline,
        state: usize,
    ) -> impl Iterator<Item = (usize, [f64; 2])> {
        let State {
            shock,
            towards: (step, left),
            ..
        } = timeline.states[state];
        let substeps = timeline.substeps as f64;
        // The transitions from an entry's time to its step.
        let lead = move |entry: usize| {
            -substeps * self.projector.offset(self.schedule.sites[entry] as usize)
        };
        let own = self.schedule.at(step).map(move |entry| {
            let earlier = if shock == Shock::Start {
                0.0
            } else {
                lead(entry) - left as f64
            };
            (entry, [1.0 - earlier.abs(), earlier.max(0.0)])
        });
        let next = self.span((left == 0 && timeline.continues(state)).then_some(step + 1));
        let later = next.map(move |entry| (entry, [1.0 + lead(entry) - substeps, 0.0]));
        own.chain(later).filter(|(_, [share, _])| *share > 0.0)
    }

    /// Adds one state's part of A x to `out`, which starts at zero.
    pub fn read_state(
        self,
        timeline: &Timeline,
        state: usize,
        x: MatRef<'_, f64>,
        mut out: MatMut<'_, f64>,
    ) {
        if !self.projector.has_offsets() {
            return self.read(self.span(timeline.states[state].step), x, out);
        }
        for (k, [share, _]) in self.shares(timeline, state) {
            let probe = self.probe(k);
            (0..out.ncols())
                .for_each(|lane| out[(k, lane)] += share * probe.read(|i| x[(i, lane)]));
        }
    }

    /// Adds one state's part of Aᵀ `weights` to x.
    pub fn spread_state(
        self,
        timeline: &Timeline,
        state: usize,
        weights: MatRef<'_, f64>,
        mut x: MatMut<'_, f64>,
    ) {
        if !self.projector.has_offsets() {
            return self.spread(self.span(timeline.states[state].step), weights, x);
        }
        for (k, [share, _]) in self.shares(timeline, state) {
            for (i, weight) in self.probe(k).terms() {
                (0..weights.ncols())
                    .for_each(|lane| x[(i, lane)] += share * weight * weights[(k, lane)]);
            }
        }
    }

    /// Sets these rows of `out` to A x.
    pub fn read(self, entries: Range<usize>, x: MatRef<'_, f64>, mut out: MatMut<'_, f64>) {
        if entries.len() < x.nrows() || out.ncols() == 1 {
            for k in entries {
                let probe = self.probe(k);
                (0..out.ncols()).for_each(|lane| out[(k, lane)] = probe.read(|i| x[(i, lane)]));
            }
            return;
        }
        let mut block = [[0.0; LANES]; BLOCK];
        for lanes in lots(0..out.ncols(), LANES) {
            let mut by_node = vec![[0.0; LANES]; x.nrows()];
            load(&mut by_node, x.get(.., lanes.clone()));
            for rows in lots(entries.clone(), BLOCK) {
                for (sums, k) in block.iter_mut().zip(rows.clone()) {
                    let terms = self.probe(k).terms();
                    *sums = terms.fold([0.0; LANES], |sums, (i, a)| add(sums, a, &by_node[i]));
                }
                store(&block, out.rb_mut().get_mut(rows, lanes.clone()));
            }
        }
    }

    /// Adds Aᵀ times these rows of `weights` to x.
    pub fn spread(self, entries: Range<usize>, weights: MatRef<'_, f64>, mut x: MatMut<'_, f64>) {
        if entries.len() < x.nrows() || weights.ncols() == 1 {
            for lane in 0..weights.ncols() {
                for k in entries.clone() {
                    let terms = self.probe(k).terms();
                    terms.for_each(|(i, a)| x[(i, lane)] += a * weights[(k, lane)]);
                }
            }
            return;
        }
        let mut block = [[0.0; LANES]; BLOCK];
        for lanes in lots(0..weights.ncols(), LANES) {
            let mut by_node = vec![[0.0; LANES]; x.nrows()];
            load(&mut by_node, x.rb().get(.., lanes.clone()));
            for rows in lots(entries.clone(), BLOCK) {
                load(&mut block, weights.get(rows.clone(), lanes.clone()));
                for (weights, k) in block.iter().zip(rows) {
                    for (i, a) in self.probe(k).terms() {
                        by_node[i] = add(by_node[i], a, weights);
                    }
                }
            }
            store(&by_node, x.rb_mut().get_mut(.., lanes));
        }
    }
}

/// A range in consecutive parts of at most this length.
fn lots(all: Range<usize>, length: usize) -> impl Iterator<Item = Range<usize>> {
    let firsts = all.clone().step_by(length);
    firsts.map(move |first| first..all.end.min(first + length))
}

/// y + a x.
#[inline(always)]
fn add(y: Lanes, a: f64, x: &Lanes) -> Lanes {
    from_fn(|lane| y[lane] + a * x[lane])
}

/// Copies a matrix into the first rows and lanes.
fn load(rows: &mut [Lanes], matrix: MatRef<'_, f64>) {
    for (lane, column) in matrix.col_iter().enumerate() {
        for (row, value) in rows.iter_mut().zip(column.iter()) {
            row[lane] = *value;
        }
    }
}

/// Copies the first rows and lanes into a matrix.
fn store(rows: &[Lanes], matrix: MatMut<'_, f64>) {
    for (lane, column) in matrix.col_iter_mut().enumerate() {
        for (value, row) in column.iter_mut().zip(rows) {
            *value = row[lane];
        }
    }
}
