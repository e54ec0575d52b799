//! Which frames each target is kriged from.
//!
//! A forecast takes the last few. A step among the data takes its own frame,
//! and the nearest on each side.

use std::cell::LazyCell;
use std::sync::Arc;

use faer::prelude::*;
use rayon::prelude::*;

use super::covariances::Covariances;
use super::local::Local;
use super::window::Window;
use crate::data::grid::Stack;
use crate::data::{Schedule, Series};
use crate::error::Result;
use crate::latent::Sum;
use crate::likelihood::Weights;
use crate::linalg::Linearised;
use crate::mesh::Point;
use crate::parameter::Parameters;
use crate::solver::totals::{Total, Totals};
use crate::solver::{Filter, Forecasts, Posterior, Workspace};

/// Steps that are kriged from the same frames.
pub struct Group {
    pub frames: Vec<usize>,
    /// The step whose coordinates and flow they are taken in.
    pub origin: usize,
    pub steps: Vec<usize>,
}

impl Group {
    /// For a forecast of some steps from the data up to `last`.
    fn forecast(stack: &Stack, last: usize, lags: usize, steps: Vec<usize>) -> Self {
        let first = stack.run(last).start;
        let origin = (first..=last)
            .rfind(|&step| stack.has_frame(step))
            .unwrap_or(first);
        let recent = (origin + 1).saturating_sub(lags).max(first)..=origin;
        Self {
            frames: recent.filter(|&step| stack.has_frame(step)).collect(),
            origin,
            steps,
        }
    }

    /// For one step, from all the data.
    fn around(stack: &Stack, step: usize, lags: usize) -> Self {
        let run = stack.run(step);
        let has_frame = |&step: &usize| stack.has_frame(step);
        let own = Some(step).filter(has_frame);
        let before = (run.start..step).rfind(has_frame);
        let after = (step + 1..run.end).find(has_frame);
        match own.or(before).or(after) {
            Some(origin) if own.or(after).is_some() => Self {
                frames: [before, own, after].into_iter().flatten().collect(),
                origin,
                steps: vec![step],
            },
            _ => Self::forecast(stack, step, lags, vec![step]),
        }
    }

    /// Those of a series' targets, in order.
    pub fn of_targets(series: &Series, stack: &Stack, lags: usize) -> Vec<Self> {
        let mut groups: Vec<Self> = Vec::new();
        for step in (0..series.steps()).filter(|&step| !series.targets.at(step).is_empty()) {
            let group = Self::around(stack, step, lags);
            match groups.last_mut() {
                Some(last) if last.frames == group.frames && last.origin == group.origin => {
                    last.steps.push(step)
                }
                _ => groups.push(group),
            }
        }
        groups
    }

    /// The number of lags among its frames and its steps.
    fn span(&self) -> usize {
        let all = || self.frames.iter().chain(&self.steps);
        all()
            .max()
            .zip(all().min())
            .map_or(1, |(last, first)| last - first + 1)
    }
}

/// One step's means for each column, and its variances.
type Kriged = (Vec<Vec<f64>>, Vec<f64>);

pub struct GridKriging {
    sum: Sum,
    series: Arc<Series>,
    stack: Arc<Stack>,
    lags: usize,
    most_iterations: usize,
    groups: Vec<Group>,
    conditioned: Option<Conditioned>,
}

struct Conditioned {
    at: Parameters,
    noise: Linearised<Vec<f64>>,
    of_rows: Covariances,
    /// If the targets read one term alone, their covariance with the rows.
    of_term: Option<Covariances>,
}

impl GridKriging {
    pub fn new(sum: Sum, series: Arc<Series>, lags: usize, most_iterations: usize) -> Self {
        let stack = series.stack.clone().expect("the series is on a grid");
        Self {
            groups: Group::of_targets(&series, &stack, lags),
            sum,
            series,
            stack,
            lags,
            most_iterations,
            conditioned: None,
        }
    }

    fn conditioned(&self) -> &Conditioned {
        self.conditioned
            .as_ref()
            .expect("the parameters come first")
    }

    fn covariances(
        &self,
        at: &Parameters,
        noise: &Linearised<Vec<f64>>,
        groups: &[Group],
        term: Option<u8>,
    ) -> Result<Covariances> {
        let lags = groups.iter().map(Group::span).max().unwrap_or(1);
        let kernel = self
            .sum
            .kernel(&Linearised::constant(at.clone()), lags)?
            .with_noise(noise);
        Ok(Covariances::new(
            kernel,
            lags,
            self.stack.grid.lattice,
            term,
        ))
    }

    /// Each of a group's steps, at the sites that a schedule lists.
    fn krige(
        &self,
        group: &Group,
        of_rows: &Covariances,
        schedule: &Schedule,
        x: MatRef<'_, f64>,
        with_variances: bool,
    ) -> Result<Vec<Kriged>> {
        let of_targets = self.conditioned().of_term.as_ref().unwrap_or(of_rows);
        let window = Window::new(of_rows, &self.stack, &group.frames, group.origin);
        let mut solved = Vec::new();
        if x.ncols() > 0 {
            let factor = window.factor();
            let solve = |j: usize| window.solve(&factor, |row| x[(row, j)], self.most_iterations);
            solved = (0..x.ncols())
                .into_par_iter()
                .map(solve)
                .collect::<Result<_>>()?;
        }
        let sites = &self.series.sites;
        let one = |(&step, departures): (&usize, &Vec<Point>)| {
            let mean = |solved| window.means(of_targets, solved, step, departures);
            let mut means = Vec::from_iter(solved.iter().map(mean));
            let local = LazyCell::new(|| Local::new(&window, of_targets, step));
            let mut variances = match with_variances {
                true => local.variances(departures),
                false => Vec::new(),
            };
            if let Some(shore) = &self.stack.shore {
                let node = |&site: &u32| {
                    shore.node(self.stack.grid.lattice.position(sites[site as usize].point))
                };
                let nodes = schedule.sites[schedule.at(step)].iter().map(node);
                for (k, own) in local.beside(shore, nodes, departures) {
                    for (means, solved) in means.iter_mut().zip(&solved) {
                        means[k] = own.mean(&solved.frames);
                    }
                    if with_variances {
                        variances[k] = own.regression.variance;
                    }
                }
            }
            (means, variances)
        };
        let departures = self
            .stack
            .departures(sites, schedule, &group.steps, group.origin);
        Ok(group.steps.par_iter().zip(&departures).map(one).collect())
    }

    fn at_targets(&self, x: MatRef<'_, f64>, with_variances: bool) -> Result<Vec<Kriged>> {
        let krige = |group| {
            self.krige(
                group,
                &self.conditioned().of_rows,
                &self.series.targets,
                x,
                with_variances,
            )
        };
        let groups: Vec<_> = self.groups.par_iter().map(krige).collect::<Result<_>>()?;
        Ok(groups.into_iter().flatten().collect())
    }
}

impl Workspace for GridKriging {}

impl Posterior for GridKriging {
    fn condition(&mut self, at: &Parameters, weights: &Weights) -> Result<()> {
        let first = self.series.targets.sites.first();
        let term = first.and_then(|&site| self.series.sites[site as usize].term);
        let of = |term| self.covariances(at, &weights.shared, &self.groups, term);
        self.conditioned = Some(Conditioned {
            of_rows: of(None)?,
            of_term: term.map(|term| of(Some(term))).transpose()?,
            at: at.clone(),
            noise: weights.shared.clone(),
        });
        Ok(())
    }

    fn means(&self, x: MatRef<'_, f64>) -> Result<Mat<f64>> {
        let steps = self.at_targets(x, false)?;
        let mut means = Mat::zeros(self.series.targets.count(), x.ncols());
        for j in 0..x.ncols() {
            let found = steps.iter().flat_map(|(means, _)| &means[j]);
            means
                .col_as_slice_mut(j)
                .iter_mut()
                .zip(found)
                .for_each(|(to, from)| *to = *from);
        }
        Ok(means)
    }

    fn variances(&mut self) -> Result<Vec<f64>> {
        let steps = self.at_targets(Mat::new().as_ref(), true)?;
        Ok(steps
            .into_iter()
            .flat_map(|(_, variances)| variances)
            .collect())
    }
}

impl Totals for GridKriging {
    fn variances_of(&self, totals: &[Total]) -> Result<Vec<f64>> {
        let Series { sites, targets, .. } = &*self.series;
        let of_group = |group: &Group| {
            let window = Window::new(
                &self.conditioned().of_rows,
                &self.stack,
                &group.frames,
                group.origin,
            );
            let factor = window.factor();
            let departures = self
                .stack
                .departures(sites, targets, &group.steps, group.origin);
            let variance = |(number, total): (usize, &Total)| {
                let k = group
                    .steps
                    .iter()
                    .position(|&step| targets.at(step).contains(&total[0].0))?;
                let first = targets.at(group.steps[k]).start;
                let terms = Vec::from_iter(
                    total
                        .iter()
                        .map(|&(target, weight)| (departures[k][target - first], weight)),
                );
                let found =
                    window.total_variance(&factor, group.steps[k], &terms, self.most_iterations);
                Some(found.map(|variance| (number, variance)))
            };
            totals
                .par_iter()
                .enumerate()
                .filter_map(variance)
                .collect::<Result<Vec<_>>>()
        };
        let found: Vec<_> = self
            .groups
            .par_iter()
            .map(of_group)
            .collect::<Result<_>>()?;
        let mut variances = vec![0.0; totals.len()];
        found
            .concat()
            .into_iter()
            .for_each(|(number, own)| variances[number] = own);
        Ok(variances)
    }
}

impl Filter for GridKriging {
    fn forecasts(
        &self,
        x: MatRef<'_, f64>,
        is_origin: &dyn Fn(usize) -> bool,
        horizons: &[usize],
    ) -> Result<Vec<Forecasts>> {
        let stack = &self.stack;
        let group = |last: usize| {
            let steps = horizons.iter().map(|horizon| last + horizon);
            let steps = steps.filter(|&step| step < stack.run(last).end && stack.has_frame(step));
            (
                last,
                Group::forecast(stack, last, self.lags, steps.collect()),
            )
        };
        let (lasts, groups): (Vec<usize>, Vec<Group>) = (0..self.series.steps())
            .filter(|&step| is_origin(step))
            .map(group)
            .filter(|(_, group)| !group.steps.is_empty())
            .unzip();
        let Conditioned { at, noise, .. } = self.conditioned();
        let covariances = self.covariances(at, noise, &groups, None)?;
        let krige = |group| self.krige(group, &covariances, &self.series.rows, x, true);
        let found: Vec<_> = groups
            .par_iter()
            .with_max_len(1)
            .map(krige)
            .collect::<Result<_>>()?;

        let mut all: Vec<Forecasts> = horizons.iter().map(|_| Forecasts::default()).collect();
        for ((last, group), steps) in lasts.into_iter().zip(&groups).zip(found) {
            for (&step, (means, variances)) in group.steps.iter().zip(steps) {
                let own = &mut all[horizons
                    .iter()
                    .take_while(|&&horizon| last + horizon != step)
                    .count()];
                own.rows.extend(self.series.rows.at(step));
                own.means.extend(
                    (0..variances.len())
                        .flat_map(|row| means.iter().map(move |column| column[row])),
                );
                own.variances.extend(variances);
            }
        }
        Ok(all)
    }
}
