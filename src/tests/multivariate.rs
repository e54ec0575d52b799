//! Gneiting's families for several variables, their simulation by waves, and
//! pairwise likelihoods.

use std::sync::Arc;

use rand::RngExt;
use rand_chacha::ChaCha8Rng;
use rayon::prelude::*;

use super::solvers::random_series;
use super::truth::Truth;
use super::*;
use crate::data::{Schedule, Series, Site};
use crate::latent::spectrum::Simulator;
use crate::latent::{Continuum, Form, Gneiting, Guess};
use crate::model::LatentModel;

use crate::linalg::special::{bivariate_normal_cdf, log_gamma, normal_cdf, normal_density};
use crate::linalg::{Dual, Linearised, dense, stream};
use crate::memory::Memory;
use crate::pairwise::{self, Cutoffs, Extra, Pairs, Reading};
use crate::parameter::Parametrisation;
use crate::solver::{SolverOptions, sampler};

/// A family of three variables, anywhere that its coordinates can reach within
/// this distance of their start.
fn random_family(
    random: &mut ChaCha8Rng,
    kind: u64,
    reach: f64,
) -> (LatentModel, Linearised<Parameters>) {
    let form = [
        Form::Proportional,
        Form::Full,
        Form::Regional,
        Form::Proportional,
    ][kind as usize % 4];
    let family = Gneiting {
        cauchy: kind % 4 == 3,
        step: 0.7,
        drifts: true,
        anisotropic: true,
        form,
        spreads: vec![1.0, 2.0, 0.5],
        ..Gneiting::default()
    };
    let model = LatentModel::new(Sum::of_field(family, 0.7), Arc::new(Gaussian::default()));
    let guess = Guess::of_field(Scales::at_rest(2.0));
    // The regional form declares its own noise.
    let declared = if form == Form::Regional {
        model.sum.parameters(&guess, 4.0, Vec::new())
    } else {
        model.parameters(&guess, 4.0)
    };
    let parametrisation =
        Parametrisation::new(declared, &Parameters::default(), |_| false).unwrap();
    let working: Vec<f64> = parametrisation
        .origin()
        .iter()
        .map(|w| w + random.random_range(-reach..reach))
        .collect();
    (model, parametrisation.at(&working).unwrap())
}

fn mixed(series: &Series) -> Arc<Series> {
    let sites = series
        .sites
        .iter()
        .zip(0..)
        .map(|(site, k)| Site {
            variable: k % 3,
            ..*site
        })
        .collect();
    Arc::new(Series {
        sites,
        ..series.clone()
    })
}

#[test]
fn multivariate_covariances_are_positive_definite_wherever_their_coordinates_go() {
    for seed in 0..60 {
        let mut random = stream(seed, 7);
        let (family, at) = random_family(&mut random, seed, 2.5);
        let places: Vec<_> = (0..8)
            .map(|_| [0; 2].map(|_| random.random_range(0.0..2.0)))
            .collect();
        let points: Vec<_> = (0..96)
            .map(|k| {
                (
                    k / 24,
                    Site {
                        variable: k as u16 % 3,
                        ..Site::from(places[k / 3 % 8])
                    },
                )
            })
            .collect();
        let kernel = family.kernel(&Linearised::constant(at.value), 4).unwrap();
        assert!(
            dense::root(Mat::from_fn(96, 96, |i, j| kernel.between(&points[i], &points[j])))
                .is_ok(),
            "seed {seed}"
        );
    }
}

#[test]
fn the_cross_covariance_is_bourottes_theorem_1_and_the_thesis_equation_8_7() {
    for form in [Form::Proportional, Form::Full] {
        let family = Gneiting {
            step: 1.0,
            form,
            spreads: vec![1.0; 2],
            ..Gneiting::default()
        };
        let shares = [0.8_f64, 0.3].map(|a| a * f64::from(form == Form::Full));
        let lists: [(&str, &[f64]); 5] = [
            ("sd", &[2.0, 3.0]),
            ("smoothness", &[0.5, 2.5]),
            ("kappa", &[1.0, 2.0]),
            ("correlation", &[1.0, -0.4, -0.4, 1.0]),
            ("own_share", &shares),
        ];
        let numbers = [
            ("time_scale", 0.9),
            ("time_power", 0.5),
            ("decay", 0.3),
            ("separability", 0.6),
            ("own_scale", 0.2),
            ("own_power", 1.0),
        ];
        let at = numbers.iter().fold(
            lists
                .iter()
                .fold(Parameters::default(), |at, (name, values)| {
                    at.with(name, values)
                }),
            |at, (name, x)| at.with(name, &[*x]),
        );
        let found = kernel_of(family, 1.0, &at, 3).between(
            &(2, Site::from([0.3, 0.4])),
            &(
                0,
                Site {
                    variable: 1,
                    ..Site::from([0.0; 2])
                },
            ),
        );
        let dilation = |b: f64| 2.8_f64.powf(b) - shares[0] * shares[1] * 1.8_f64.powf(-b);
        // Here ν_ij = 3/2 and κ_ij² = 5/2.
        let r = 0.5 * (2.5 / dilation(0.6)).sqrt();
        let overlap = libm::tgamma(1.5) / (libm::tgamma(0.5) * libm::tgamma(2.5)).sqrt()
            * 2.0_f64.powf(2.5)
            / 2.5_f64.powf(1.5);
        let own = (1.0 - shares[0].powi(2)) * (1.0 - shares[1].powi(2));
        assert_close(
            "covariance",
            [found],
            [
                6.0 * -0.4 * overlap * own / (dilation(0.3) * dilation(0.6))
                    * (1.0 + r)
                    * (-r).exp(),
            ],
            1e-9,
        );
    }
}

#[test]
fn cokriging_agrees_with_dense_algebra() {
    for seed in 0..8 {
        let mut random = stream(seed, 8);
        let (family, at) = random_family(&mut random, seed, 0.7);
        let series = mixed(&random_series(&mut random, 6, false));
        Truth::checking(&mut random, &family.sum, &series, at.value, 6);
    }
}

#[test]
fn a_pairwise_likelihood_is_the_sum_over_its_pairs_and_has_its_gradient() {
    for seed in 0..8 {
        let mut random = stream(seed, 9);
        let (family, at) = random_family(&mut random, seed, 0.7);
        let series = mixed(&random_series(&mut random, 6, false));
        let censoring = seed % 4 == 2;
        let reading = |row: usize| match random.random_range(-1.0..1.0) {
            value if censoring && value < 0.2 => Reading {
                value: 0.2,
                censored: true,
                ..Reading::default()
            },
            value => Reading {
                value,
                variance: if censoring { 0.0 } else { series.variance(row) },
                ..Reading::default()
            },
        };
        let (readings, rows): (Vec<Reading>, _) = (
            (0..series.rows.count()).map(reading).collect(),
            series.located(&series.rows),
        );
        let by_hand = |at: &Parameters| {
            let kernel = family.kernel(&Linearised::constant(at.clone()), 3).unwrap();
            let mut sum = 0.0;
            for (i, j) in (0..rows.len()).flat_map(|i| (0..i).map(move |j| (i, j))) {
                let together = series
                    .runs
                    .iter()
                    .any(|run| run.contains(&rows[i].0) && run.contains(&rows[j].0));
                if together
                    && rows[i].0 - rows[j].0 <= 2
                    && crate::mesh::geometry::distance(rows[i].1.point, rows[j].1.point) <= 2.5
                {
                    let [p, q] = [i, j].map(|k| {
                        kernel.between(&rows[k], &rows[k])
                            + kernel.noise(&rows[k].1)
                            + readings[k].variance
                    });
                    let c = kernel.between(&rows[i], &rows[j]);
                    let a = readings[i];
                    let b = readings[j];
                    let sd = (q - c * c / p).sqrt();
                    let given = |x: f64| (b.value - c / p * x) / (q - c * c / p).sqrt();
                    let density = |x: f64| {
                        normal_density(x / p.sqrt()) / p.sqrt()
                            * if b.censored {
                                normal_cdf(given(x))
                            } else {
                                normal_density(given(x)) / sd
                            }
                    };
                    let weight = [
                        rows[i].0 == rows[j].0,
                        rows[i].1.variable == rows[j].1.variable,
                    ]
                    .map(|same| if same { 1.0 } else { 1.0 / 9.0 })
                    .iter()
                    .product::<f64>();
                    sum += weight
                        * if a.censored {
                            super::kernels::integral(9.0, 400, |x| density(a.value - x))
                        } else {
                            density(a.value)
                        }
                        .ln();
                }
            }
            sum
        };
        let listed = crate::pairwise::Readings::Full(readings.clone());
        let pairs = Pairs::new(
            &series,
            &listed,
            Cutoffs {
                max_distance: 2.5,
                max_lag: 2,
            },
            Memory::new(None),
        )
        .unwrap();
        let mut law = pairwise::gaussian(family.kernel(&at, 3).unwrap(), 3);
        law.log_density = if censoring {
            pairwise::censored
        } else {
            law.log_density
        };
        let totals = pairs.totals(&series, &listed, &law, Extra::Blocks);
        assert_close("value", [totals.value], [by_hand(&at.value)], 1e-6);
        let moved = |tangent: &Parameters, by: f64| {
            by_hand(&at.value.along(tangent).map(|_, x| x.value + by * x.slope))
        };
        let some = || {
            at.tangents
                .iter()
                .enumerate()
                .skip(seed as usize / 4)
                .step_by(2)
        };
        assert_close(
            "gradient",
            some().map(|(k, _)| totals.gradient[k]),
            some().map(|(_, t)| (moved(t, 1e-4) - moved(t, -1e-4)) / 2e-4),
            1e-4,
        );
        assert_close(
            "blocks",
            totals.extra.row_iter().map(|row| row.sum()),
            totals.gradient,
            1e-10,
        );
    }
}

#[test]
fn special_functions_agree_with_closed_forms() {
    for r in [-0.9, 0.0, 0.5, 0.99] {
        let found = bivariate_normal_cdf(0.0, 0.0, Dual::new(r, 1.0));
        assert_close(
            "quadrant",
            [found.value, found.slope],
            [
                0.25 + r.asin() / std::f64::consts::TAU,
                1.0 / (std::f64::consts::TAU * (1.0 - r * r).sqrt()),
            ],
            1e-12,
        );
    }
    assert_close(
        "digamma",
        [1.0, 0.5].map(|x| log_gamma(Dual::new(x, 1.0)).slope),
        [-0.577_215_664_901_532_9, -1.963_510_026_021_423_5],
        1e-11,
    );
}

/// The mean products of many draws against the covariance, over four sites and
/// three steps.
fn check_draws(name: &str, sum: &Sum, at: &Parameters, variables: u16, simulation: Simulator) {
    const RUNS: usize = 120;
    // Far-apart copies of the sites are nearly independent, so one field serves
    // as many.
    const COPIES: usize = 12;
    let site = |k: usize| Site {
        variable: (k % 4) as u16 % variables,
        ..Site::from([
            0.4 * (k % 2) as f64 + 1e3 * (k / 4) as f64,
            0.3 * (k % 4) as f64,
        ])
    };
    let targets = Schedule::new(
        3,
        (0..3).flat_map(|step| (0..4 * COPIES as u32).map(move |site| (step, site))),
    );
    let sites: Vec<Site> = (0..4 * COPIES).map(site).collect();
    let series = Arc::new(Series::of_run(sites, Schedule::new(3, []), targets));
    let sampler = sampler::choose(
        sum,
        at,
        &series,
        &SolverOptions {
            simulation,
            ..SolverOptions::default()
        },
    )
    .unwrap();
    let draws: Vec<Mat<f64>> = (0..RUNS as u64)
        .into_par_iter()
        .map(|k| sampler(&mut [stream(1, k)]).targets)
        .collect();
    let kernel = sum.kernel(&Linearised::constant(at.clone()), 3).unwrap();
    let cell = |k: usize| (k / 4, site(k % 4));
    let mut squares = 0.0;
    for (i, j) in (0..12).flat_map(|i| (0..=i).map(move |j| (i, j))) {
        let row = |k: usize, copy: usize| (k / 4 * COPIES + copy) * 4 + k % 4;
        let products = draws.iter().flat_map(|draw| {
            (0..COPIES).map(move |copy| draw[(row(i, copy), 0)] * draw[(row(j, copy), 0)])
        });
        let [p, q, c] = [(i, i), (j, j), (i, j)].map(|(a, b)| kernel.between(&cell(a), &cell(b)));
        let score = (crate::linalg::moments(products).0 - c)
            / ((p * q + c * c) / (RUNS * COPIES) as f64).sqrt();
        assert!(score.abs() < 4.5, "{name}, cells {i} and {j}: {score}");
        squares += score * score / 78.0;
    }
    assert!(squares < 3.0, "{name}: {squares}");
}

#[test]
fn waves_have_the_covariance_that_they_simulate() {
    for (kind, simulation) in [
        (0, Simulator::Spectral),
        (0, Simulator::Substitution),
        (1, Simulator::Substitution),
        (3, Simulator::Spectral),
    ] {
        let (family, at) = random_family(&mut stream(kind, 10), kind, 0.7);
        check_draws(
            &format!("{kind}, {simulation:?}"),
            &family.sum,
            &at.value,
            3,
            simulation,
        );
    }
    let at = parameters(2.0, [1.5, -1.0], 6.0).with("anisotropy", &[1.5, 0.6, 0.6, 0.8]);
    let mut sum = Sum::of_field(
        Continuum::new(Equation {
            anisotropic: true,
            ..equation(1, 1.0)
        }),
        1.0,
    );
    check_draws("continuum", &sum, &at, 1, Simulator::Spectral);
    sum.terms
        .push(Term::other(Arc::new(crate::latent::StaticField::default())));
    let at = at.with("static.range", &[0.8]).with("static.sd", &[0.1]);
    check_draws("with a static field", &sum, &at, 1, Simulator::Spectral);
}
