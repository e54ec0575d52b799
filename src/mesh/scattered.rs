//! Values at scattered points, carried to other points.

use spade::{DelaunayTriangulation, Point2, Triangulation};

use super::geometry::{between, distance};
use super::{Bounds, Point};

/// Linear on the Delaunay triangles of `known`, and beyond them the value at
/// the nearest point of their hull.
pub fn interpolate<const N: usize>(known: &[(Point, [f64; N])], wanted: &[Point]) -> Vec<[f64; N]> {
    let bounds = Bounds::of(known.iter().map(|sample| sample.0));
    // Rounding in the data's own scale keeps the last bits from choosing among
    // a grid's diagonals.
    let scaled = |p: Point| {
        [0, 1].map(|k| {
            ((p[k] - bounds.low[k]) / bounds.diagonal().max(f64::MIN_POSITIVE) * 1e9)
                .round()
                .clamp(-1e15, 1e15)
        })
    };
    let mut triangulation = DelaunayTriangulation::<Point2<f64>>::new();
    let mut values = Vec::new();
    for &(point, value) in known {
        let vertex = triangulation
            .insert(scaled(point).into())
            .expect("the points are finite and bounded")
            .index();
        values.resize(values.len().max(vertex + 1), value);
    }
    let hull: Vec<_> = triangulation
        .convex_hull()
        .map(|edge| {
            edge.vertices()
                .map(|end| (end.fix(), Point::from(end.position())))
        })
        .collect();
    let barycentric = spade::FloatTriangulation::barycentric(&triangulation);
    let mut weights = Vec::new();
    let value = |&point: &Point| {
        let p = scaled(point);
        barycentric.get_weights(p.into(), &mut weights);
        if weights.is_empty() {
            let nearest = hull.iter().map(|&[(i, a), (j, b)]| {
                let t = (((p[0] - a[0]) * (b[0] - a[0]) + (p[1] - a[1]) * (b[1] - a[1]))
                    / distance(a, b).powi(2))
                .clamp(0.0, 1.0);
                (distance(p, between(a, b, t)), vec![(i, 1.0 - t), (j, t)])
            });
            match nearest.min_by(|a, b| a.0.total_cmp(&b.0)) {
                Some(nearest) => weights = nearest.1,
                None => return values[0],
            }
        }
        std::array::from_fn(|k| {
            weights
                .iter()
                .map(|(vertex, weight)| weight * values[vertex.index()][k])
                .sum()
        })
    };
    wanted.iter().map(value).collect()
}
