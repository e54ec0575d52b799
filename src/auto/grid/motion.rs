//! The optical flow that carries a grid's training frames best.

use std::sync::Arc;

use rayon::prelude::*;

use crate::data::Wind;
use crate::data::grid::optical::{self, Pair, Regression};
use crate::data::grid::{Flow, Motion, Stack, Steering};
use crate::formula::Velocity;
use crate::linalg::moments;
use crate::mesh::Point;

/// The windows to choose among, in cells. One must be well within the grid.
const WINDOWS: [f64; 3] = [4.0, 8.0, 16.0];
/// A flow is tried from this many of the last origins, at one step ahead and at this many. Its
/// details help at the first, and mislead at the second if they are noise or soon change.
const TRIED: usize = 4;
const LEAD: usize = 3;
/// A steady flow is found from at most this many steps.
const POOLED: usize = 12;

/// A motion, with the variance of its forecasts' errors over that for one velocity.
pub struct Candidate {
    pub kind: Velocity,
    pub motion: Motion,
    pub window: f64,
    pub mismatch: f64,
    /// That one velocity, in cells a step.
    pub usual: Point,
}

/// The frames that try a flow: at each of two leads, each origin with the pair from it.
struct Trials([Vec<(usize, Pair)>; 2]);

impl Trials {
    fn new(stack: &Stack, first: usize, lead: usize) -> Self {
        Self([1, lead].map(|lead| {
            let origins = first..(first + TRIED).min(stack.clock.len() - lead);
            let trial = |origin| Some((origin, stack.pair(origin, origin + lead)?));
            origins.filter_map(trial).collect()
        }))
    }

    /// The geometric mean over the leads of the mismatch of the flow from each origin.
    fn score(&self, flow_at: impl Fn(usize) -> Flow) -> f64 {
        let of_lead = |trials: &Vec<(usize, Pair)>| {
            let each = trials
                .iter()
                .map(|(origin, pair)| optical::mismatch(pair, &flow_at(*origin)));
            let each = Vec::from_iter(each.filter(|own| own.is_finite()));
            moments(each.into_iter()).0.ln()
        };
        let logs = Vec::from_iter(self.0.iter().map(of_lead).filter(|own| own.is_finite()));
        moments(logs.into_iter()).0.exp()
    }
}

/// A flow of one of the kinds that stay as they are.
fn steady(kind: Velocity, pairs: &[Pair], window: f64, is_divergence_free: bool) -> Flow {
    match kind {
        Velocity::Affine if is_divergence_free => optical::traceless(pairs, window),
        Velocity::Affine => optical::affine(pairs, window),
        _ if is_divergence_free => optical::varying(pairs, window).without_divergence(),
        _ => optical::varying(pairs, window),
    }
}

/// The best motion of these kinds, unless no two frames follow one another.
pub fn best(stack: &Stack, kinds: &[Velocity], is_divergence_free: bool) -> Option<Candidate> {
    let steps = stack.clock.len();
    let shape = stack.grid.lattice.shape;
    let before = |end: usize| stack.pairs(end.saturating_sub(POOLED)..end);
    let recent = Some(before(steps)).filter(|pairs| !pairs.is_empty())?;
    let usual = optical::uniform(&recent);
    let lead = LEAD.min(steps / 3).max(1);
    let first = steps.saturating_sub(lead + TRIED).max((steps - lead) / 2);
    let (trials, earlier) = (Trials::new(stack, first, lead), before(first + 1));
    let fits =
        |window: &f64| *window == WINDOWS[0] || 3.0 * window <= shape[0].min(shape[1]) as f64;
    let windows = WINDOWS.into_iter().rev().filter(fits);
    let candidates = Vec::from_iter(
        kinds
            .iter()
            .flat_map(|&kind| windows.clone().map(move |window| (kind, window))),
    );
    let of_candidate = |&(kind, window): &(Velocity, f64)| match kind {
        Velocity::Tracked => {
            let tracked = stack.following(Motion::tracked(window, usual));
            trials
                .score(|origin| Flow::clone(tracked.flow(origin, origin).expect("it has a motion")))
        }
        _ if earlier.is_empty() => f64::NAN,
        _ => {
            let flow = steady(kind, &earlier, window, is_divergence_free);
            trials.score(|_| flow.clone())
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
            Velocity::Tracked => Motion::tracked(window, usual),
            _ => Motion::Steady(steady(kind, &recent, window, is_divergence_free).into()),
        },
        window,
        mismatch: scores[best] / trials.score(|_| Flow::uniform(shape, usual)),
        usual,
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
        usual: [f64::NAN; 2],
    })
}
