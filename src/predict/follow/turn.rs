//! The flow that a short window's lagged correlations show, with no model.
//!
//! Only a flow makes one station lead another. So the odd part of the lagged products,
//! a_ij(u) = c_ij(u) − c_ji(u), is set beside that of a bump at the shift s:
//!
//! ```text
//! b_ij(u) = k(h_ij − u s) − k(h_ij + u s),    match = Σ a b / √(Σ b²).
//! ```

use std::f64::consts::TAU;

use faer::prelude::*;

use super::block::Block;
use crate::linalg::{dense, dispatch, moments, quantile};
use crate::mesh::Point;
use crate::mesh::geometry::distance;

const LAGS: usize = 3;
/// The shifts lie on rings, each this much longer than the last, so that the nearest is
/// within a fifth of any flow.
const DIRECTIONS: u32 = 16;
const GROWTH: f64 = 1.5;

/// The best shift in a step. `None` if no station leads another.
pub fn shift(window: &Block) -> Option<Point> {
    let series = &window.series;
    let points = Vec::from_iter(series.sites.iter().map(|site| site.point));
    let table = changes(window);
    let steps = table.ncols();
    let pairs = Vec::from_iter((0..points.len()).flat_map(|i| (0..i).map(move |j| (i, j))));
    let [east, north] = [0, 1].map(|axis| {
        Vec::from_iter(
            pairs
                .iter()
                .map(|&(i, j)| points[i][axis] - points[j][axis]),
        )
    });
    let odd = |lag: usize| {
        let products = dense::product(
            table.subcols(lag, steps - lag),
            table.subcols(0, steps - lag).transpose(),
        );
        Vec::from_iter(
            pairs
                .iter()
                .map(|&(i, j)| products[(i, j)] - products[(j, i)]),
        )
    };
    let odds = Vec::from_iter((1..=LAGS.min(steps / 2)).map(odd));
    let to_next = |&own: &Point| {
        points
            .iter()
            .map(|&other| distance(own, other))
            .filter(|&d| d > 0.0)
            .fold(f64::INFINITY, f64::min)
    };
    let spacing = quantile(points.iter().map(to_next).collect(), 0.5);
    let extent = series.bounds().diagonal();

    let matched = |shift: Point| {
        let [mut product, mut square] = [0.0, f64::MIN_POSITIVE];
        let mut bumps = vec![0.0; pairs.len()];
        for (lag, odd) in (1..).zip(&odds) {
            let [x, y] = shift.map(|length| f64::from(lag) * length);
            // The bump is as wide as the gaps between the stations, or between the shifts.
            let sharpness = spacing.max(0.3 * x.hypot(y)).powi(-2);
            dispatch(
                #[inline(always)]
                || {
                    let bump = |x: f64, y: f64| (1.0 + sharpness * (x * x + y * y)).powi(-2);
                    for ((own, east), north) in bumps.iter_mut().zip(&east).zip(&north) {
                        *own = bump(east - x, north - y) - bump(east + x, north + y);
                    }
                },
            );
            product += dense::dot(&bumps, odd);
            square += dense::dot(&bumps, &bumps);
        }
        // The opposite shift has the opposite match.
        let size = product / square.sqrt();
        (size.abs(), shift.map(|length| length * size.signum()))
    };
    let lengths = std::iter::successors(Some(spacing / 3.0), |length| Some(GROWTH * length));
    let half_ring = |length: f64| {
        let angles = (0..DIRECTIONS / 2).map(|k| TAU * f64::from(k) / f64::from(DIRECTIONS));
        angles.map(move |angle| [length * angle.cos(), length * angle.sin()])
    };
    let shifts = lengths
        .take_while(|&length| length < extent / 2.0)
        .flat_map(half_ring);
    let best = shifts.map(matched).max_by(|a, b| a.0.total_cmp(&b.0))?;
    (best.0 > 0.0).then_some(best.1)
}

/// Each station's readings about their own mean, and then about each step's, with zeros in
/// the gaps. That leaves the small features, which show a flow best.
fn changes(Block { series, values, .. }: &Block) -> Mat<f64> {
    let mut table = Mat::full(series.sites.len(), series.steps(), f64::NAN);
    for (row, (step, site)) in series.rows.entries().enumerate() {
        table[(site, step)] = values[(row, 0)];
    }
    let centre = |mut line: ColMut<'_, f64>| {
        let known = Vec::from_iter(line.rb().iter().copied().filter(|own| !own.is_nan()));
        let mean = moments(known.into_iter()).0;
        line.rb_mut().iter_mut().for_each(|own| *own -= mean);
    };
    table
        .as_mut()
        .transpose_mut()
        .col_iter_mut()
        .for_each(centre);
    table.col_iter_mut().for_each(centre);
    faer::zip!(&table).map(|faer::unzip!(own)| if own.is_nan() { 0.0 } else { *own })
}
