//! Points, boxes and polygons in the plane.
//!
//! The side of an edge that a point lies on is decided by [`signed_area`], in
//! rounded arithmetic. geo's exact test disagrees for half the decimal points
//! on a sloping edge, which would move the barriers of saved models.

use geo::line_intersection::{LineIntersection, line_intersection};
use geo::orient::Direction;
use geo::{Area, Coord, Euclidean, Length, Line, LineString, Orient};
use serde::{Deserialize, Serialize};

use crate::communicator::Communicator;

/// East and north.
pub type Point = [f64; 2];

pub fn distance(a: Point, b: Point) -> f64 {
    ((a[0] - b[0]).powi(2) + (a[1] - b[1]).powi(2)).sqrt()
}

/// The point a fraction `t` of the way from `a` to `b`.
pub fn between(a: Point, b: Point, t: f64) -> Point {
    [a[0] + t * (b[0] - a[0]), a[1] + t * (b[1] - a[1])]
}

/// Positive when the corners run anticlockwise.
pub fn signed_area([a, b, c]: [Point; 3]) -> f64 {
    ((b[0] - a[0]) * (c[1] - a[1]) - (b[1] - a[1]) * (c[0] - a[0])) / 2.0
}

pub fn longest_edge([a, b, c]: [Point; 3]) -> f64 {
    distance(a, b).max(distance(b, c)).max(distance(c, a))
}

pub fn centroid(points: &[Point]) -> Point {
    [0, 1].map(|axis| points.iter().map(|p| p[axis]).sum::<f64>() / points.len() as f64)
}

/// The distance to the nearest of the edges. This is the mesher's inner loop,
/// and geo's distance to a line takes 1.4 to 2 times as long.
pub fn distance_to_edges(p: Point, edges: impl Iterator<Item = [Point; 2]>) -> f64 {
    let to_edge = |[a, b]: [Point; 2]| {
        let along = (p[0] - a[0]) * (b[0] - a[0]) + (p[1] - a[1]) * (b[1] - a[1]);
        let t = if along <= 0.0 {
            0.0
        } else {
            (along / distance(a, b).powi(2)).min(1.0)
        };
        distance(p, between(a, b, t))
    };
    edges.map(to_edge).fold(f64::INFINITY, f64::min)
}

/// The distance from each point to the nearest other one that is not in the
/// same place.
pub fn nearest_distances(points: &[Point]) -> Vec<f64> {
    let to_others = |&p: &Point| {
        points
            .iter()
            .map(|&q| distance(p, q))
            .filter(|&d| d > 0.0)
            .fold(f64::INFINITY, f64::min)
    };
    points.iter().map(to_others).collect()
}

/// At most `count` of the points, taken evenly through the list.
pub fn sample(points: &[Point], count: usize) -> Vec<Point> {
    points
        .iter()
        .copied()
        .step_by(points.len().div_ceil(count).max(1))
        .collect()
}

/// At most `count` of the points, each as far as can be from those before it.
pub fn spread_out(points: &[Point], count: usize) -> Vec<Point> {
    let mut candidates: Vec<(Point, f64)> = sample(points, 2000)
        .into_iter()
        .map(|p| (p, f64::INFINITY))
        .collect();
    let mut chosen = Vec::new();
    while let Some(&(next, _)) = candidates
        .iter()
        .filter(|c| c.1 > 0.0 && chosen.len() < count)
        .max_by(|a, b| a.1.total_cmp(&b.1))
    {
        candidates
            .iter_mut()
            .for_each(|(p, gap)| *gap = gap.min(distance(*p, next)));
        chosen.push(next);
    }
    chosen
}

/// A box with sides along the axes.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Bounds {
    pub low: Point,
    pub high: Point,
}

impl Bounds {
    pub fn of(points: impl IntoIterator<Item = Point>) -> Self {
        let empty = Self {
            low: [f64::INFINITY; 2],
            high: [f64::NEG_INFINITY; 2],
        };
        points
            .into_iter()
            .fold(empty, |Self { low, high }, p| Self {
                low: [low[0].min(p[0]), low[1].min(p[1])],
                high: [high[0].max(p[0]), high[1].max(p[1])],
            })
    }

    /// The box around those of all the ranks.
    pub fn joined(self, comm: Communicator) -> Self {
        let filled = comm
            .collect(self)
            .into_iter()
            .filter(|own| own.low[0] <= own.high[0]);
        Self::of(filled.flat_map(|own| [own.low, own.high]))
    }

    pub fn sides(self) -> [f64; 2] {
        [self.high[0] - self.low[0], self.high[1] - self.low[1]]
    }

    pub fn diagonal(self) -> f64 {
        distance(self.low, self.high)
    }

    pub fn centre(self) -> Point {
        between(self.low, self.high, 0.5)
    }

    pub fn corners(self) -> [Point; 4] {
        [
            self.low,
            [self.high[0], self.low[1]],
            self.high,
            [self.low[0], self.high[1]],
        ]
    }

    /// Zero inside the box.
    pub fn distance(self, p: Point) -> f64 {
        distance(
            p,
            [0, 1].map(|axis| p[axis].clamp(self.low[axis], self.high[axis])),
        )
    }

    /// Evenly spaced points from corner to corner, x running fastest. A count
    /// of one takes the middle.
    pub fn lattice(self, counts: [usize; 2]) -> Vec<Point> {
        let at = |axis: usize, k: usize| match counts[axis] {
            1 => self.centre()[axis],
            count if k + 1 == count => self.high[axis],
            count => self.low[axis] + k as f64 * (self.sides()[axis] / (count - 1) as f64),
        };
        (0..counts[1])
            .flat_map(|j| (0..counts[0]).map(move |i| [at(0, i), at(1, j)]))
            .collect()
    }
}

impl std::fmt::Display for Bounds {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let [a, b, c, d] = [self.low[0], self.high[0], self.low[1], self.high[1]].map(|x| x as f32);
        write!(f, "[{a}, {b}] x [{c}, {d}]")
    }
}

/// Closed rings. A point is inside when an odd number of them surround it, so
/// inner rings are holes.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Polygon {
    pub rings: Vec<Vec<Point>>,
}

impl Polygon {
    /// The convex hull, anticlockwise from its lowest point in the west. It may
    /// be a segment or a single point.
    ///
    /// This is Andrew's monotone chain. geo's hull keeps corners that are
    /// straight to within rounding, which changes one automatic mesh's outline
    /// in a hundred.
    pub fn hull(mut points: Vec<Point>) -> Self {
        points.sort_unstable_by(|a, b| a[0].total_cmp(&b[0]).then(a[1].total_cmp(&b[1])));
        points.dedup();
        let mut ring = Vec::new();
        for _ in 0..2 {
            let floor = ring.len();
            for &p in &points {
                while ring.len() >= floor + 2
                    && signed_area([ring[ring.len() - 2], ring[ring.len() - 1], p]) <= 0.0
                {
                    ring.pop();
                }
                ring.push(p);
            }
            ring.pop();
            points.reverse();
        }
        Self {
            rings: vec![if ring.is_empty() { points } else { ring }],
        }
    }

    pub fn edges(&self) -> impl Iterator<Item = [Point; 2]> + '_ {
        self.rings
            .iter()
            .flat_map(|ring| (0..ring.len()).map(|k| [ring[k], ring[(k + 1) % ring.len()]]))
    }

    pub fn bounds(&self) -> Bounds {
        Bounds::of(self.rings.iter().flatten().copied())
    }

    pub fn moved(&self, to: impl Fn(Point) -> Point) -> Self {
        Self {
            rings: self
                .rings
                .iter()
                .map(|ring| ring.iter().map(|&p| to(p)).collect())
                .collect(),
        }
    }

    /// Its image under a map that bends straight lines. An edge is halved until its
    /// image is straight to within a small part of the whole.
    pub fn mapped(&self, to: impl Fn(Point) -> Point) -> Self {
        const STRAIGHT: f64 = 2e-4;
        const MOST_HALVINGS: u32 = 10;
        let tolerance = STRAIGHT * self.moved(&to).bounds().diagonal();
        let ring = |ring: &Vec<Point>| {
            let mut image = Vec::new();
            let mut edges = Vec::from_iter(
                (0..ring.len())
                    .rev()
                    .map(|k| (ring[k], ring[(k + 1) % ring.len()], 0)),
            );
            while let Some((a, b, halvings)) = edges.pop() {
                let bends = |t: f64| {
                    distance_to_edges(to(between(a, b, t)), [[to(a), to(b)]].into_iter())
                        > tolerance
                };
                if halvings < MOST_HALVINGS && (bends(0.5) || bends(0.25)) {
                    let middle = between(a, b, 0.5);
                    edges.extend([(middle, b, halvings + 1), (a, middle, halvings + 1)]);
                } else {
                    image.push(to(a));
                }
            }
            image
        };
        Self {
            rings: self.rings.iter().map(ring).collect(),
        }
    }

    /// The points that lie in any of some parts. If there are several, each is an outline
    /// followed by its holes.
    pub fn union(parts: &[Self]) -> Self {
        /// Rounding leaves gaps of this relative width between parts that touch.
        const SLIVER: f64 = 1e-6;
        let all = Self {
            rings: parts.iter().flat_map(|part| part.rings.clone()).collect(),
        };
        let least = SLIVER * all.bounds().diagonal();
        let boxes = Vec::from_iter(parts.iter().map(Self::bounds));
        let meet = |a: &Bounds, b: &Bounds| {
            (0..2).all(|k| a.low[k] <= b.high[k] + least && b.low[k] <= a.high[k] + least)
        };
        if !(0..boxes.len()).any(|k| boxes[..k].iter().any(|other| meet(&boxes[k], other))) {
            return all;
        }
        let oriented = |part: &Self| {
            let mut rings = part.rings.iter().cloned().map(LineString::from);
            Some(geo::Polygon::new(rings.next()?, rings.collect()).orient(Direction::Default))
        };
        let union = geo::unary_union(&Vec::from_iter(parts.iter().filter_map(oriented)));
        let rings = union
            .iter()
            .flat_map(|part| std::iter::once(part.exterior()).chain(part.interiors()));
        let rings = rings.map(|ring| Self {
            rings: vec![ring.coords().skip(1).map(|&corner| corner.into()).collect()],
        });
        let is_wide = |ring: &Self| {
            let (area, perimeter) = ring.measure();
            area > least * perimeter
        };
        Self {
            rings: rings.filter(is_wide).flat_map(|ring| ring.rings).collect(),
        }
    }

    pub fn contains(&self, p: Point) -> bool {
        let crosses = |&[a, b]: &[Point; 2]| {
            (a[1] > p[1]) != (b[1] > p[1]) && (signed_area([a, b, p]) > 0.0) == (b[1] > a[1])
        };
        self.edges().filter(crosses).count() % 2 == 1
    }

    /// Zero inside the polygon.
    pub fn distance(&self, p: Point) -> f64 {
        if self.contains(p) {
            0.0
        } else {
            distance_to_edges(p, self.edges())
        }
    }

    /// Whether the outline passes between the two ends of any of these
    /// segments. A point on the outline counts as lying to its right.
    pub fn cuts(&self, segments: &[[Point; 2]]) -> bool {
        let reach = Bounds::of(segments.as_flattened().iter().copied());
        let is_near = |[a, b]: &[Point; 2]| {
            (0..2).all(|k| a[k].min(b[k]) <= reach.high[k] && a[k].max(b[k]) >= reach.low[k])
        };
        let apart = |[a, b]: [Point; 2], [c, d]: [Point; 2]| {
            (signed_area([a, b, c]) > 0.0) != (signed_area([a, b, d]) > 0.0)
        };
        self.edges().filter(is_near).any(|edge| {
            segments
                .iter()
                .any(|&segment| apart(edge, segment) && apart(segment, edge))
        })
    }

    /// A point near where two edges cross, if any do. A corner that lies on
    /// another edge, as far as rounded arithmetic can tell, only touches it.
    pub fn crossing(&self) -> Option<Point> {
        let straddles = |edge: Line, other: Line| {
            let side = |end: Coord| signed_area([edge.start, edge.end, end].map(Point::from));
            side(other.start) * side(other.end) < 0.0
        };
        let cross = |a: Line, b: Line| match line_intersection(a, b)? {
            LineIntersection::SinglePoint {
                intersection,
                is_proper: true,
            } => (straddles(a, b) && straddles(b, a)).then_some(intersection.into()),
            _ => None,
        };
        // A sweep from west to east. geo's own recurses once for each edge that
        // meets no later one, so a column of islands can overflow the stack.
        let eastward = |[a, b]: [Point; 2]| {
            if a[0] <= b[0] {
                Line::new(a, b)
            } else {
                Line::new(b, a)
            }
        };
        let mut edges: Vec<Line> = self.edges().map(eastward).collect();
        edges.sort_unstable_by(|a, b| a.start.x.total_cmp(&b.start.x));
        edges.iter().enumerate().find_map(|(k, &edge)| {
            let mut overlapping = edges[k + 1..]
                .iter()
                .take_while(|other| other.start.x <= edge.end.x);
            overlapping.find_map(|&other| cross(edge, other))
        })
    }

    /// The area and the perimeter of a polygon of one ring.
    pub fn measure(&self) -> (f64, f64) {
        let polygon = geo::Polygon::new(LineString::from(self.rings[0].clone()), Vec::new());
        (
            polygon.unsigned_area(),
            Euclidean.length(polygon.exterior()),
        )
    }
}

/// Cuts places into compact folds of nearly equal size, each time across the
/// longer side.
pub fn divide(
    places: &mut [(usize, Point)],
    folds: std::ops::Range<usize>,
    assigned: &mut [usize],
) {
    if folds.len() == 1 {
        return places
            .iter()
            .for_each(|place| assigned[place.0] = folds.start);
    }
    let [width, height] = Bounds::of(places.iter().map(|place| place.1)).sides();
    places.sort_by(|a, b| {
        a.1[usize::from(height > width)].total_cmp(&b.1[usize::from(height > width)])
    });
    let middle = folds.start + folds.len() / 2;
    let count = places.len();
    let (first, second) = places.split_at_mut(count * (folds.len() / 2) / folds.len());
    divide(first, folds.start..middle, assigned);
    divide(second, middle..folds.end, assigned);
}
