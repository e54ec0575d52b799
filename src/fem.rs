//! Linear finite elements on triangles, with the row index on the test function.

use std::sync::Arc;

use rayon::prelude::*;

use crate::linalg::{Dual, Pattern, Sparse};
use crate::mesh::geometry::{longest_edge, signed_area};
use crate::mesh::{Locator, Mesh, Point};

/// A 2 × 2 matrix by rows.
pub type Tensor = [[Dual; 2]; 2];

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

/// The piecewise linear functions on a mesh.
#[derive(Debug)]
pub struct Space {
    pub mesh: Arc<Mesh>,
    pub elements: Vec<Element>,
    /// The pairs of nodes that share a triangle.
    pub pattern: Arc<Pattern>,
    /// The lumped mass matrix, M.
    pub mass: Arc<[f64]>,
    /// ∮ n ψ_i for each node on the boundary.
    normals: Vec<(usize, [f64; 2])>,
}

impl Space {
    pub fn new(mesh: Arc<Mesh>) -> Self {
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
        let elements: Vec<Element> = (0..mesh.triangles().len()).map(element).collect();
        let mut mass = vec![0.0; size];
        elements.iter().for_each(|element| element.nodes.iter().for_each(|&i| mass[i] += element.area / 3.0));
        let mut normals = std::collections::BTreeMap::new();
        for edge in mesh.boundary() {
            let [a, b] = edge.map(|i| mesh.nodes()[i as usize]);
            for i in edge {
                let normal: &mut [f64; 2] = normals.entry(i as usize).or_default();
                *normal = [normal[0] + (b[1] - a[1]) / 2.0, normal[1] + (a[0] - b[0]) / 2.0];
            }
        }
        Self { mesh, elements, pattern, mass: mass.into(), normals: normals.into_iter().collect() }
    }

    pub fn size(&self) -> usize {
        self.mass.len()
    }

    fn assemble(&self, local: impl Fn(&Element) -> [[Dual; 3]; 3]) -> Sparse<Dual> {
        let mut matrix = Sparse::zeros(&self.pattern);
        for element in &self.elements {
            let entries = element.slots.as_flattened().iter().zip(local(element).into_iter().flatten());
            entries.for_each(|(&slot, value)| matrix.values[slot as usize] += value);
        }
        matrix
    }

    /// ∫ H∇ψ_j·∇ψ_i, with H constant on each element. This gives both G and the streamline diffusion S.
    pub fn stiffness(&self, tensor: impl Fn(&Element) -> Tensor) -> Sparse<Dual> {
        self.assemble(|element| {
            let tensor = tensor(element);
            let fluxes = element.gradients.map(|g| tensor.map(|row| along(row, g) * element.area));
            element.gradients.map(|g| fluxes.map(|flux| along(flux, g)))
        })
    }

    /// The consistent mass matrix, ∫ ψ_i ψ_j.
    pub fn consistent_mass(&self) -> Sparse<Dual> {
        let shares = [[2.0, 1.0, 1.0], [1.0, 2.0, 1.0], [1.0, 1.0, 2.0]];
        self.assemble(|element| shares.map(|row| row.map(|share| (share * element.area / 12.0).into())))
    }

    /// B_ij = ∫ ψ_i γ·∇ψ_j.
    pub fn advection(&self, gamma: [Dual; 2]) -> Sparse<Dual> {
        self.assemble(|element| [element.gradients.map(|g| along(gamma, g) * (element.area / 3.0)); 3])
    }

    /// N_ii = max(0, −∮ (γ·n) ψ_i).
    pub fn inflow(&self, gamma: [Dual; 2]) -> Sparse<Dual> {
        let mut diagonal = vec![Dual::default(); self.size()];
        self.normals.iter().for_each(|&(i, normal)| diagonal[i] = (-along(gamma, normal)).positive_part());
        Sparse::diagonal(diagonal)
    }

    /// The part of [`Self::pattern`] where an isotropic stiffness matrix is not zero. It leaves out
    /// the diagonals of a grid's cells, which makes every power of K sparser.
    pub fn isotropic_pattern(&self) -> Arc<Pattern> {
        let stiffness = self.stiffness(|_| [[1.0, 0.0], [0.0, 1.0]].map(|row| row.map(Dual::from)));
        let matters = |i: usize, j: usize| stiffness.get(i.min(j), i.max(j)).value.abs() > 1e-14;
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
        let probe =
            |&p: &Point| locator.locate(p).map(|(t, weights)| Probe::new(self.mesh.triangles()[t], weights));
        let probes: Vec<Option<Probe>> = points.par_iter().with_min_len(1024).map(probe).collect();
        probes.into_iter().enumerate().map(|(k, probe)| probe.ok_or(k)).collect()
    }
}

fn along(vector: [Dual; 2], direction: [f64; 2]) -> Dual {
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
