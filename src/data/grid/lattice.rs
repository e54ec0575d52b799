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

/// Cells are numbered along x first.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Lattice {
    /// The node with the least x and y.
    pub origin: Point,
    pub spacing: Point,
    pub shape: [usize; 2],
}

/// The first node, the spacing and the number of nodes of an axis that holds
/// these coordinates.
fn axis(mut levels: Vec<f64>) -> Option<(f64, f64, usize)> {
    levels.sort_unstable_by(f64::total_cmp);
    let span = levels.last()? - levels[0];
    levels.dedup_by(|later, earlier| *later - *earlier <= 1e-6 * span);
    let gaps: Vec<f64> = levels.windows(2).map(|pair| pair[1] - pair[0]).collect();
    let least = gaps.iter().copied().reduce(f64::min)?;
    // Counting the cells in each gap keeps rounding from adding up.
    let cells: f64 = gaps.iter().map(|gap| (gap / least).round()).sum();
    Some((levels[0], span / cells, cells as usize + 1))
}

impl Lattice {
    /// The grid that these places lie on, if there is one.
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
            && points.iter().all(|&point| lattice.cell(point).is_some());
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

    /// The cell whose node a point is.
    pub fn cell(&self, point: Point) -> Option<usize> {
        let position = self.position(point);
        let is_node = |axis: usize| {
            position[axis].fract() == 0.0
                && (0.0..self.shape[axis] as f64).contains(&position[axis])
        };
        (is_node(0) && is_node(1))
            .then(|| position[1] as usize * self.shape[0] + position[0] as usize)
    }

    /// A displacement in cells, on the plane.
    pub fn length(&self, cells: Point) -> Point {
        [0, 1].map(|axis| cells[axis] * self.spacing[axis])
    }
}
