//! The optical flow that carries a grid's training frames best.

use std::sync::Arc;

use rayon::prelude::*;

use crate::data::Wind;
use crate::data::grid::optical::{self, Pair, Regression};
use crate::data::grid::{Flow, Motion, Stack, Steering, TRACKED_FRAMES};
use crate::formula::Velocity;

/// The windows to choose among, in cells. One must be well within the grid.
const WINDOWS: [f64; 3] = [4.0, 8.0, 16.0];
/// A flow is tried on this many of the last steps, or on half of a short
/// record.
const TRIED: usize = 4;
/// A steady flow is found from at most this many steps.
const POOLED: usize = 12;

/// A motion, with the variance of what it leaves of frames that it has not seen
/// over that for one velocity.
pub struct Candidate {
    pub kind: Velocity,
    pub motion: Motion,
    pub window: f64,
    pub mismatch: f64,
}

/// The best motion of these kinds, unless no two frames follow one another.
pub fn best(stack: &Stack, kinds: &[Velocity], is_divergence_free: bool) -> Option<Candidate> {
    let steps = stack.clock.len();
    let shape = stack.grid.lattice.shape;
    let before = |end: usize, count: usize| stack.pairs(end.saturating_sub(count)..end);
    let recent = Some(before(steps, POOLED)).filter(|pairs| !pairs.is_empty())?;
    let usual = optical::uniform(&recent);
    let first = steps - TRIED.min(steps / 2);
    let earlier = before(first, POOLED);
    // The mean mismatch of a flow from the frames before each tried step.
    let score = |flow_before: &dyn Fn(usize) -> Flow| {
        let of_step = |step| {
            Some(optical::mismatch(
                before(step + 1, 2).first()?,
                &flow_before(step),
            ))
        };
        let all: Vec<f64> = (first..steps)
            .filter_map(of_step)
            .filter(|own| own.is_finite())
            .collect();
        all.iter().sum::<f64>() / all.len() as f64
    };
    let varying = |pairs: &[Pair], window: f64| match pairs {
        [] => Flow::uniform(shape, usual),
        _ => optical::varying(pairs, window),
    };
    let steady = |kind: Velocity, pairs: &[Pair], window: f64| match kind {
        _ if pairs.is_empty() => varying(pairs, window),
        Velocity::Affine if is_divergence_free => optical::traceless(pairs, window),
        Velocity::Affine => optical::affine(pairs, window),
        _ if is_divergence_free => varying(pairs, window).without_divergence(),
        _ => varying(pairs, window),
    };
    let fits =
        |window: &f64| *window == WINDOWS[0] || 3.0 * window <= shape[0].min(shape[1]) as f64;
    let candidates: Vec<(Velocity, f64)> = kinds
        .iter()
        .flat_map(|&kind| {
            WINDOWS
                .into_iter()
                .rev()
                .filter(fits)
                .map(move |window| (kind, window))
        })
        .collect();
    let of_candidate = |&(kind, window): &(Velocity, f64)| match kind {
        Velocity::Tracked => score(&|step| varying(&before(step, TRACKED_FRAMES), window)),
        _ => {
            let flow = steady(kind, &earlier, window);
            score(&|_| flow.clone())
        }
    };
    let scores: Vec<f64> = candidates
        .par_iter()
        .with_max_len(1)
        .map(of_candidate)
        .collect();
    let best = (0..scores.len()).fold(0, |best, k| if scores[k] < scores[best] { k } else { best });
    let (kind, window) = candidates[best];
    Some(Candidate {
        kind,
        motion: match kind {
            Velocity::Tracked => Motion::Tracked { window, usual },
            _ => Motion::Steady(steady(kind, &recent, window).into()),
        },
        window,
        mismatch: scores[best] / score(&|_| Flow::uniform(shape, usual)),
    })
}

/// A wind under the scale and the turn that carry the frames best, unless the
/// frames say nothing of them.
pub fn steered(stack: &Stack, wind: Wind) -> Option<Candidate> {
    let window = WINDOWS[1];
    let wind = Arc::new(wind);
    let steering = |carry| Steering {
        wind: wind.clone(),
        carry,
    };
    let mut regression = Regression::new();
    for step in (1..stack.clock.len()).rev().take(POOLED) {
        let pairs = stack.pairs(step - 1..step + 1);
        if pairs.is_empty() {
            continue;
        }
        let basis = [[1.0, 0.0], [0.0, 1.0]]
            .map(|carry| steering(carry).flow(&stack.grid.lattice, stack.clock[step]));
        regression.add(&pairs, &optical::varying(&pairs, window), |cell| {
            basis.each_ref().map(|flow| flow.velocities[cell])
        });
    }
    Some(Candidate {
        kind: Velocity::Wind,
        motion: Motion::Steered(steering(regression.coefficients()?.into())),
        window,
        mismatch: f64::NAN,
    })
}
