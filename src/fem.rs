//! Linear finite elements on triangles, with the row index on the test
//! function. On the sphere the triangles are flat, and each has axes of its own.

use std::sync::Arc;

use rayon::prelude::*;

use crate::linalg::{Pattern, Real, Sparse};
use crate::mesh::geometry::{centroid, longest_edge, signed_area};
use crate::mesh::{Mesh, Point, Polygon, axes_of, sphere};

/// One triangle.
#[derive(Debug)]
pub struct Element {
    pub nodes: [usize; 3],
    pub area: f64,
    /// The longest edge, h_T.
    pub diameter: f64,
    /// ∇ψ at each corner.
    gradients: [[f64; 2]; 3],
    /// Where each pair of corners lies among the values of a matrix on
    /// [`Space::pattern`].
    slots: [[u32; 3]; 3],
    /// On the sphere, the first of each corner's tangents along the triangle's axes.
    tangents: Option<Box<[Point; 3]>>,
}

impl Element {
    /// The mean of some values at the nodes.
    pub fn mean<T: Real, const N: usize>(&self, values: &[[T; N]]) -> [T; N] {
        mean(self.nodes.map(|i| values[i]))
    }

    /// A flow at the corners, along the triangle's axes.
    fn flow<T: Real>(&self, flow: &[[T; 2]]) -> [[T; 2]; 3] {
        std::array::from_fn(|k| {
            let own = flow[self.nodes[k]];
            self.tangents.as_ref().map_or(own, |tangents| {
                let [cos, sin] = tangents[k];
                [along(own, [cos, -sin]), along(own, [sin, cos])]
            })
        })
    }

    /// Its mean.
    pub fn mean_flow<T: Real>(&self, flow: &[[T; 2]]) -> [T; 2] {
        mean(self.flow(flow))
    }
}

fn mean<T: Real, const N: usize>([a, b, c]: [[T; N]; 3]) -> [T; N] {
    std::array::from_fn(|k| (a[k] + b[k] + c[k]) / 3.0)
}

fn tangents_within(corners: [sphere::Vector; 3]) -> [Point; 3] {
    let axes = axes_of(corners);
    corners.map(|corner| {
        let [x, y] = axes.map(|axis| axis.dot(&sphere::tangents(corner)[0]));
        [x, y].map(|part| part / x.hypot(y))
    })
}

/// The piecewise linear functions on a mesh. Triangles that a barrier touches
/// are left out.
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
        mesh.triangles().iter().for_each(|corners| {
            corners
                .iter()
                .for_each(|&i| neighbours[i as usize].extend(corners))
        });
        let pattern = Pattern::from_rows(neighbours);
        let element = |t: usize| {
            let corners = mesh.corners(t);
            let nodes = mesh.triangles()[t].map(|i| i as usize);
            let area = signed_area(corners);
            // ∇ψ_k = (a_y − b_y, b_x − a_x) / (2|T|), for the edge from a to b
            // that is opposite corner k.
            let gradient = |k: usize| {
                let a = corners[(k + 1) % 3];
                let b = corners[(k + 2) % 3];
                [(a[1] - b[1]) / (2.0 * area), (b[0] - a[0]) / (2.0 * area)]
            };
            let slots = nodes.map(|i| {
                nodes.map(|j| pattern.position(i, j).expect("corners are neighbours") as u32)
            });
            Element {
                nodes,
                area,
                diameter: longest_edge(corners),
                gradients: [0, 1, 2].map(gradient),
                tangents: mesh
                    .is_spherical()
                    .then(|| tangents_within(mesh.directions(t)).into()),
                slots,
            }
        };
        let is_open = |&t: &usize| {
            let corners @ [a, b, c] = mesh.corners(t);
            barrier.is_none_or(|barrier| {
                !barrier.contains(centroid(&corners)) && !barrier.cuts(&[[a, b], [b, c], [c, a]])
            })
        };
        let (open, shut): (Vec<usize>, Vec<usize>) = (0..mesh.triangles().len())
            .into_par_iter()
            .partition(is_open);
        let elements: Vec<Element> = open.iter().copied().map(element).collect();
        // M_ii = ∫ ψ_i = Σ_T |T|/3, over the triangles at node i.
        let mut mass = vec![0.0; size];
        elements.iter().for_each(|element| {
            element
                .nodes
                .iter()
                .for_each(|&i| mass[i] += element.area / 3.0)
        });
        let isolated: Vec<bool> = mass.iter().map(|&mass| mass == 0.0).collect();
        // An isolated node takes its barred triangles' mass, so M⁻¹ exists.
        for Element { nodes, area, .. } in shut.into_iter().map(element) {
            nodes
                .into_iter()
                .filter(|&i| isolated[i])
                .for_each(|i| mass[i] += area / 3.0);
        }
        let boundary = crate::mesh::boundary(open.iter().map(|&t| mesh.triangles()[t]));
        Self {
            mesh,
            elements,
            pattern,
            mass: mass.into(),
            isolated,
            boundary,
            barrier: barrier.cloned(),
        }
    }

    pub fn size(&self) -> usize {
        self.mass.len()
    }

    fn assemble<T: Real>(&self, local: impl Fn(&Element) -> [[T; 3]; 3]) -> Sparse<T> {
        let mut matrix = Sparse::zeros(&self.pattern);
        for element in &self.elements {
            let entries = element
                .slots
                .as_flattened()
                .iter()
                .zip(local(element).into_iter().flatten());
            entries.for_each(|(&slot, value)| matrix.values[slot as usize] += value);
        }
        matrix
    }

    /// ∫ H∇ψ_j·∇ψ_i, from H's xx, xy and yy entries on each element. This gives
    /// both G and the streamline diffusion S.
    pub fn stiffness<T: Real>(&self, tensor: impl Fn(&Element) -> [T; 3]) -> Sparse<T> {
        self.assemble(|element| {
            let [xx, xy, yy] = tensor(element);
            let gradients = element.gradients;
            // |T| (H∇ψ_j)·∇ψ_i, because the gradients are constant on T.
            let fluxes = gradients
                .map(|g| [[xx, xy], [xy, yy]].map(|row| along(row, g.map(|g| g * element.area))));
            gradients.map(|g| fluxes.map(|flux| along(flux, g)))
        })
    }

    /// The consistent mass matrix, ∫ ψ_i ψ_j.
    pub fn consistent_mass(&self) -> Sparse {
        // ∫_T ψ_i ψ_j = |T| (1 + δ_ij) / 12.
        let shares = [[2.0, 1.0, 1.0], [1.0, 2.0, 1.0], [1.0, 1.0, 2.0]];
        let matrix =
            self.assemble(|element| shares.map(|row| row.map(|share| share * element.area / 12.0)));
        matrix.map(|i, j, value| {
            if i == j && self.isolated[i] {
                self.mass[i]
            } else {
                value
            }
        })
    }

    /// B_ij = ∫ ψ_i γ·∇ψ_j, for γ linear between its values at the nodes.
    pub fn advection<T: Real>(&self, gamma: &[[T; 2]]) -> Sparse<T> {
        self.assemble(|element| {
            // ∫_T ψ_i γ = |T| (γ_i + Σ_k γ_k) / 12 over the corners k, and ∇ψ_j
            // is constant on T.
            let corners = element.flow(gamma);
            let mean = mean(corners);
            let gradients = element
                .gradients
                .map(|g| g.map(|g| g * element.area / 12.0));
            let weighted = corners.map(|own| [0, 1].map(|axis| own[axis] + mean[axis] * 3.0));
            weighted.map(|gamma| gradients.map(|g| along(gamma, g)))
        })
    }

    /// N_ii = max(0, −∮ (γ·n) ψ_i).
    pub fn inflow<T: Real>(&self, gamma: &[[T; 2]]) -> Sparse<T> {
        let mut diagonal = vec![T::default(); self.size()];
        for [i, j] in self.boundary.iter().map(|edge| edge.map(|i| i as usize)) {
            let [a, b] = [i, j].map(|i| self.mesh.nodes()[i]);
            // On an edge e with the outward normal n,
            // −∫_e (γ·n) ψ_i = −|e| n·(2γ_i + γ_j) / 6,
            // and −|e| n = (a_y − b_y, b_x − a_x).
            let [at_i, at_j] =
                [i, j].map(|i| along(gamma[i], [(a[1] - b[1]) / 6.0, (b[0] - a[0]) / 6.0]));
            diagonal[i] += at_i * 2.0 + at_j;
            diagonal[j] += at_j * 2.0 + at_i;
        }
        Sparse::diagonal(diagonal.into_iter().map(T::positive_part).collect())
    }

    /// The part of [`Self::pattern`] where an isotropic stiffness matrix is not
    /// zero. It leaves out the diagonals of a grid's cells, which makes every
    /// power of K sparser.
    pub fn isotropic_pattern(&self) -> Arc<Pattern> {
        let stiffness = self.stiffness::<f64>(|_| [1.0, 0.0, 1.0]);
        let matters =
            |i: usize, j: usize| i == j || stiffness.get(i.min(j), i.max(j)).abs() > 1e-14;
        Pattern::from_rows((0..self.size()).map(|i| {
            self.pattern
                .row(i)
                .iter()
                .copied()
                .filter(|&j| matters(i, j as usize))
                .collect()
        }))
    }

    /// For each node, the mean over its elements of some quantity, weighted by
    /// area.
    pub fn nodal_mean(&self, quantity: impl Fn(&Element) -> f64) -> Vec<f64> {
        let mut means = vec![0.0; self.size()];
        for element in &self.elements {
            // Σ_T q_T (|T|/3) / M_ii.
            element
                .nodes
                .iter()
                .for_each(|&i| means[i] += quantity(element) * element.area / (3.0 * self.mass[i]));
        }
        means
    }

    /// Makes each point read only the corners of its triangle that no barrier
    /// hides from it.
    pub fn hide_barred(&self, projector: &mut Projector, points: &[Point]) {
        let Some(barrier) = &self.barrier else { return };
        for (site, &point) in points.iter().enumerate() {
            let visible = |(node, weight): (usize, f64)| {
                weight.max(1e-9) * f64::from(!barrier.cuts(&[[point, self.mesh.nodes()[node]]]))
            };
            let seen: Vec<f64> = projector.probe(site).terms().map(visible).collect();
            let total: f64 = seen.iter().sum();
            if total > 0.0 {
                let span = projector.span(site);
                projector.weights[span]
                    .iter_mut()
                    .zip(seen)
                    .for_each(|(weight, seen)| *weight = seen / total);
            }
        }
    }
}

fn along<T: Real>(vector: [T; 2], direction: [f64; 2]) -> T {
    vector[0] * direction[0] + vector[1] * direction[1]
}

/// The projector A from a state to some sites, by rows.
#[derive(Clone, Debug)]
pub struct Projector {
    starts: Vec<usize>,
    nodes: Vec<u32>,
    weights: Vec<f64>,
    /// Each site's offset in time, unless all are zero.
    pub offsets: Vec<f64>,
}

impl Projector {
    /// From the (node, weight) pairs of each site.
    pub fn new<Row: IntoIterator<Item = (usize, f64)>>(
        rows: impl IntoIterator<Item = Row>,
    ) -> Self {
        let mut projector = Self {
            starts: vec![0],
            nodes: Vec::new(),
            weights: Vec::new(),
            offsets: Vec::new(),
        };
        for row in rows {
            for (node, weight) in row {
                projector.nodes.push(node as u32);
                projector.weights.push(weight);
            }
            projector.starts.push(projector.nodes.len());
        }
        projector
    }

    /// Multiplies each site's row by a factor.
    pub fn scale(&mut self, factors: &[f64]) {
        for (site, factor) in factors.iter().enumerate() {
            let span = self.span(site);
            self.weights[span]
                .iter_mut()
                .for_each(|weight| *weight *= factor);
        }
    }

    pub fn has_offsets(&self) -> bool {
        !self.offsets.is_empty()
    }

    #[inline]
    pub fn offset(&self, site: usize) -> f64 {
        self.offsets.get(site).copied().unwrap_or(0.0)
    }

    pub fn sites(&self) -> usize {
        self.starts.len() - 1
    }

    #[inline]
    fn span(&self, site: usize) -> std::ops::Range<usize> {
        self.starts[site]..self.starts[site + 1]
    }

    #[inline]
    pub fn probe(&self, site: usize) -> Probe<'_> {
        Probe {
            nodes: &self.nodes[self.span(site)],
            weights: &self.weights[self.span(site)],
        }
    }
}

impl From<sprs::CsMat<f64>> for Projector {
    fn from(matrix: sprs::CsMat<f64>) -> Self {
        let (starts, nodes, weights) = matrix.into_csr().into_raw_storage();
        Self {
            starts,
            nodes: nodes.into_iter().map(|node| node as u32).collect(),
            weights,
            offsets: Vec::new(),
        }
    }
}

/// One row a of a projector.
#[derive(Clone, Copy, Debug)]
pub struct Probe<'a> {
    nodes: &'a [u32],
    weights: &'a [f64],
}

impl<'a> Probe<'a> {
    #[inline]
    pub fn terms(self) -> impl Iterator<Item = (usize, f64)> + Clone + use<'a> {
        self.nodes
            .iter()
            .zip(self.weights)
            .map(|(&node, &weight)| (node as usize, weight))
    }

    /// aᵀx.
    #[inline]
    pub fn read(self, x: impl Fn(usize) -> f64) -> f64 {
        self.terms().map(|(i, weight)| weight * x(i)).sum()
    }

    /// aᵀ P a.
    pub fn variance(self, covariance: impl Fn(usize, usize) -> f64) -> f64 {
        self.read(|i| self.read(|j| covariance(i, j)))
    }
}
