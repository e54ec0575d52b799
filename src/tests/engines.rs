//! Every engine against dense algebra, on random models and random patterns of gaps.

use std::sync::Arc;

use rand::RngExt;
use rand::seq::IndexedRandom;
use rand_chacha::ChaCha8Rng;

use super::*;
use crate::covariance::{Continuum, Gneiting};
use crate::data::{Schedule, Series, Site, Stamp, Stretch};
use crate::engine::each::{
    ChainSource, Cholesky, Dense, Kalman, KernelSource, MatrixFree, Settings, Vecchia, Window,
};
use crate::engine::{Accuracy, Engine, Stationary};
use crate::gmrf::{Shock, Stepper};
use crate::linalg::{Linearised, stream};
use crate::model::settle;
use crate::spde::{Spde, Variation};
use crate::team::Team;

/// A few sites with gaps and repeats, in one to three runs, some with known error variances.
pub fn random_series(random: &mut ChaCha8Rng, steps: i64, stations: bool) -> Arc<Series> {
    let site = |k: u32| Site {
        point: [0; 2].map(|_| random.random_range(0.0..4.0)),
        station: (stations && k < 3).then_some(k),
        variable: 0,
    };
    let sites: Vec<Site> = (0..5).map(site).collect();
    let (presence, runs) = (*[1.0, 0.9, 0.5].choose(random).unwrap(), random.random_range(1..=3));
    let stretches: Vec<Stretch> = (0..runs)
        .map(|replicate| Stretch { replicate, steps: 0..[steps, 3, steps / 2][replicate as usize] })
        .collect();
    let (mut rows, mut targets) = (Vec::new(), Vec::new());
    for (stretch, step) in
        stretches.iter().flat_map(|stretch| stretch.steps.clone().map(move |step| (stretch, step)))
    {
        let stamp = |site| Stamp { replicate: stretch.replicate, step, site };
        rows.extend([0, 1, 1, 2, 3].into_iter().filter(|_| random.random_bool(presence)).map(stamp));
        targets.extend([2, 4].into_iter().filter(|_| step == 1 || random.random_bool(0.1)).map(stamp));
    }
    let variances: Vec<f64> = rows.iter().map(|_| random.random_range(-0.1_f64..0.1).max(0.0)).collect();
    Arc::new(
        Series::arrange(
            &sites,
            &stretches,
            &rows,
            random.random_bool(0.5).then_some(&variances),
            &targets,
            Team::ALONE,
        )
        .0,
    )
}

pub fn random_equation(random: &mut ChaCha8Rng, stations: bool) -> (Equation, Parameters) {
    let (alpha, alpha_s) =
        *[(0, 2.0), (1, 1.0), (1, 2.0), (2, 0.0), (2, 1.0), (0, 3.0)].choose(random).unwrap();
    let equation = Equation {
        step: 0.8,
        anisotropic: random.random(),
        station_noise: stations,
        ..equation(alpha, alpha_s)
    };
    let mut at = parameters(
        random.random_range(0.9..1.2),
        [0; 2].map(|_| random.random_range(-1.0..1.0)),
        random.random_range(0.7..1.2),
    );
    if equation.anisotropic {
        at.set("anisotropy", &[1.2, -0.3, -0.3, 0.7]);
    }
    (equation, if stations { at.with("station_sd", &[0.1]).with("station_correlation", &[0.4]) } else { at })
}

pub fn random_spde(random: &mut ChaCha8Rng, equation: Equation, variation: Variation) -> Spde {
    let discretisation = Discretisation {
        scheme: *[Scheme::ImplicitEuler, Scheme::CrankNicolson, Scheme::BlendedMass].choose(random).unwrap(),
        substeps: random.random_range(1..=2),
        stabilisation: *[Stabilisation::None, Stabilisation::Streamline, Stabilisation::Smooth]
            .choose(random)
            .unwrap(),
        boundary: *[Boundary::Neumann, Boundary::Inflow, Boundary::Sponge].choose(random).unwrap(),
        region: Bounds { low: [1.0; 2], high: [3.0; 2] },
        variation,
        ..on_grid(4.0, 4)
    };
    Spde::new(equation, &discretisation)
}

/// The covariance of the rows and then the targets, without the errors, from `between(later, earlier)`.
pub fn joint(series: &Series, between: impl Fn((usize, usize), (usize, usize)) -> f64) -> Mat<f64> {
    let all: Vec<_> = series.rows.entries().chain(series.targets.entries()).collect();
    let together = |a: usize, b: usize| series.runs.iter().any(|run| run.contains(&a) && run.contains(&b));
    Mat::from_fn(all.len(), all.len(), |i, j| {
        if together(all[i].0, all[j].0) { between(all[i].max(all[j]), all[i].min(all[j])) } else { 0.0 }
    })
}

/// The chain's covariance by dense recursion.
pub fn chain_covariance(spde: &Spde, series: &Arc<Series>, at: &Parameters) -> Mat<f64> {
    let mut system = spde.system(series.clone(), at).unwrap();
    system.set(&Linearised::constant(at.clone())).unwrap();
    let n = system.size();
    let diagonal = |values: &[f64]| Mat::from_fn(n, n, |i, j| if i == j { values[i] } else { 0.0 });
    // For each epoch: the first state's covariance, a whole step's transition, and the covariance that it adds.
    let dense = |stepper: &Stepper| {
        let chain = &stepper.chain;
        let [start, noise] = [Shock::Start, Shock::Noise].map(|shock| {
            let (scale, mass) = (diagonal(&chain.colour(shock).scale), diagonal(&chain.mass));
            (0..chain.colour(shock).order)
                .fold(&scale * &mass, |product, _| product * inverse(&to_dense(&chain.operator)) * &mass)
                * scale
        });
        let solve = inverse(&to_dense(&chain.ahead));
        let (advance, added) = (&solve * to_dense(&chain.behind), &solve * noise * solve.transpose());
        let substep = |[whole, sum]: [Mat<f64>; 2], _| {
            [&advance * whole, &advance * sum * advance.transpose() + &added]
        };
        (start, (0..chain.substeps).fold([Mat::identity(n, n), Mat::zeros(n, n)], substep))
    };
    let epochs: Vec<_> = system.steppers.iter().map(dense).collect();
    let projector = Mat::from_fn(series.sites.len(), n, |site, node| {
        system.network.probes[site].read(|i| f64::from(i == node))
    });
    // Cov(the state now, the sites at each step of the run so far).
    let (mut blocks, mut crosses, mut own) =
        (std::collections::HashMap::new(), Vec::<Mat<f64>>::new(), Mat::new());
    for (step, state) in system.timeline.states.iter().filter_map(|state| Some((state.step?, state))) {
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
            crosses.iter().rev().enumerate().map(|(lag, cross)| ((step, step - lag), &projector * cross)),
        );
    }
    joint(series, |later, earlier| blocks[&(later.0, earlier.0)][(later.1, earlier.1)])
}

/// What every engine must find.
pub struct Truth {
    pub at: Linearised<Parameters>,
    data: Mat<f64>,
    log_det: f64,
    weights: Mat<f64>,
    gradient: Vec<f64>,
    means: Mat<f64>,
    variances: Vec<f64>,
}

impl Truth {
    /// That of a stationary covariance, once the dense engine and a window of `span` steps have been checked against it.
    pub fn checking(
        random: &mut ChaCha8Rng,
        series: &Arc<Series>,
        family: &Arc<dyn Stationary>,
        at: Parameters,
        span: usize,
    ) -> Self {
        let truth = Self::new(random, series, at, |at| {
            let kernel = family.kernel(&Linearised::constant(at.clone()), series.longest_run());
            joint(series, |a, b| kernel.between(&(a.0, series.sites[a.1]), &(b.0, series.sites[b.1])))
        });
        truth.check("dense", Dense::new(family.clone(), series.clone()));
        let sites = series.slots().sites.iter().map(|&site| series.sites[site as usize]).collect();
        truth.check(
            "window",
            Window::new(KernelSource::new(family.clone(), sites), series.clone(), series.slots(), span, 1000),
        );
        truth
    }

    pub fn new(
        random: &mut ChaCha8Rng,
        series: &Series,
        at: Parameters,
        covariance: impl Fn(&Parameters) -> Mat<f64>,
    ) -> Self {
        let rows = series.rows.count();
        let observed = |at: &Parameters| {
            let errors = Mat::from_fn(rows, rows, |i, j| {
                if i == j {
                    at.of("noise_sd", series.site(i).variable.into()).powi(2) + series.variance(i)
                } else {
                    0.0
                }
            });
            covariance(at).get(..rows, ..rows) + errors
        };
        let (data, all, precision) = (
            Mat::from_fn(rows, 2, |_, _| random.random_range(-0.4..0.4)),
            covariance(&at),
            inverse(&observed(&at)),
        );
        // Two random directions move every parameter.
        let mut direction = || {
            let slopes: Vec<f64> = at.components().map(|x| x * random.random_range(-1.0..1.0)).collect();
            at.map(|k, _| slopes[k])
        };
        let tangents = vec![direction(), direction()];
        let loglik = |tangent: &Parameters, by: f64| {
            let covariance = observed(&at.along(tangent).map(|_, x| x.value + by * x.slope));
            -0.5 * (log_det(&covariance)
                + data.col(0).transpose() * covariance.partial_piv_lu().solve(data.col(0)))
        };
        let (cross, weights) = (all.get(rows.., ..rows), &precision * &data);
        let left = all.get(rows.., rows..) - cross * &precision * cross.transpose();
        Self {
            gradient: tangents
                .iter()
                .map(|tangent| (loglik(tangent, 1e-5) - loglik(tangent, -1e-5)) / 2e-5)
                .collect(),
            log_det: log_det(&observed(&at)),
            means: cross * &weights,
            variances: left.diagonal().column_vector().iter().copied().collect(),
            at: Linearised { value: at, tangents },
            data,
            weights,
        }
    }

    fn check_likelihood(&self, name: &str, engine: &mut dyn Engine) {
        assert_close(
            &format!("{name}: log det"),
            [settle(engine, &self.at, Accuracy::Full).unwrap()],
            [self.log_det],
            1e-8,
        );
        assert_close(
            &format!("{name}: solve"),
            entries(&engine.solve(self.data.as_ref()).unwrap()),
            entries(&self.weights),
            1e-7,
        );
        assert_close(
            &format!("{name}: gradient"),
            engine.gradient(self.data.get(.., ..1)).unwrap(),
            self.gradient.clone(),
            1e-5,
        );
    }

    pub fn check_kriging(&self, name: &str, engine: &mut dyn Engine, variance_tolerance: f64) {
        settle(engine, &self.at, Accuracy::Full).unwrap();
        assert_close(
            &format!("{name}: means"),
            entries(&engine.means(self.data.as_ref()).unwrap()),
            entries(&self.means),
            1e-6,
        );
        assert_close(
            &format!("{name}: variances"),
            engine.variances().unwrap(),
            self.variances.clone(),
            variance_tolerance,
        );
    }

    pub fn check(&self, name: &str, mut engine: impl Engine) {
        self.check_likelihood(name, &mut engine);
        self.check_kriging(name, &mut engine, 1e-7);
    }
}

#[test]
fn the_exact_engines_agree_with_dense_algebra() {
    let mut filtered = 0;
    for seed in 0..24 {
        let (mut random, stations) = (stream(seed, 0), seed % 3 == 0);
        let ((equation, at), series) = (
            random_equation(&mut random, stations),
            random_series(&mut random, [6, 70][seed as usize % 2], stations),
        );
        let spde = random_spde(&mut random, equation, Variation::default());
        let system = || spde.system(series.clone(), &at).unwrap();
        let truth = Truth::new(&mut random, &series, at.clone(), |at| chain_covariance(&spde, &series, at));
        truth.check(&format!("cholesky {seed}"), Cholesky::new(system()).unwrap());
        truth.check(&format!("kalman {seed}"), Kalman::new(system()));
        let mut window = Window::new(
            ChainSource::new(system(), series.slots().sites),
            series.clone(),
            series.slots(),
            4,
            1000,
        );
        truth.check_likelihood(&format!("window {seed}"), &mut window);
        truth.check_kriging(&format!("window {seed}"), &mut window, 1e-7);
        filtered += usize::from(window.span() < series.longest_run());
    }
    assert!(filtered >= 4, "too few cases reached the converged filter: {filtered}");
}

#[test]
fn the_engines_for_covariances_agree_with_dense_algebra() {
    for seed in 0..10 {
        let (mut random, stations, steps) = (stream(seed, 1), seed % 3 == 0, [6, 50][seed as usize % 2]);
        let ((equation, at), series) =
            (random_equation(&mut random, stations), random_series(&mut random, steps, stations));
        let Equation { step, drifts, anisotropic, station_noise, .. } = equation;
        let gneiting = Gneiting {
            cauchy: seed == 8,
            separable: false,
            step,
            drifts,
            anisotropic,
            station_noise,
            ..Gneiting::default()
        };
        let (family, at): (Arc<dyn Stationary>, _) = match seed % 4 {
            0 => (Arc::new(gneiting), random_gneiting(&mut random, at)),
            _ => (Arc::new(Continuum::new(equation)), at),
        };
        let truth = Truth::checking(&mut random, &series, &family, at, 4);
        if steps == 6 {
            // With every earlier row as a neighbour, Vecchia's approximation is exact.
            let rows = Series { targets: Schedule::new(series.steps(), []), ..Series::clone(&series) };
            truth.check_likelihood(
                &format!("vecchia {seed}"),
                &mut Vecchia::new(family.clone(), rows.into(), 30),
            );
            truth.check_kriging(&format!("vecchia {seed}"), &mut Vecchia::new(family, series, 30), 1e-7);
        }
    }
}

#[test]
fn the_matrix_free_engine_agrees_within_its_stated_errors() {
    let (mut scores, mut methods) = (Vec::new(), std::collections::HashSet::new());
    for seed in 0..16 {
        let (mut random, stations) = (stream(seed, 2), seed % 3 == 0);
        let ((equation, at), series) =
            (random_equation(&mut random, stations), random_series(&mut random, 8, stations));
        let spde = random_spde(&mut random, equation, Variation::default());
        let truth = Truth::new(&mut random, &series, at.clone(), |at| chain_covariance(&spde, &series, at));
        let settings = Settings {
            team: Team::ALONE,
            seed,
            loglik_se: Some(0.3),
            most_probes: 1024,
            max_iterations: 500,
            least_eigenvalue: (seed % 2 == 0).then_some(0.15),
            target_blocks: seed % 4 < 3,
        };
        let mut engine = MatrixFree::new(spde.system(series.clone(), &at).unwrap(), &at, settings).unwrap();
        let error = settle(&mut engine, &truth.at, Accuracy::Full).unwrap() - truth.log_det;
        scores.push(error / 2.0 / (engine.doubts().standard_error.unwrap() + 0.01));
        truth.check_kriging(&format!("matrix-free {seed}"), &mut engine, 0.15);
        assert!(engine.doubts().sd_error.unwrap() <= 0.023);
        methods.insert(engine.method());
    }
    assert_eq!(methods.len(), 2);
    assert!(scores.iter().all(|score| score.abs() < 4.0), "{scores:?}");
}

#[test]
fn the_average_information_is_its_definition() {
    let mut random = stream(0, 3);
    let ((equation, at), series) = (random_equation(&mut random, true), random_series(&mut random, 6, true));
    let (spde, rows) = (random_spde(&mut random, equation, Variation::default()), series.rows.count());
    let truth = Truth::new(&mut random, &series, at.clone(), |at| chain_covariance(&spde, &series, at));
    let product = |tangent: &Parameters, by: f64| {
        let at = at.along(tangent).map(|_, x| x.value + by * x.slope);
        chain_covariance(&spde, &series, &at).get(..rows, ..rows) * truth.weights.col(0)
            + Scale(at.number("noise_sd").powi(2)) * truth.weights.col(0)
    };
    let slopes: Vec<_> = truth
        .at
        .tangents
        .iter()
        .map(|tangent| (product(tangent, 1e-5) - product(tangent, -1e-5)) / 2e-5)
        .collect();
    let (w, mut engine) =
        (Mat::from_fn(rows, 2, |i, k| slopes[k][i]), Kalman::new(spde.system(series.clone(), &at).unwrap()));
    engine.factorise(&truth.at).unwrap();
    let expected = Scale(0.5) * w.transpose() * engine.solve(w.as_ref()).unwrap();
    assert_close(
        "information",
        entries(&engine.information(truth.data.get(.., ..1)).unwrap()),
        entries(&expected),
        1e-6,
    );
}
