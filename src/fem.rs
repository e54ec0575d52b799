//! Linear finite elements on triangles, with the row index on the test function.

use std::sync::Arc;

use rayon::prelude::*;

use crate::linalg::{Pattern, Real, Sparse};
use crate::mesh::geometry::{centroid, longest_edge, signed_area};
use crate::mesh::{Locator, Mesh, Point, Polygon};

/// One triangle.
#[derive(Debug)]
pub struct Element {
    pub nodes: [usize; 3],
    pub area: f64,
    /// The longest edge, h_T.
    pub diameter: f64,
    /// ∇ψ at each corner.
    gradients: [[f64; 2]; 3],
    /// Where each pair of corners lies among the values of a matrix on [`Space::pattern`].
    slots: [[u32; 3]; 3],
}

impl Element {
    /// The mean of some values at the nodes.
    pub fn mean<T: Real, const N: usize>(&self, values: &[[T; N]]) -> [T; N] {
        let [a, b, c] = self.nodes.map(|i| &values[i]);
        std::array::from_fn(|k| (a[k] + b[k] + c[k]) / 3.0)
    }
}

/// The piecewise linear functions on a mesh. Triangles that a barrier touches are left out.
#[derive(Debug)]
pub struct Space {
    pub mesh: Arc<Mesh>,
    pub elements: Vec<Element>,
    /// The pairs of nodes that share a triangle.
    pub pattern: Arc<Pattern>,
    /// The lumped mass matrix, M.
    pub mass: Arc<[f64]>,
    /// Whether each node is in no element, because a barrier surrounds it.
    pub isolated: Vec<bool>,
    /// The edges of the boundary, with the elements on their left.
    boundary: Vec<[u32; 2]>,
    barrier: Option<Polygon>,
}

impl Space {
    pub fn new(mesh: Arc<Mesh>, barrier: Option<&Polygon>) -> Self {
        let size = mesh.nodes().len();
        let mut neighbours = vec![Vec::new(); size];
        mesh.triangles()
            .iter()
            .for_each(|corners| corners.iter().for_each(|&i| neighbours[i as usize].extend(corners)));
        let pattern = Pattern::from_rows(neighbours);
        let element = |t: usize| {
            let (corners, nodes) = (mesh.corners(t), mesh.triangles()[t].map(|i| i as usize));
            let area = signed_area(corners);
            let gradient = |k: usize| {
                let (a, b) = (corners[(k + 1) % 3], corners[(k + 2) % 3]);
                [(a[1] - b[1]) / (2.0 * area), (b[0] - a[0]) / (2.0 * area)]
            };
            let slots =
                nodes.map(|i| nodes.map(|j| pattern.position(i, j).expect("corners are neighbours") as u32));
            Element {
                nodes,
                area,
                diameter: longest_edge(corners),
                gradients: [0, 1, 2].map(gradient),
                slots,
            }
        };
        let is_open = |&t: &usize| {
            let corners @ [a, b, c] = mesh.corners(t);
            barrier.is_none_or(|barrier| {
                !barrier.contains(centroid(&corners)) && !barrier.cuts(&[[a, b], [b, c], [c, a]])
            })
        };
        let (open, shut): (Vec<usize>, Vec<usize>) =
            (0..mesh.triangles().len()).into_par_iter().partition(is_open);
        let elements: Vec<Element> = open.iter().copied().map(element).collect();
        let mut mass = vec![0.0; size];
        elements.iter().for_each(|element| element.nodes.iter().for_each(|&i| mass[i] += element.area / 3.0));
        let isolated: Vec<bool> = mass.iter().map(|&mass| mass == 0.0).collect();
        for Element { nodes, area, .. } in shut.into_iter().map(element) {
            nodes.into_iter().filter(|&i| isolated[i]).for_each(|i| mass[i] += area / 3.0);
        }
        let boundary = crate::mesh::boundary(open.iter().map(|&t| mesh.triangles()[t]));
        Self { mesh, elements, pattern, mass: mass.into(), isolated, boundary, barrier: barrier.cloned() }
    }

    pub fn size(&self) -> usize {
        self.mass.len()
    }

    fn assemble<T: Real>(&self, local: impl Fn(&Element) -> [[T; 3]; 3]) -> Sparse<T> {
        let mut matrix = Sparse::zeros(&self.pattern);
        for element in &self.elements {
            let entries = element.slots.as_flattened().iter().zip(local(element).into_iter().flatten());
            entries.for_each(|(&slot, value)| matrix.values[slot as usize] += value);
        }
        matrix
    }

    /// ∫ H∇ψ_j·∇ψ_i, from H's xx, xy and yy entries on each element. This gives both G and the streamline diffusion S.
    pub fn stiffness<T: Real>(&self, tensor: impl Fn(&Element) -> [T; 3]) -> Sparse<T> {
        self.assemble(|element| {
            let ([xx, xy, yy], gradients) = (tensor(element), element.gradients);
            let fluxes =
                gradients.map(|g| [[xx, xy], [xy, yy]].map(|row| along(row, g.map(|g| g * element.area))));
            gradients.map(|g| fluxes.map(|flux| along(flux, g)))
        })
    }

    /// The consistent mass matrix, ∫ ψ_i ψ_j.
    pub fn consistent_mass(&self) -> Sparse {
        let shares = [[2.0, 1.0, 1.0], [1.0, 2.0, 1.0], [1.0, 1.0, 2.0]];
        let matrix = self.assemble(|element| shares.map(|row| row.map(|share| share * element.area / 12.0)));
        matrix.map(|i, j, value| if i == j && self.isolated[i] { self.mass[i] } else { value })
    }

    /// B_ij = ∫ ψ_i γ·∇ψ_j, for γ linear between its values at the nodes.
    pub fn advection<T: Real>(&self, gamma: &[[T; 2]]) -> Sparse<T> {
        self.assemble(|element| {
            let (mean, gradients) =
                (element.mean(gamma), element.gradients.map(|g| g.map(|g| g * element.area / 12.0)));
            let weighted = element.nodes.map(|i| [0, 1].map(|axis| gamma[i][axis] + mean[axis] * 3.0));
            weighted.map(|gamma| gradients.map(|g| along(gamma, g)))
        })
    }

    /// N_ii = max(0, −∮ (γ·n) ψ_i).
    pub fn inflow<T: Real>(&self, gamma: &[[T; 2]]) -> Sparse<T> {
        let mut diagonal = vec![T::default(); self.size()];
        for [i, j] in self.boundary.iter().map(|edge| edge.map(|i| i as usize)) {
            let [a, b] = [i, j].map(|i| self.mesh.nodes()[i]);
            let [at_i, at_j] = [i, j].map(|i| along(gamma[i], [(a[1] - b[1]) / 6.0, (b[0] - a[0]) / 6.0]));
            diagonal[i] += at_i * 2.0 + at_j;
            diagonal[j] += at_j * 2.0 + at_i;
        }
        Sparse::diagonal(diagonal.into_iter().map(T::positive_part).collect())
    }

    /// The part of [`Self::pattern`] where an isotropic stiffness matrix is not zero. It leaves out
    /// the diagonals of a grid's cells, which makes every power of K sparser.
    pub fn isotropic_pattern(&self) -> Arc<Pattern> {
        let stiffness = self.stiffness::<f64>(|_| [1.0, 0.0, 1.0]);
        let matters = |i: usize, j: usize| i == j || stiffness.get(i.min(j), i.max(j)).abs() > 1e-14;
        Pattern::from_rows(
            (0..self.size())
                .map(|i| self.pattern.row(i).iter().copied().filter(|&j| matters(i, j as usize)).collect()),
        )
    }

    /// For each node, the mean over its elements of some quantity, weighted by area.
    pub fn nodal_mean(&self, quantity: impl Fn(&Element) -> f64) -> Vec<f64> {
        let mut means = vec![0.0; self.size()];
        for element in &self.elements {
            element
                .nodes
                .iter()
                .for_each(|&i| means[i] += quantity(element) * element.area / (3.0 * self.mass[i]));
        }
        means
    }

    /// The rows of the projector A for these points, or the index of the first one outside the mesh.
    pub fn project(&self, points: &[Point]) -> Result<Vec<Probe>, usize> {
        let locator = Locator::new(&self.mesh);
        let probe = |&p: &Point| {
            let (t, mut weights) = locator.locate(p)?;
            // Beside a barrier, a point reads only the corners that it can see.
            if let Some(barrier) = &self.barrier {
                let seen: [f64; 3] = std::array::from_fn(|k| {
                    weights[k].max(1e-9) * f64::from(!barrier.cuts(&[[p, self.mesh.corners(t)[k]]]))
                });
                let total: f64 = seen.iter().sum();
                weights = if total > 0.0 { seen.map(|weight| weight / total) } else { weights };
            }
            Some(Probe::new(self.mesh.triangles()[t], weights))
        };
        let probes: Vec<Option<Probe>> = points.par_iter().with_min_len(1024).map(probe).collect();
        probes.into_iter().enumerate().map(|(k, probe)| probe.ok_or(k)).collect()
    }
}

fn along<T: Real>(vector: [T; 2], direction: [f64; 2]) -> T {
    vector[0] * direction[0] + vector[1] * direction[1]
}

/// One row of the projector: the three nodes around a point, and room for a state of the sensor's own.
#[derive(Clone, Copy, Debug)]
pub struct Probe {
    nodes: [u32; 4],
    weights: [f64; 4],
}

impl Probe {
    pub fn new([i, j, k]: [u32; 3], [a, b, c]: [f64; 3]) -> Self {
        Self { nodes: [i, j, k, k], weights: [a, b, c, 0.0] }
    }

    /// Also reads this state, with weight one.
    pub fn with(mut self, state: usize) -> Self {
        (self.nodes[3], self.weights[3]) = (state as u32, 1.0);
        self
    }

    #[inline]
    pub fn terms(&self) -> impl Iterator<Item = (usize, f64)> + Clone + use<> {
        self.nodes.map(|i| i as usize).into_iter().zip(self.weights)
    }

    /// aᵀx.
    #[inline]
    pub fn read(&self, x: impl Fn(usize) -> f64) -> f64 {
        self.terms().map(|(i, weight)| weight * x(i)).sum()
    }

    /// aᵀ P a.
    pub fn variance(&self, covariance: impl Fn(usize, usize) -> f64) -> f64 {
        self.read(|i| self.read(|j| covariance(i, j)))
    }
}
