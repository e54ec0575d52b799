//! Places that lie on a regular grid.

use serde::{Deserialize, Serialize};

use crate::mesh::Point;

/// A place may be this share of a cell from its node, as coordinates that were
/// rounded or stored in single precision are.
const ROUNDING: f64 = 0.03;
/// A grid has this many nodes along each axis, and places at this share of all
/// its nodes.
const SHORTEST: usize = 4;
const FILLED: f64 = 0.1;
/// This share of the places may lie between the nodes, as stations do.
const SCATTERED: f64 = 0.05;

/// Cells are numbered along x first.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Lattice {
    /// The node with the least x and y.
    pub origin: Point,
    pub spacing: Point,
    pub shape: [usize; 2],
}

/// The first node, the spacing and the number of nodes of an axis that holds
/// these coordinates. Its nodes are those that several places share.
fn axis(mut all: Vec<f64>) -> Option<(f64, f64, usize)> {
    all.sort_unstable_by(f64::total_cmp);
    let [low, high] = [*all.first()?, *all.last()?];
    let alike = all.chunk_by(|earlier, later| later - earlier <= 1e-6 * (high - low));
    let levels: Vec<f64> = alike
        .filter(|same| same.len() >= SHORTEST)
        .map(|same| same[0])
        .collect();
    let gaps: Vec<f64> = levels.windows(2).map(|pair| pair[1] - pair[0]).collect();
    let least = gaps.iter().copied().reduce(f64::min)?;
    // Counting the cells in each gap keeps rounding from adding up.
    let cells: f64 = gaps.iter().map(|gap| (gap / least).round()).sum();
    let spacing = (levels[gaps.len()] - levels[0]) / cells;
    let first = levels[0] + spacing * ((low - levels[0]) / spacing).round();
    Some((
        first,
        spacing,
        ((high - first) / spacing).round() as usize + 1,
    ))
}

impl Lattice {
    /// The grid that nearly all of these places lie on, if there is one.
    pub fn of(points: &[Point]) -> Option<Self> {
        let [east, north] = [0, 1].map(|k| axis(points.iter().map(|point| point[k]).collect()));
        let (east, north) = east.zip(north)?;
        let lattice = Self {
            origin: [east.0, north.0],
            spacing: [east.1, north.1],
            shape: [east.2, north.2],
        };
        let is_grid = lattice.shape.iter().all(|&nodes| nodes >= SHORTEST)
            && points.len() as f64 >= FILLED * east.2 as f64 * north.2 as f64
            && lattice.scattered(points) as f64 <= SCATTERED * points.len() as f64;
        is_grid.then_some(lattice)
    }

    pub fn cells(&self) -> usize {
        self.shape[0] * self.shape[1]
    }

    /// A point in cells from the first node. One that is all but on a node is
    /// put there.
    pub fn position(&self, point: Point) -> Point {
        let position = [0, 1].map(|axis| (point[axis] - self.origin[axis]) / self.spacing[axis]);
        let is_node = position.iter().all(|x| (x - x.round()).abs() <= ROUNDING);
        if is_node {
            position.map(f64::round)
        } else {
            position
        }
    }

    /// The point at a position in cells.
    pub fn point(&self, position: Point) -> Point {
        [0, 1].map(|axis| self.origin[axis] + position[axis] * self.spacing[axis])
    }

    /// The number of points that are not nodes.
    pub fn scattered(&self, points: &[Point]) -> usize {
        points
            .iter()
            .filter(|&&point| self.position(point).iter().any(|x| x.fract() != 0.0))
            .count()
    }

    /// The cell that a point lies in.
    pub fn cell(&self, point: Point) -> Option<usize> {
        let node @ [x, y] = self.position(point).map(f64::round);
        let is_within = (0..2).all(|axis| (0.0..self.shape[axis] as f64).contains(&node[axis]));
        is_within.then(|| y as usize * self.shape[0] + x as usize)
    }

    /// A displacement in cells, on the plane.
    pub fn length(&self, cells: Point) -> Point {
        [0, 1].map(|axis| cells[axis] * self.spacing[axis])
    }
}
