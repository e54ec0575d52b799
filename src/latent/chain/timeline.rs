//! The states of a chain over some runs.

use std::ops::Range;

use super::Shock;
use crate::communicator::Communicator;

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
    pub(super) substeps: usize,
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
