//! Recursive maximum likelihood with stabilised forgetting (Kulhavý and Zarrop, 1993).
//!
//! For a block with the gradient g and Fisher's information I, and a memory of m blocks,
//!
//! ```text
//! Λ ← Λ + (Λ₀ − Λ)/m + I,    θ ← θ + Λ⁻¹ (g + Λ₀ (θ₀ − θ)/m).
//! ```
//!
//! So what the readings no longer tell returns to the fit θ₀. Λ₀ is the identity in the working
//! values. Each block's own variance is profiled out, so a calm counts as much as a storm.

use faer::prelude::*;

use super::block::Block;
use super::turn;

use crate::error::Result;
use crate::linalg::{Linearised, dense, dot};
use crate::mesh::Point;
use crate::mesh::geometry::distance;
use crate::model::{Estimate, LatentModel, Model, Regime, TrackedFlow};
use crate::parameter::{Parameters, Parametrisation, scoped_name};
use crate::solver::{Conditional, Marginal};

/// The steps that each is given. More would cost their cube, and say little more of a flow.
const MOST_LAGS: usize = 2;
/// No working value moves further in one step. The likelihood is far from quadratic beyond it.
const LONGEST_STEP: f64 = 0.7;
/// The blocks from one renewal of the information to the next.
const RENEWAL: i64 = 3;
/// The scoring steps that a fresh start is given.
const FRESH_STEPS: usize = 4;
/// A flow within this share of the speed from the estimate's own needs no fresh start.
const NEAR: f64 = 0.6;

/// A block's profile likelihood about some working values.
struct Expansion {
    loglik: f64,
    /// The factor on the covariance that suits the block.
    factor: f64,
    gradient: Vec<f64>,
    marginal: Conditional,
}

pub struct Scoring<'a> {
    latent: &'a LatentModel,
    parametrisation: Parametrisation,
    /// θ₀.
    pub fitted: Vec<f64>,
    pub lags: usize,
    /// Where each drifting field's velocity is among the working values, and its unit there.
    flows: Vec<(usize, f64)>,
}

impl<'a> Scoring<'a> {
    /// Whatever the fit held stays held.
    pub fn new(model: &'a Model, extent: f64) -> Result<Self> {
        let latent = model.specification.latent()?;
        let report = &model.report;
        let declared = latent.parameters(&latent.guess(&report.parameters, extent)?, extent);
        let is_held = |name: &str| report.standard_errors.get(name).is_none();
        let parametrisation = Parametrisation::new(declared, &report.parameters, is_held)?;
        let fitted = parametrisation.origin();
        let mut flows = Vec::new();
        for term in latent.sum.fields() {
            let names = ["gamma", "velocity"].map(|name| scoped_name(&term.scope, name));
            if let Some(k) = parametrisation
                .names()
                .iter()
                .position(|own| names.iter().any(|name| name == own))
            {
                let mut probe = fitted.clone();
                probe[k] = 1.0;
                flows.extend(
                    term.scales(&parametrisation.value(&probe)?)?
                        .map(|own| (k, own.velocity[0])),
                );
            }
        }
        Ok(Self {
            latent,
            parametrisation,
            fitted,
            flows,
            lags: model.solver.lags.unwrap_or(1).min(MOST_LAGS),
        })
    }

    /// The workspace after an evaluation, the log-likelihood, and the block's own factor.
    fn evaluate(
        &self,
        at: &Linearised<Parameters>,
        block: &Block,
    ) -> Option<(Conditional, f64, f64)> {
        let Block {
            series,
            values,
            count,
        } = block;
        let weights = self.latent.weights(at, series).ok()?;
        let sum = self.latent.passing.clone();
        let mut marginal = Conditional::new(
            sum,
            series.clone(),
            &series.row_slots(),
            self.lags,
            &weights,
        )
        .given_heads();
        let (log_det, products) = marginal.products(at, &weights, values.as_ref()).ok()?;
        let quadratic = products[(0, 0)];
        let factor = self
            .parametrisation
            .scale()
            .map_or(1.0, |_| quadratic / count);
        let loglik = -0.5 * (log_det + count * factor.ln() + quadratic / factor);
        loglik.is_finite().then_some((marginal, loglik, factor))
    }

    /// `None` if the likelihood breaks down, as it does for readings that never change.
    pub fn loglik(&self, working: &[f64], block: &Block) -> Option<f64> {
        let at = Linearised::constant(self.parametrisation.value(working).ok()?);
        Some(self.evaluate(&at, block)?.1)
    }

    fn expand(&self, working: &[f64], block: &Block) -> Option<Expansion> {
        let (mut marginal, loglik, factor) =
            self.evaluate(&self.parametrisation.at(working).ok()?, block)?;
        let contrast = Mat::full(1, 1, factor.sqrt().recip());
        let gradient = marginal
            .gradient_of(block.values.as_ref(), contrast.as_ref())
            .ok()?;
        gradient
            .iter()
            .all(|own| own.is_finite())
            .then_some(Expansion {
                loglik,
                factor,
                gradient,
                marginal,
            })
    }

    fn information(&self, found: &Expansion, block: &Block) -> Option<Mat<f64>> {
        let information = found.marginal.information(block.values.as_ref()).ok()?;
        // n readings have the information 2n in the logarithm of their scale.
        let factor = self
            .parametrisation
            .scale()
            .map_or(1.0, |s| 2.0 * block.count / information[(s, s)]);
        Some(Scale(factor) * information).filter(|own| own.is_all_finite())
    }

    /// θ ← θ + Λ⁻¹ (g + pull (centre − θ)). The variance moves this `share` of the way to the block's.
    fn advance(
        &self,
        working: &mut [f64],
        found: &Expansion,
        information: MatRef<'_, f64>,
        (centre, pull): (&[f64], f64),
        share: f64,
    ) -> Option<()> {
        let scale = self.parametrisation.scale();
        let force = |k: usize, _| match scale == Some(k) {
            true => 0.0,
            false => found.gradient[k] + pull * (centre[k] - working[k]),
        };
        let mut step = dense::inverse(information).ok()? * Mat::from_fn(working.len(), 1, force);
        step *= Scale((LONGEST_STEP / step.norm_max()).min(1.0));
        scale.inspect(|&s| step[(s, 0)] += 0.5 * (share * (found.factor - 1.0)).ln_1p());
        for (k, [low, high]) in self.parametrisation.limits().into_iter().enumerate() {
            working[k] = (working[k] + step[(k, 0)]).clamp(low, high);
        }
        Some(())
    }

    /// Moves an estimate towards the block with this number, and returns the log-likelihood that it
    /// gave that first. Λ changes slowly and costs most, so it takes several steps at once.
    pub fn step(
        &self,
        estimate: &mut Estimate,
        block: &Block,
        number: i64,
        memory: f64,
    ) -> Option<f64> {
        let found = self.expand(&estimate.working, block)?;
        let count = self.fitted.len();
        let is_new = estimate.information.is_empty();
        if is_new || number % RENEWAL == 0 {
            // The fit counts as a full memory of blocks like the first.
            let steady = Mat::<f64>::identity(count, count)
                + Scale(memory) * self.information(&found, block)?;
            let share = if is_new {
                1.0
            } else {
                (RENEWAL as f64 / memory).min(1.0)
            };
            estimate.information.resize(count * count, 0.0);
            let each = estimate.information.iter_mut().zip(by_columns(&steady));
            each.for_each(|(own, steady)| *own += share * (steady - *own));
        }
        let information = MatRef::from_column_major_slice(&estimate.information, count, count);
        self.advance(
            &mut estimate.working,
            &found,
            information,
            (&self.fitted, memory.recip()),
            memory.recip(),
        )?;
        Some(found.loglik)
    }

    /// How much log-density a block's worth of readings would lose under other working values.
    pub fn divergence(&self, estimate: &Estimate, memory: f64, other: &[f64]) -> f64 {
        let count = other.len();
        let change = Mat::from_fn(count, 1, |k, _| estimate.working[k] - other[k]);
        let information = MatRef::from_column_major_slice(&estimate.information, count, count);
        let pull = information * &change;
        // The volatility makes up for any change of scale.
        let of_scale = self
            .parametrisation
            .scale()
            .map_or(0.0, |s| pull[(s, 0)].powi(2) / information[(s, s)]);
        (dot(change.col_as_slice(0), pull.col_as_slice(0)) - of_scale) / (2.0 * memory)
    }

    /// An estimate that starts from the `slow` one's fields and the flow that a window's
    /// correlations show, if it is clearly more likely there than the `holder`.
    pub fn challenger(
        &self,
        holder: &Estimate,
        slow: &Estimate,
        window: &Block,
    ) -> Option<Estimate> {
        let &(first, unit) = self.flows.first()?;
        let velocity = turn::shift(window)?.map(|length| length / self.latent.sum.step);
        let held: Point = [0, 1].map(|axis| unit * holder.working[first + axis]);
        let speed = distance(velocity, [0.0; 2]).max(distance(held, [0.0; 2]));
        if distance(velocity, held) < NEAR * speed {
            return None;
        }
        let mut start = slow.working.clone();
        for &(k, unit) in &self.flows {
            start[k..k + 2].copy_from_slice(&velocity.map(|own| own / unit));
        }
        let mut working = start.clone();
        let mut information = Mat::new();
        for _ in 0..FRESH_STEPS {
            let found = self.expand(&working, window)?;
            information = Mat::<f64>::identity(start.len(), start.len())
                + self.information(&found, window)?;
            self.advance(
                &mut working,
                &found,
                information.as_ref(),
                (&start, 1.0),
                1.0,
            )?;
        }
        // It has seen the window, which is worth half a unit for each value.
        let gain = self.loglik(&working, window)? - self.loglik(&holder.working, window)?;
        (gain > working.len() as f64 / 2.0).then(|| Estimate {
            working,
            information: by_columns(&information),
            lead: 0.0,
        })
    }

    pub fn regime(&self, estimate: &Estimate) -> Result<Regime> {
        Ok(Regime {
            working: estimate.working.clone(),
            parameters: self.parametrisation.value(&estimate.working)?,
        })
    }

    pub fn flow(&self, estimate: &Estimate) -> Result<TrackedFlow> {
        let count = self.fitted.len();
        let covariance = dense::inverse(MatRef::from_column_major_slice(
            &estimate.information,
            count,
            count,
        ))?;
        let of_flow = |&(k, unit): &(usize, f64)| {
            [(k, k), (k + 1, k + 1), (k + 1, k)].map(|cell| unit * unit * covariance[cell])
        };
        Ok(TrackedFlow {
            parameters: self.latent.own(
                &self.latent.sum.terms[0],
                &self.parametrisation.value(&estimate.working)?,
            ),
            covariance: self.flows.first().map_or([0.0; 3], of_flow),
        })
    }
}

fn by_columns(matrix: &Mat<f64>) -> Vec<f64> {
    (0..matrix.ncols())
        .flat_map(|j| matrix.col_as_slice(j))
        .copied()
        .collect()
}
