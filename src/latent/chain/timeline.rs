//! The states of a chain over some runs, and how the data read them.

use std::array::from_fn;
use std::ops::Range;

use faer::prelude::*;

use super::Shock;
use crate::communicator::Communicator;
use crate::data::Schedule;
use crate::fem::{Probe, Projector};

#[derive(Clone, Copy, Debug)]
pub struct State {
    /// What enters it.
    pub shock: Shock,
    /// The step that it is. A substep is none.
    pub step: Option<usize>,
    /// The step that it is or leads to, and the transitions that are left until then.
    pub towards: (usize, usize),
    /// Which of the chain's sets of matrices leads into it. There is one set,
    /// unless the flow changes in time.
    pub epoch: usize,
}

#[derive(Clone, Debug)]
pub struct Timeline {
    pub states: Vec<State>,
    /// The slab of states that this rank holds. A vector of states holds these
    /// alone.
    pub own: Range<usize>,
    substeps: usize,
    pub comm: Communicator,
}

impl Timeline {
    /// `epoch` gives that of each step.
    pub fn new(runs: &[Range<usize>], substeps: usize, epoch: impl Fn(usize) -> usize) -> Self {
        let mut states = Vec::new();
        for run in runs {
            states.push(State {
                shock: Shock::Start,
                step: Some(run.start),
                towards: (run.start, 0),
                epoch: epoch(run.start),
            });
            for step in run.clone().skip(1) {
                let state = |substep| State {
                    shock: Shock::Noise,
                    step: (substep == substeps).then_some(step),
                    towards: (step, substeps - substep),
                    epoch: epoch(step),
                };
                states.extend((1..=substeps).map(state));
            }
        }
        Self {
            own: 0..states.len(),
            substeps,
            states,
            comm: Communicator::ALONE,
        }
    }

    /// Keeps these steps, each with the substeps that lead to it, and leaves
    /// the rest to the other ranks.
    pub fn narrow(&mut self, steps: Range<usize>, comm: Communicator) {
        let after = |end: usize| {
            self.states
                .iter()
                .rposition(|state| state.step.is_some_and(|step| step < end))
                .map_or(0, |k| k + 1)
        };
        self.own = after(steps.start)..after(steps.end);
        self.comm = comm;
    }

    /// Each state of the slab, with its number.
    pub fn slab(&self) -> impl DoubleEndedIterator<Item = (usize, State)> + '_ {
        self.own.clone().map(|k| (k, self.states[k]))
    }

    /// Whether the state after this one belongs to the same run.
    pub fn continues(&self, state: usize) -> bool {
        self.states
            .get(state + 1)
            .is_some_and(|next| next.shock == Shock::Noise)
    }

    /// The ranks that hold the states just before and just after the slab,
    /// where a run crosses to them.
    pub fn neighbours(&self) -> [Option<usize>; 2] {
        let crosses = |state: usize| state > 0 && self.continues(state - 1);
        [
            crosses(self.own.start).then(|| self.comm.rank - 1),
            crosses(self.own.end).then_some(self.comm.rank + 1),
        ]
    }
}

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
        const LANES: usize = 8;
        const BLOCK: usize = 64;
        if entries.len() < x.nrows() || out.ncols() == 1 {
            for k in entries {
                let probe = self.probe(k);
                (0..out.ncols()).for_each(|lane| out[(k, lane)] = probe.read(|i| x[(i, lane)]));
            }
            return;
        }
        // With many entries, it pays to put each node's lanes side by side.
        for first in (0..x.ncols()).step_by(LANES) {
            let lanes = |i: usize| from_fn(|lane| x[(i, (first + lane).min(x.ncols() - 1))]);
            let by_node: Vec<[f64; LANES]> = (0..x.nrows()).map(lanes).collect();
            let width = LANES.min(out.ncols() - first);
            let mut block = [[0.0; LANES]; BLOCK];
            for start in entries.clone().step_by(BLOCK) {
                let count = BLOCK.min(entries.end - start);
                for (sums, k) in block.iter_mut().zip(start..start + count) {
                    *sums = [0.0; LANES];
                    for (i, weight) in self.probe(k).terms() {
                        for (sum, value) in sums.iter_mut().zip(&by_node[i]) {
                            *sum += weight * value;
                        }
                    }
                }
                for lane in 0..width {
                    let column = out.rb_mut().get_mut(start..start + count, first + lane);
                    for (out, sums) in column.iter_mut().zip(&block) {
                        *out = sums[lane];
                    }
                }
            }
        }
    }

    /// Adds Aᵀ times these rows of `weights` to x.
    pub fn spread(self, entries: Range<usize>, weights: MatRef<'_, f64>, mut x: MatMut<'_, f64>) {
        for k in entries {
            let probe = self.probe(k);
            for lane in 0..weights.ncols() {
                probe
                    .terms()
                    .for_each(|(i, share)| x[(i, lane)] += share * weights[(k, lane)]);
            }
        }
    }
}
