//! Where a barrier passes between the nodes of a grid.

use super::{Image, Lattice};
use crate::mesh::{Point, Polygon};

/// The barrier is moved by this many cells, so that an outline that was drawn
/// through the nodes passes them all on one side.
const OFFSET: Point = [3.1e-6, 2.7e-6];

#[derive(Clone, Debug)]
pub struct Shore {
    shape: [usize; 2],
    /// The barrier, in cells.
    outline: Polygon,
    /// Whether it cuts the link from each node to the next, along x and along y.
    cuts: Vec<[bool; 2]>,
}

impl Shore {
    pub fn new(barrier: &Polygon, lattice: &Lattice) -> Self {
        let shape = lattice.shape;
        let outline = barrier.moved(|point| {
            [0, 1].map(|k| (point[k] - lattice.origin[k]) / lattice.spacing[k] + OFFSET[k])
        });
        let mut cuts = vec![[false; 2]; lattice.cells()];
        for [a, b] in outline.edges() {
            for [along, across] in [[0, 1], [1, 0]] {
                // The lines of nodes that pass between the ends of the edge.
                let first = a[across].min(b[across]).ceil() as usize;
                let end = (a[across].max(b[across]).ceil() as usize).min(shape[across]);
                for line in first..end {
                    let share = (line as f64 - a[across]) / (b[across] - a[across]);
                    let crossing = a[along] + share * (b[along] - a[along]);
                    if (0.0..(shape[along] - 1) as f64).contains(&crossing) {
                        let mut node = [line; 2];
                        node[along] = crossing as usize;
                        cuts[node[1] * shape[0] + node[0]][along] = true;
                    }
                }
            }
        }
        Self {
            shape,
            outline,
            cuts,
        }
    }

    fn cuts_at(&self, [x, y]: [isize; 2]) -> [bool; 2] {
        self.cuts[y as usize * self.shape[0] + x as usize]
    }

    fn clamped(&self, node: [isize; 2]) -> [isize; 2] {
        [0, 1].map(|axis| node[axis].clamp(0, self.shape[axis] as isize - 1))
    }

    /// The nearest node on a position's own side of the shore.
    pub fn node(&self, position: Point) -> [isize; 2] {
        let nearest = self.clamped(position.map(|x| x.round() as isize));
        let corners = [[0, 0], [1, 0], [0, 1], [1, 1]].map(|corner: [isize; 2]| {
            self.clamped([0, 1].map(|axis| position[axis].floor() as isize + corner[axis]))
        });
        let is_near = corners.iter().any(|&own| self.cuts_at(own) != [false; 2]);
        if !is_near || position == nearest.map(|k| k as f64) {
            return nearest;
        }
        let is_in_view =
            |node: &[isize; 2]| !self.outline.cuts(&[[position, node.map(|k| k as f64)]]);
        let mut candidates = std::iter::once(nearest).chain(corners);
        candidates.find(is_in_view).unwrap_or(nearest)
    }

    /// Whether the shore cuts the path of links that keeps nearest to the line
    /// between two nodes of the grid.
    pub fn separates(&self, from: [isize; 2], to: [isize; 2]) -> bool {
        let way = [to[0] - from[0], to[1] - from[1]];
        let [width, height] = way.map(isize::abs);
        let mut node = from;
        let mut taken = [0; 2];
        while node != to {
            // The line leaves the cell through a side if (i + ½)/width < (j + ½)/height.
            let axis = usize::from((2 * taken[0] + 1) * height > (2 * taken[1] + 1) * width);
            let before = node;
            node[axis] += way[axis].signum();
            taken[axis] += 1;
            if self.cuts_at(before.min(node))[axis] {
                return true;
            }
        }
        false
    }

    /// Puts a gap along the shore, so that no cell has a neighbour across it.
    pub fn blank(&self, image: &mut Image) {
        for (value, cuts) in image.values.iter_mut().zip(&self.cuts) {
            if *cuts != [false; 2] {
                *value = f64::NAN;
            }
        }
    }
}
