//! Kriging at many places apart from a fixed network, as on a map.
//!
//! The window holds the rows alone and gives C⁻¹. A target enters only through
//! c, its covariance with the rows, so the cost is linear in the targets.

use std::sync::Arc;

use faer::prelude::*;
use rayon::prelude::*;

use super::Window;
use crate::data::{Schedule, Series, Site, Slots};
use crate::error::Result;
use crate::latent::Sum;
use crate::latent::chain::Readout;
use crate::latent::kernel::Kernel;
use crate::likelihood::Weights;
use crate::linalg::{Linearised, Panel, dense, dot};
use crate::parameter::Parameters;
use crate::solver::{Accuracy, Diagnostics, Posterior, System, Workspace};

/// The covariance of a series' targets with its rows.
pub trait CrossCovariance: Send + Sync {
    fn set(&mut self, at: &Linearised<Parameters>, weights: &Weights) -> Result<()>;

    /// The targets, in lots that can be worked on apart.
    fn lots(&self) -> Vec<Vec<usize>>;

    /// Hands over each target of a lot, with Cov(rows, target) and its variance.
    fn each(&self, lot: &[usize], take: &mut dyn FnMut(usize, Vec<f64>, f64));

    /// Cov(targets, rows) x.
    fn product(&self, x: MatRef<'_, f64>) -> Mat<f64>;
}

/// A chain that does not change in time. Once it has forgotten its start, one sweep gives
/// a site's covariances at every later step too.
pub struct ChainCross {
    system: System,
    /// Every slot at every step, and the cell of that table that each row is.
    table: Schedule,
    cells: Vec<usize>,
    /// The step and the site of each target.
    targets: Vec<(usize, usize)>,
}

impl ChainCross {
    /// The start is forgotten when it gives this share of a target's variance. A kriging
    /// variance is then off by about as much.
    pub const FORGOTTEN: f64 = 1e-10;

    pub fn new(system: System, slots: &Slots) -> Self {
        let series = &system.series;
        let steps = series.steps();
        let table = (0..steps).flat_map(|step| slots.sites.iter().map(move |&site| (step, site)));
        let cell =
            |((step, _), &slot): ((usize, usize), &u32)| step * slots.sites.len() + slot as usize;
        Self {
            table: Schedule::new(steps, table),
            cells: series.rows.entries().zip(&slots.rows).map(cell).collect(),
            targets: series.targets.entries().collect(),
            system,
        }
    }
}

impl CrossCovariance for ChainCross {
    fn set(&mut self, at: &Linearised<Parameters>, weights: &Weights) -> Result<()> {
        self.system.set(at, weights)
    }

    /// The targets at a panel of sites, by site and then by step.
    fn lots(&self) -> Vec<Vec<usize>> {
        let mut order = Vec::from_iter(0..self.targets.len());
        order.sort_by_key(|&target| self.targets[target].1);
        let sites = Vec::from_iter(order.chunk_by(|&a, &b| self.targets[a].1 == self.targets[b].1));
        Panel::split(sites.len())
            .into_iter()
            .map(|lot| sites[lot].concat())
            .collect()
    }

    fn each(&self, lot: &[usize], take: &mut dyn FnMut(usize, Vec<f64>, f64)) {
        let rows = &self.system.series.rows;
        let width = self.table.at(0).len();
        let step = |target: usize| self.targets[target].0;
        let mut waiting =
            Vec::from_iter(lot.chunk_by(|&a, &b| self.targets[a].1 == self.targets[b].1));
        while !waiting.is_empty() {
            // A lane for the next target at each site.
            waiting.sort_by_key(|at_site| step(at_site[0]));
            let next = waiting.iter().map(|at_site| self.targets[at_site[0]]);
            let next = Schedule::new(
                self.table.steps(),
                next.map(|(step, site)| (step, site as u32)),
            );
            let [from, to] = [&next, &self.table].map(|schedule| Readout {
                schedule,
                ..self.system.rows()
            });
            let (cross, variances) = self.system.sweeps().covariances(from, to);
            for (lane, (at_site, [variance, remnant])) in
                waiting.iter_mut().zip(variances).enumerate()
            {
                let first = step(at_site[0]);
                let run = self.system.series.run_of(first);
                let end = if remnant <= Self::FORGOTTEN * variance {
                    run.end
                } else {
                    first + 1
                };
                let (served, rest) =
                    at_site.split_at(at_site.partition_point(|&target| step(target) < end));
                *at_site = rest;
                for &target in served {
                    // Cov(y_s, x_(t+k)) = Cov(y_(s−k), x_t).
                    let later = step(target) - first;
                    let mut column = vec![0.0; self.cells.len()];
                    for row in rows.during(run.start + later..run.end) {
                        column[row] = cross[(self.cells[row] - later * width, lane)];
                    }
                    take(target, column, variance);
                }
            }
            waiting.retain(|at_site| !at_site.is_empty());
        }
    }

    fn product(&self, x: MatRef<'_, f64>) -> Mat<f64> {
        let system = &self.system;
        system
            .sweeps()
            .covariance_product(system.rows(), x, system.targets())
    }
}

/// A stationary covariance, evaluated pair by pair.
pub struct KernelCross {
    sum: Sum,
    series: Arc<Series>,
    /// The step and the site of each row, and of each target.
    rows: Vec<(usize, Site)>,
    targets: Vec<(usize, Site)>,
    kernel: Kernel,
}

impl KernelCross {
    pub fn new(sum: Sum, series: Arc<Series>) -> Self {
        Self {
            sum,
            rows: series.located(&series.rows),
            targets: series.located(&series.targets),
            series,
            kernel: Kernel::default(),
        }
    }
}

impl CrossCovariance for KernelCross {
    fn set(&mut self, at: &Linearised<Parameters>, weights: &Weights) -> Result<()> {
        let kernel = self.sum.kernel(at, self.series.longest_run())?;
        self.kernel = kernel.with_noise(&weights.shared);
        Ok(())
    }

    fn lots(&self) -> Vec<Vec<usize>> {
        Panel::split(self.targets.len())
            .into_iter()
            .map(Vec::from_iter)
            .collect()
    }

    fn each(&self, lot: &[usize], take: &mut dyn FnMut(usize, Vec<f64>, f64)) {
        let rows = &self.series.rows;
        for &k in lot {
            let target = &self.targets[k];
            let mut column = vec![0.0; self.rows.len()];
            // Runs are independent.
            let run = self.series.run_of(target.0);
            for row in rows.during(run.clone()) {
                column[row] = self.kernel.between(&self.rows[row], target);
            }
            take(k, column, self.kernel.between(target, target));
        }
    }

    fn product(&self, x: MatRef<'_, f64>) -> Mat<f64> {
        let of_lot = |lot: Vec<usize>| {
            let mut cross = Mat::zeros(self.rows.len(), lot.len());
            self.each(&lot, &mut |k, column, _| {
                cross.col_as_slice_mut(k - lot[0]).copy_from_slice(&column)
            });
            dense::product(cross.transpose(), x)
        };
        dense::stack(
            &self.lots().into_par_iter().map(of_lot).collect::<Vec<_>>(),
            x.ncols(),
        )
    }
}

pub struct Apart {
    /// Its slots are those of the rows.
    window: Window,
    cross: Box<dyn CrossCovariance>,
}

impl Apart {
    pub fn new(window: Window, cross: impl CrossCovariance + 'static) -> Self {
        Self {
            window,
            cross: Box::new(cross),
        }
    }
}

impl Workspace for Apart {
    fn refine(&mut self, accuracy: Accuracy) -> bool {
        self.window.refine(accuracy)
    }

    fn diagnostics(&self) -> Diagnostics {
        self.window.diagnostics()
    }
}

impl Posterior for Apart {
    fn condition(&mut self, at: &Parameters, weights: &Weights) -> Result<()> {
        self.cross.set(&Linearised::constant(at.clone()), weights)?;
        self.window.condition(at, weights)
    }

    /// cᵀ C⁻¹ x.
    fn means(&self, x: MatRef<'_, f64>) -> Result<Mat<f64>> {
        Ok(self.cross.product(self.window.solve(x).as_ref()))
    }

    /// Var(target) − cᵀ C⁻¹ c.
    fn variances(&mut self) -> Result<Vec<f64>> {
        let of_panel = |panel: Vec<(usize, Vec<f64>, f64)>| {
            let rows = self.window.series.rows.count();
            let solved = self
                .window
                .solve(Mat::from_fn(rows, panel.len(), |row, k| panel[k].1[row]).as_ref());
            let each = panel.into_iter().enumerate();
            each.map(move |(k, (target, cross, variance))| {
                (target, variance - dot(&cross, solved.col_as_slice(k)))
            })
        };
        let of_lot = |lot: Vec<usize>| {
            let (mut panel, mut found) = (Vec::new(), Vec::new());
            self.cross.each(&lot, &mut |target, cross, variance| {
                panel.push((target, cross, variance));
                if panel.len() == Panel::LANES || found.len() + panel.len() == lot.len() {
                    found.extend(of_panel(std::mem::take(&mut panel)));
                }
            });
            found
        };
        let mut found: Vec<_> = self
            .cross
            .lots()
            .into_par_iter()
            .flat_map_iter(of_lot)
            .collect();
        found.sort_unstable_by_key(|own| own.0);
        Ok(found.into_iter().map(|own| own.1).collect())
    }
}
