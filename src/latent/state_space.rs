//! One component as a Markov chain, with the projector through which a series
//! reads it.

use std::sync::Arc;

use rayon::prelude::*;
use sprs::CsMat;

use super::chain::{Block, Chain};
use crate::data::{Series, Site};
use crate::domain::Domain;
use crate::error::{Result, require};
use crate::fem::{Projector, Space};
use crate::linalg::{Dual, Pattern, Sparse};
use crate::mesh::Point;
use crate::parameter::Parameters;

/// Where and how often a chain is read.
pub struct Sampling<'a> {
    pub(crate) series: &'a Series,
    pub(crate) domain: &'a dyn Domain,
    pub(crate) step: f64,
    pub(crate) substeps: usize,
}

impl Sampling<'_> {
    /// The sites of the readings and of the targets.
    pub fn sites(&self) -> &[Site] {
        &self.series.sites
    }

    /// The time from one reading to the next.
    pub fn step(&self) -> f64 {
        self.step
    }

    /// The transitions in that time.
    pub fn substeps(&self) -> usize {
        self.substeps
    }

    /// The domain's projector onto the sites, for a field with this many substeps.
    pub(crate) fn projector(&self, space: &Space, substeps: usize) -> Result<Projector> {
        require!(
            substeps == self.substeps,
            "fields on meshes must have the same number of substeps"
        );
        let places = Vec::from_iter(self.sites().iter().map(|site| site.point));
        let projector = self.domain.projector(&space.mesh, &places)?;
        require!(
            projector.shape() == (places.len(), space.size()),
            "the projector of `{}` needs a row for each point and a column for \
             each node",
            self.domain.name()
        );
        let mut projector = Projector::from(projector);
        space.hide_barred(&mut projector, &places);
        let is_in_one_triangle = |site: usize| {
            let nodes = || projector.probe(site).terms().map(|term| term.0);
            nodes().zip(1..).all(|(i, k)| {
                nodes()
                    .skip(k)
                    .all(|j| space.pattern.position(i, j).is_some())
            })
        };
        let sites = (0..places.len()).into_par_iter().with_min_len(1024);
        require!(
            sites.all(is_in_one_triangle),
            "each row of the projector of `{}` must stay within one triangle",
            self.domain.name()
        );
        Ok(projector)
    }
}

/// A chain's matrices as functions of its parameters. Their patterns depend on
/// neither the epoch nor the values.
pub(crate) trait Matrices: Send + Sync {
    fn chain(&self, at: &Parameters, epoch: usize) -> Result<Chain>;

    /// Their derivatives along one direction.
    fn tangent(&self, at: &Parameters<Dual>, epoch: usize) -> Result<Chain>;

    /// The gradient in every number of the parameters, from one in the
    /// matrices' [`Chain::parts`].
    fn pull_back(&self, at: &Parameters, epoch: usize, gradient: [&[f64]; 5]) -> Result<Vec<f64>>;
}

/// A component as a state x that moves by sparse steps, and that the sites read
/// as A x.
///
/// ```
/// use driftfield::sprs::CsMat;
/// use driftfield::{Real, Result, Sampling, Scalar, StateSpace, Transition};
///
/// /// One AR(1) state that every site reads.
/// fn regional(sampling: &Sampling) -> Result<StateSpace> {
///     let sites = sampling.sites().len();
///     let rows = (0..=sites).collect();
///     let ones = CsMat::new((sites, 1), rows, vec![0; sites], vec![1.0; sites]);
///     let dt = sampling.step() / sampling.substeps() as f64;
///     StateSpace::linear(sampling, ones, move |at| {
///         let sd = at.read(Scalar("sd"))?;
///         let rho = (-dt / at.read(Scalar("decay"))?).exp();
///         let matrix = CsMat::new((1, 1), vec![0, 1], vec![0], vec![rho]);
///         let noise = sd * (1.0 - rho * rho).sqrt();
///         Ok(Transition::new(matrix, vec![sd], vec![noise]))
///     })
/// }
/// ```
pub struct StateSpace {
    /// Where each entry of the state lies, which orders its factorisation.
    pub(crate) points: Vec<Point>,
    /// Joins the entries that one site may read together.
    pub(crate) graph: Arc<Pattern>,
    pub(crate) projector: Projector,
    /// For each step, the set of matrices that leads into it. Empty if there is
    /// only one.
    pub(crate) epochs: Vec<usize>,
    pub(crate) matrices: Box<dyn Matrices>,
}

/// One substep of a chain: x ← R x + independent noise.
pub struct Transition {
    matrix: CsMat<Dual>,
    /// The standard deviations of the first state and of the noise.
    sds: [Vec<Dual>; 2],
}

impl Transition {
    /// From R, and the standard deviation of each entry of the first state and
    /// of the noise. All of those must be above zero, and R must have the same
    /// pattern at any parameters.
    pub fn new(matrix: CsMat<Dual>, start_sd: Vec<Dual>, noise_sd: Vec<Dual>) -> Self {
        Self {
            matrix,
            sds: [start_sd, noise_sd],
        }
    }
}

impl StateSpace {
    /// From the projector A, with a row for each site, and the transition at
    /// any parameters.
    pub fn linear(
        sampling: &Sampling,
        projector: CsMat<f64>,
        transition: impl Fn(&Parameters<Dual>) -> Result<Transition> + Send + Sync + 'static,
    ) -> Result<Self> {
        let (sites, size) = projector.shape();
        require!(
            sites == sampling.sites().len(),
            "a projector has {sites} rows, and needs one for each of {} sites",
            sampling.sites().len()
        );
        let projector = Projector::from(projector);
        let mut points = vec![[0.0; 2]; size];
        let mut links = vec![Vec::new(); size];
        for (row, site) in sampling.sites().iter().enumerate() {
            let probe = projector.probe(row);
            for (state, _) in probe.terms() {
                points[state] = site.point;
                links[state].extend(probe.terms().map(|(other, _)| other as u32));
            }
        }
        let linear = Linear {
            transition,
            size,
            substeps: sampling.substeps,
        };
        let matrices = Box::new(Forward(move |at: &Parameters<Dual>| linear.dual(at)));
        Ok(Self {
            points,
            graph: Pattern::from_rows(links),
            projector,
            epochs: Vec::new(),
            matrices,
        })
    }
}

/// The chain with J = K = M = I.
struct Linear<F> {
    transition: F,
    size: usize,
    substeps: usize,
}

impl<F: Fn(&Parameters<Dual>) -> Result<Transition>> Linear<F> {
    fn dual(&self, at: &Parameters<Dual>) -> Result<Chain<Dual>> {
        let Transition { matrix, sds } = (self.transition)(at)?;
        let size = self.size;
        require!(
            matrix.shape() == (size, size) && sds.iter().all(|sds| sds.len() == size),
            "a transition must be for {size} states, which is the number of \
             its projector's columns"
        );
        // The factorisations need J and R to have one symmetric pattern.
        let mut rows: Vec<Vec<u32>> = (0..size as u32).map(|i| vec![i]).collect();
        for (_, (i, j)) in &matrix {
            rows[i].push(j as u32);
            rows[j].push(i as u32);
        }
        let zeros = Sparse::<Dual>::zeros(&Pattern::from_rows(rows));
        Ok(Chain {
            ahead: zeros.map(|i, j, _| f64::from(i == j).into()),
            behind: zeros.map(|i, j, zero| matrix.get(i, j).copied().unwrap_or(zero)),
            operator: Sparse::diagonal(vec![1.0.into(); size]),
            mass: vec![1.0; size].into(),
            scales: sds,
            blocks: vec![Block {
                rows: 0..size,
                orders: [0, 0],
            }],
            substeps: self.substeps,
        })
    }
}

/// Matrices that are given in dual numbers.
pub(super) struct Forward<F>(pub F);

impl<F: Fn(&Parameters<Dual>) -> Result<Chain<Dual>> + Send + Sync> Matrices for Forward<F> {
    fn chain(&self, at: &Parameters, _: usize) -> Result<Chain> {
        Ok((self.0)(&at.constant())?.map(|x| x.value))
    }

    fn tangent(&self, at: &Parameters<Dual>, _: usize) -> Result<Chain> {
        Ok((self.0)(at)?.map(|x| x.slope))
    }

    /// One forward pass for each number, since there are few.
    fn pull_back(&self, at: &Parameters, epoch: usize, gradient: [&[f64]; 5]) -> Result<Vec<f64>> {
        let slope = |direction: usize| {
            let tangent = self.tangent(
                &at.map(|k, x| Dual::new(x, f64::from(k == direction))),
                epoch,
            )?;
            Ok(tangent
                .parts()
                .into_iter()
                .zip(gradient)
                .map(|(a, b)| crate::linalg::dot(a, b))
                .sum())
        };
        (0..at.components().count()).map(slope).collect()
    }
}
