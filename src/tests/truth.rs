//! What every solver must find, by dense algebra and finite differences.

use std::collections::HashMap;

use rand::RngExt;
use rand_chacha::ChaCha8Rng;

use super::*;
use crate::latent::chain::{Shock, Stepper};
use crate::solver::each::{Apart, Dense, KernelCovariance, KernelCross, Window};
use crate::solver::{Accuracy, Marginal, Posterior, condition_fully};

/// The covariance of the rows and then the targets, without the errors, from
/// `between(later, earlier)`.
pub fn joint(series: &Series, between: impl Fn((usize, usize), (usize, usize)) -> f64) -> Mat<f64> {
    let all: Vec<_> = series
        .rows
        .entries()
        .chain(series.targets.entries())
        .collect();
    let together = |a: usize, b: usize| {
        series
            .runs
            .iter()
            .any(|run| run.contains(&a) && run.contains(&b))
    };
    Mat::from_fn(all.len(), all.len(), |i, j| {
        if together(all[i].0, all[j].0) {
            between(all[i].max(all[j]), all[i].min(all[j]))
        } else {
            0.0
        }
    })
}

/// The same for a sum, as the sum of its terms' own. Station noise has its
/// closed form.
pub fn covariance(sum: &Sum, series: &Arc<Series>, at: &Parameters) -> Mat<f64> {
    let size = series.rows.count() + series.targets.count();
    sum.terms
        .iter()
        .fold(Mat::zeros(size, size), |total, term| {
            total + of_term(sum, term, series, at)
        })
}

pub fn of_term(sum: &Sum, term: &Term, series: &Arc<Series>, at: &Parameters) -> Mat<f64> {
    let alone = sum.only(|other| other.name == term.name);
    if term.get::<StationNoise>().is_some() {
        return joint(series, |later, earlier| {
            let [a, b] = [later, earlier].map(|(_, site)| series.sites[site].station);
            let own = number(at, "station_sd").powi(2)
                * number(at, "station_correlation").powi((later.0 - earlier.0) as i32);
            own * f64::from(a.is_some() && a == b)
        });
    } else if alone.substeps().is_some() {
        return by_recursion(&alone, series, at);
    }
    let kernel = alone
        .kernel(&Linearised::constant(at.clone()), series.longest_run())
        .unwrap();
    joint(series, |a, b| {
        kernel.between(&(a.0, series.sites[a.1]), &(b.0, series.sites[b.1]))
    })
}

/// The covariance of one field's chain by dense recursion.
fn by_recursion(field: &Sum, series: &Arc<Series>, at: &Parameters) -> Mat<f64> {
    let mut system = system(field, series, at);
    system
        .set(&system.at.clone(), &system.weights.clone())
        .unwrap();
    let n = system.size();
    let diagonal = |values: &[f64]| Mat::from_fn(n, n, |i, j| if i == j { values[i] } else { 0.0 });
    // For each epoch: the first state's covariance, a whole step's transition,
    // and the covariance that it adds.
    let dense = |stepper: &Stepper| {
        let chain = &stepper.chain;
        let [start, noise] = [Shock::Start, Shock::Noise].map(|shock| {
            let scale = diagonal(chain.scale(shock));
            let mass = diagonal(&chain.mass);
            (0..chain.order(shock)).fold(&scale * &mass, |product, _| {
                product * inverse(&to_dense(&chain.operator)) * &mass
            }) * scale
        });
        let solve = inverse(&to_dense(&chain.ahead));
        let advance = &solve * to_dense(&chain.behind);
        let added = &solve * noise * solve.transpose();
        let substep = |[whole, sum]: [Mat<f64>; 2], _| {
            [
                &advance * whole,
                &advance * sum * advance.transpose() + &added,
            ]
        };
        (
            start,
            (0..chain.substeps).fold([Mat::identity(n, n), Mat::zeros(n, n)], substep),
        )
    };
    let epochs: Vec<_> = system.steppers.iter().map(dense).collect();
    let projector = Mat::from_fn(series.sites.len(), n, |site, node| {
        system
            .dynamics
            .projector
            .probe(site)
            .read(|i| f64::from(i == node))
    });
    // Cov(the state now, the sites at each step of the run so far).
    let mut blocks = HashMap::new();
    let mut crosses = Vec::<Mat<f64>>::new();
    let mut own = Mat::new();
    for (step, state) in system
        .timeline
        .states
        .iter()
        .filter_map(|state| Some((state.step?, state)))
    {
        let (start, [advance, added]) = &epochs[state.epoch];
        (own, crosses) = match state.shock {
            Shock::Start => (start.clone(), Vec::new()),
            Shock::Noise => (
                advance * own * advance.transpose() + added,
                crosses.iter().map(|cross| advance * cross).collect(),
            ),
        };
        crosses.push(&own * projector.transpose());
        blocks.extend(
            crosses
                .iter()
                .rev()
                .enumerate()
                .map(|(lag, cross)| ((step, step - lag), &projector * cross)),
        );
    }
    joint(series, |later, earlier| {
        blocks[&(later.0, earlier.0)][(later.1, earlier.1)]
    })
}

/// The covariance of the rows with their errors, from that of the rows and the
/// targets.
pub fn observed(series: &Series, at: &Parameters, joint: &Mat<f64>) -> Mat<f64> {
    let rows = series.rows.count();
    let error = |row: usize| {
        at.get("noise_sd").unwrap()[usize::from(series.site(row).variable)].powi(2)
            + series.variance(row)
    };
    joint.get(..rows, ..rows) + Mat::from_fn(rows, rows, |i, j| if i == j { error(i) } else { 0.0 })
}

/// Two random directions, which move every parameter but the entries of a
/// correlation matrix.
pub fn random_tangents(random: &mut ChaCha8Rng, at: Parameters) -> Linearised<Parameters> {
    let held = at
        .clone()
        .only(|name| ["correlation", "regional_correlation"].contains(&name))
        .map(|_, _| 0.0);
    let mut direction = || {
        let slopes: Vec<f64> = at
            .components()
            .map(|x| x * random.random_range(-1.0..1.0))
            .collect();
        at.map(|k, _| slopes[k]).overridden(&held)
    };
    Linearised {
        tangents: vec![direction(), direction()],
        value: at,
    }
}

/// The derivative of f along each tangent, by central differences.
pub fn differences<T>(at: &Linearised<Parameters>, f: impl Fn(&Parameters) -> T) -> Vec<T>
where
    T: std::ops::Sub<Output = T> + std::ops::Div<f64, Output = T>,
{
    let moved = |tangent: &Parameters, by: f64| {
        f(&at.value.along(tangent).map(|_, x| x.value + by * x.slope))
    };
    at.tangents
        .iter()
        .map(|tangent| (moved(tangent, 1e-5) - moved(tangent, -1e-5)) / 2e-5)
        .collect()
}

pub struct Truth {
    pub at: Linearised<Parameters>,
    pub weights: Weights,
    pub data: Mat<f64>,
    pub log_det: f64,
    /// C⁻¹, and ∂C along each tangent.
    precision: Mat<f64>,
    slopes: Vec<Mat<f64>>,
    means: Mat<f64>,
    variances: Vec<f64>,
}

impl Truth {
    pub fn new(random: &mut ChaCha8Rng, sum: &Sum, series: &Arc<Series>, at: Parameters) -> Self {
        Self::of(random, sum, series, at, |at| covariance(sum, series, at))
    }

    /// From the covariance of the rows and then the targets.
    pub fn of(
        random: &mut ChaCha8Rng,
        sum: &Sum,
        series: &Arc<Series>,
        at: Parameters,
        joint: impl Fn(&Parameters) -> Mat<f64>,
    ) -> Self {
        let rows = series.rows.count();
        let data = Mat::from_fn(rows, 2, |_, _| random.random_range(-0.4..0.4));
        let at = random_tangents(random, at);
        let all = joint(&at.value);
        let own = observed(series, &at.value, &all);
        let precision = inverse(&own);
        let cross = all.get(rows.., ..rows);
        let left = all.get(rows.., rows..) - cross * &precision * cross.transpose();
        Self {
            weights: weights(sum, &at, series),
            log_det: log_det(&own),
            slopes: differences(&at, |at| observed(series, at, &joint(at))),
            means: cross * &precision * &data,
            variances: left.diagonal().column_vector().iter().copied().collect(),
            at,
            data,
            precision,
        }
    }

    /// That of a stationary covariance, once the dense solver and a window of
    /// `span` steps have been checked against it.
    pub fn checking(
        random: &mut ChaCha8Rng,
        sum: &Sum,
        series: &Arc<Series>,
        at: Parameters,
        span: usize,
    ) -> Self {
        let truth = Self::new(random, sum, series, at);
        truth.check("dense", &mut Dense::new(sum.clone(), series.clone()));
        let covariance = KernelCovariance::new(sum.clone(), series, &series.slots());
        truth.check(
            "window",
            &mut Window::new(covariance, series.clone(), series.slots(), span, 1000),
        );
        let covariance = KernelCovariance::new(sum.clone(), series, &series.row_slots());
        let window = Window::new(covariance, series.clone(), series.row_slots(), span, 1000);
        let cross = KernelCross::new(sum.clone(), series.clone());
        truth.check_kriging("apart", &mut Apart::new(window, cross), 1e-7);
        truth
    }

    /// ½ tr(αᵀ ∂C α) − ½ tr(C⁻¹ ∂C), where α = C⁻¹R.
    pub fn gradient(&self, residuals: MatRef<'_, f64>) -> Vec<f64> {
        let alpha = &self.precision * residuals;
        let excess = &alpha * alpha.transpose() - &self.precision;
        self.slopes
            .iter()
            .map(|slope| 0.5 * (&excess * slope).diagonal().column_vector().sum())
            .collect()
    }

    /// Fisher's information in each direction, ½ tr((C⁻¹ ∂C)²).
    pub fn fisher(&self) -> Vec<f64> {
        let square =
            |product: Mat<f64>| 0.5 * (&product * &product).diagonal().column_vector().sum();
        self.slopes
            .iter()
            .map(|slope| square(&self.precision * slope))
            .collect()
    }

    /// ½ Wᵀ C⁻¹ W for the first column r, where W has the columns ∂C C⁻¹ r.
    pub fn average_information(&self) -> Mat<f64> {
        let products: Vec<_> = self
            .slopes
            .iter()
            .map(|slope| slope * &self.precision * self.data.col(0))
            .collect();
        let w = Mat::from_fn(self.data.nrows(), products.len(), |i, k| products[k][i]);
        Scale(0.5) * w.transpose() * &self.precision * &w
    }

    /// Checks C⁻¹x at full accuracy, and returns log det C.
    pub fn check_solve(&self, name: &str, solver: &mut dyn Marginal) -> f64 {
        loop {
            let (log_det, solution) = solver
                .evaluate(&self.at, &self.weights, self.data.as_ref())
                .unwrap();
            if !solver.refine(Accuracy::Full) {
                assert_close(
                    &format!("{name}: solve"),
                    entries(&solution),
                    entries(&(&self.precision * &self.data)),
                    1e-7,
                );
                return log_det;
            }
        }
    }

    pub fn check_likelihood(&self, name: &str, solver: &mut dyn Marginal) {
        assert_close(
            &format!("{name}: log det"),
            [self.check_solve(name, solver)],
            [self.log_det],
            1e-8,
        );
        let found = solver.gradient(self.data.as_ref()).unwrap();
        assert_close(
            &format!("{name}: gradient"),
            found,
            self.gradient(self.data.as_ref()),
            1e-5,
        );
    }

    pub fn check_kriging(&self, name: &str, solver: &mut dyn Posterior, variance_tolerance: f64) {
        condition_fully(solver, &self.at.value, &self.weights).unwrap();
        assert_close(
            &format!("{name}: means"),
            entries(&solver.means(self.data.as_ref()).unwrap()),
            entries(&self.means),
            1e-6,
        );
        assert_close(
            &format!("{name}: variances"),
            solver.variances().unwrap(),
            self.variances.clone(),
            variance_tolerance,
        );
    }

    pub fn check(&self, name: &str, solver: &mut (impl Marginal + Posterior)) {
        self.check_likelihood(name, solver);
        self.check_kriging(name, solver, 1e-7);
    }
}
