//! Products with the chain's covariance and with its derivatives, by one sweep each way in time.
//!
//! Stack the chain as E x = shocks. Its covariance is E⁻¹ Σ E⁻ᵀ, with Σ block diagonal.

use std::ops::Range;

use faer::prelude::*;
use rayon::prelude::*;

use super::{Chain, Shock, Stepper};
use crate::data::Schedule;
use crate::fem::Probe;
use crate::linalg::Panel;

/// The states of a chain over some runs, substeps included.
#[derive(Clone, Debug)]
pub struct Timeline {
    /// For each state, what enters it and the step that it is, if it is one.
    pub states: Vec<(Shock, Option<usize>)>,
}

impl Timeline {
    pub fn new(runs: &[Range<usize>], substeps: usize) -> Self {
        let mut states = Vec::new();
        for run in runs {
            states.push((Shock::Start, Some(run.start)));
            for step in run.clone().skip(1) {
                states.extend(
                    (1..=substeps).map(|substep| (Shock::Noise, (substep == substeps).then_some(step))),
                );
            }
        }
        Self { states }
    }

    /// Whether the state after this one belongs to the same run.
    pub fn continues(&self, state: usize) -> bool {
        self.states.get(state + 1).is_some_and(|next| next.0 == Shock::Noise)
    }
}

/// A projector A over all the steps.
#[derive(Clone, Copy)]
pub struct Readout<'a> {
    pub schedule: &'a Schedule,
    /// One for each site.
    pub probes: &'a [Probe],
}

impl<'a> Readout<'a> {
    /// The entries of a step. A substep has none.
    pub fn span(self, step: Option<usize>) -> Range<usize> {
        step.map_or(0..0, |step| self.schedule.at(step))
    }

    pub fn probe(self, entry: usize) -> &'a Probe {
        &self.probes[self.schedule.sites[entry] as usize]
    }

    /// Sets these rows of `out` to A x.
    pub fn read(self, entries: Range<usize>, x: MatRef<'_, f64>, mut out: MatMut<'_, f64>) {
        for k in entries {
            let probe = self.probe(k);
            (0..out.ncols()).for_each(|lane| out[(k, lane)] = probe.read(|i| x[(i, lane)]));
        }
    }

    /// Adds Aᵀ times these rows of `weights` to x.
    pub fn spread(self, entries: Range<usize>, weights: MatRef<'_, f64>, mut x: MatMut<'_, f64>) {
        for k in entries {
            for lane in 0..weights.ncols() {
                self.probe(k).terms().for_each(|(i, share)| x[(i, lane)] += share * weights[(k, lane)]);
            }
        }
    }
}

impl Stepper {
    /// E⁻ᵀ b, where `source(state, x)` adds that state's part of b to x.
    pub fn sweep_back(
        &self,
        timeline: &Timeline,
        lanes: usize,
        source: impl Fn(usize, &mut Panel),
    ) -> Vec<Panel> {
        let mut adjoints: Vec<Panel> = Vec::with_capacity(timeline.states.len());
        for (state, &(shock, _)) in timeline.states.iter().enumerate().rev() {
            let mut x = Panel::zeros(self.chain.size(), lanes);
            if let Some(next) = adjoints.last().filter(|_| timeline.continues(state)) {
                self.behind_transposed.apply(next, &mut x);
            }
            source(state, &mut x);
            if shock == Shock::Noise {
                self.ahead.solve_transposed(&mut x);
            }
            adjoints.push(x);
        }
        adjoints.reverse();
        adjoints
    }

    /// Visits each state of E⁻¹ b, where `source(state, x)` sets x to that state's part of b.
    pub fn sweep(
        &self,
        timeline: &Timeline,
        lanes: usize,
        mut source: impl FnMut(usize, &mut Panel),
        mut visit: impl FnMut(usize, &Panel),
    ) {
        let [mut x, mut shock] = [(); 2].map(|()| Panel::zeros(self.chain.size(), lanes));
        for (state, &(kind, _)) in timeline.states.iter().enumerate() {
            source(state, &mut shock);
            match kind {
                Shock::Start => std::mem::swap(&mut x, &mut shock),
                Shock::Noise => self.drive(&mut x, &mut shock),
            }
            visit(state, &x);
        }
    }

    /// E⁻ᵀ Aᵀ `weights`, which must fit one panel.
    fn adjoints(&self, timeline: &Timeline, rows: Readout, weights: MatRef<'_, f64>) -> Vec<Panel> {
        let lanes = weights.ncols();
        self.sweep_back(timeline, lanes, |state, x| {
            rows.spread(rows.span(timeline.states[state].1), weights, x.view_mut(lanes))
        })
    }

    /// Sets `out` to A E⁻¹ b, where `source(state, x)` sets x to that state's part of b.
    pub fn observe(
        &self,
        timeline: &Timeline,
        source: impl FnMut(usize, &mut Panel),
        to: Readout,
        mut out: MatMut<'_, f64>,
    ) {
        let lanes = out.ncols();
        self.sweep(timeline, lanes, source, |state, x| {
            to.read(to.span(timeline.states[state].1), x.view(lanes), out.rb_mut())
        });
    }

    /// Σ E⁻ᵀ Aᵀ `weights`, as a source for a sweep: with weights C⁻¹y, these are the shocks' posterior means.
    pub fn shocks_given(
        &self,
        timeline: &Timeline,
        rows: Readout,
        weights: MatRef<'_, f64>,
    ) -> impl FnMut(usize, &mut Panel) + use<> {
        let mut shocks = self.adjoints(timeline, rows, weights);
        shocks.par_iter_mut().zip(&timeline.states).for_each(|(x, state)| self.colour(state.0, x));
        move |state, x| x.copy_from(&shocks[state])
    }

    /// The gradient of tr(wᵀ C w) for fixed weights w, where C is the observations' covariance.
    pub fn quadratic_gradient(&self, timeline: &Timeline, rows: Readout, weights: MatRef<'_, f64>) -> Chain {
        let (mut gradient, mut scratch) = (self.chain.zeros_like(), Vec::new());
        let [mut field, mut shock] = [(); 2].map(|()| Panel::zeros(self.chain.size(), weights.ncols()));
        for (adjoint, &(kind, _)) in self.adjoints(timeline, rows, weights).iter().zip(&timeline.states) {
            shock.copy_from(adjoint);
            self.colour_with_gradient(kind, adjoint, &mut shock, &mut scratch, &mut gradient);
            if kind == Shock::Start {
                field.copy_from(&shock);
                continue;
            }
            gradient.behind.add_outer(2.0, adjoint, &field);
            self.drive(&mut field, &mut shock);
            gradient.ahead.add_outer(-2.0, adjoint, &field);
        }
        Chain { nugget: weights.squared_norm_l2(), ..gradient }
    }

    /// Cov(B x, A x) `weights`, for the projectors A (`from`) and B (`to`).
    pub fn covariance_product(
        &self,
        timeline: &Timeline,
        from: Readout,
        weights: MatRef<'_, f64>,
        to: Readout,
    ) -> Mat<f64> {
        const LANES: usize = 8;
        let mut product = Mat::zeros(to.schedule.count(), weights.ncols());
        product.par_col_chunks_mut(LANES).zip(weights.par_col_chunks(LANES)).for_each(|(out, weights)| {
            self.observe(timeline, self.shocks_given(timeline, from, weights), to, out);
        });
        product
    }

    /// For each tangent, the derivative of the observations' covariance times `weights`, which must fit one panel.
    pub fn tangent_products(
        &self,
        tangents: &[Chain],
        timeline: &Timeline,
        rows: Readout,
        weights: MatRef<'_, f64>,
    ) -> Vec<Mat<f64>> {
        let (lanes, mass) = (weights.ncols(), &self.chain.mass);
        let adjoints = self.adjoints(timeline, rows, weights);
        // (K⁻¹M)^p S μ for each state's adjoint μ and each power p up to the order of its shock.
        let ladder = |(adjoint, &(shock, _)): (&Panel, &(Shock, _))| {
            let (colour, mut x) = (self.chain.colour(shock), adjoint.clone());
            x.scale_rows(|i| colour.scale[i]);
            let mut powers = vec![x];
            for power in 0..colour.order {
                powers.push(powers[power].clone());
                self.smooth(&mut powers[power + 1]);
            }
            powers
        };
        let powers: Vec<Vec<Panel>> = adjoints.par_iter().zip(&timeline.states).map(ladder).collect();
        let top = |state: usize| &powers[state][powers[state].len() - 1];
        let mut fields = Vec::with_capacity(adjoints.len());
        let shock = |state: usize, x: &mut Panel| {
            let scale = &self.chain.colour(timeline.states[state].0).scale;
            x.copy_from(top(state));
            x.scale_rows(|i| scale[i] * mass[i]);
        };
        self.sweep(timeline, lanes, shock, |_, x| fields.push(x.clone()));

        let product = |tangent: &Chain| {
            let mut out = Mat::zeros(weights.nrows(), lanes);
            let moves_operator = !tangent.operator.is_zero();
            let moved = self.sweep_back(timeline, lanes, |state, x| {
                if timeline.continues(state) {
                    tangent.behind.apply_transposed_add(1.0, &adjoints[state + 1], x);
                }
                if timeline.states[state].0 == Shock::Noise {
                    tangent.ahead.apply_transposed_add(-1.0, &adjoints[state], x);
                }
            });
            let shock = |state: usize, x: &mut Panel| {
                let kind = timeline.states[state].0;
                let (scale, slope) = (&self.chain.colour(kind).scale, &tangent.colour(kind).scale);
                x.copy_from(&moved[state]);
                x.scale_rows(|i| scale[i]);
                x.add_rows(|i| slope[i], &adjoints[state]);
                for power in &powers[state][1..] {
                    x.scale_rows(|i| mass[i]);
                    if moves_operator {
                        tangent.operator.apply_add(-1.0, power, x);
                    }
                    self.operator.solve(x);
                }
                x.scale_rows(|i| scale[i] * mass[i]);
                x.add_rows(|i| slope[i] * mass[i], top(state));
                if kind == Shock::Noise {
                    tangent.behind.apply_add(1.0, &fields[state - 1], x);
                    tangent.ahead.apply_add(-1.0, &fields[state], x);
                }
            };
            self.observe(timeline, shock, rows, out.as_mut());
            out + Scale(tangent.nugget) * weights
        };
        tangents.par_iter().map(product).collect()
    }
}
