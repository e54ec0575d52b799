//! The generators' numerics against dense algebra and Monte Carlo.

use std::f64::consts::TAU;
use std::sync::Mutex;

use rand::RngExt;
use rand_distr::{Distribution, Gamma};

use super::*;
use crate::data::{Series, Site, Stamp, Stretch, Tukey};
use crate::latent::Continuum;
use crate::solver::sampler::Autoregression;

use crate::generator::exceedance::{Margin, gamma_pair};
use crate::generator::regional::Setting;
use crate::generator::regional::{Errors, Loadings, Regional};
use crate::linalg::{Linearised, gaussian, stream};
use crate::memory::Memory;
use crate::pairwise::Reading;

#[test]
fn the_em_likelihood_never_falls_and_is_that_of_dense_algebra() {
    const STATIONS: usize = 7;
    let models = [
        (Loadings::Free, Errors::Full),
        (Loadings::Linear, Errors::Gauss),
        (Loadings::Free, Errors::Wave),
        (Loadings::Quadratic, Errors::Diagonal),
    ];
    for (seed, (loadings, errors)) in (0..).zip(models) {
        let mut random = stream(seed, 11);
        let points: Vec<_> = (0..STATIONS)
            .map(|_| [0; 2].map(|_| random.random_range(0.0..4.0)))
            .collect();
        let sites: Vec<Site> = points
            .iter()
            .zip(0..)
            .map(|(&point, variable)| Site {
                variable,
                ..Site::from(point)
            })
            .collect();
        let stretches = [0, 1].map(|replicate| Stretch {
            replicate,
            steps: 0..24,
        });
        let mut stamps = Vec::new();
        let mut values = Vec::new();
        for replicate in 0..2 {
            let wind: Vec<f64> =
                std::iter::successors(Some(0.0), |x| Some(0.7 * x + 0.7 * gaussian(&mut random)))
                    .take(26)
                    .collect();
            for (step, site) in (0..24).flat_map(|step| (0..STATIONS).map(move |site| (step, site)))
            {
                if step != 9 && random.random_bool(0.85) {
                    stamps.push(Stamp {
                        replicate,
                        step: step as i64,
                        site: site as u32,
                    });
                    let east = points[site][0] / 4.0;
                    values.push(
                        (1.0 - east) * wind[step + 2]
                            + wind[step + 1]
                            + east * wind[step]
                            + 0.5 * gaussian(&mut random),
                    );
                }
            }
        }
        let series = Series::arrange(&sites, &stretches, &stamps, None, &[], Communicator::ALONE).0;
        let residual = Mat::from_fn(values.len(), 1, |i, _| values[i]);
        let family = Regional {
            step: 1.0,
            loadings,
            errors,
            points,
            spread: 2.0,
        };
        let heard = Mutex::new(Vec::new());
        let witness = |_, loglik, at: &Parameters| {
            heard.lock().unwrap().push((loglik, at.clone()));
            Ok(())
        };
        let setting = Setting {
            series: &series,
            residual: residual.as_ref(),
            given: &Parameters::default(),
            is_fixed: &|_| false,
            report: &witness,
        };
        family.estimate(&setting).unwrap();
        let heard = heard.into_inner().unwrap();
        assert!(
            heard.windows(2).all(|pair| pair[1].0 >= pair[0].0 - 1e-8)
                && heard[heard.len() - 1].0 > heard[0].0 + 1.0,
            "{errors:?}"
        );

        // The covariance straight from the model's definition.
        let (loglik, at) = &heard[3];
        let basis = family.basis();
        let loading = |site: u32, k: usize| {
            (0..basis.ncols())
                .map(|l| {
                    basis[(site as usize, l)]
                        * at.get(["loading_ahead", "loading_now", "loading_behind"][k])
                            .unwrap()[l]
                })
                .sum::<f64>()
        };
        let gamma = errors.matrix(at, &family.points).unwrap();
        let covariance = Mat::from_fn(stamps.len(), stamps.len(), |i, j| {
            let a = stamps[i];
            let b = stamps[j];
            let term = |k: usize, l: usize| {
                loading(a.site, k)
                    * loading(b.site, l)
                    * number(at, "persistence")
                        .powi((a.step - k as i64 - b.step + l as i64).abs() as i32)
            };
            f64::from(a.replicate == b.replicate)
                * ((0..9).map(|k| term(k / 3, k % 3)).sum::<f64>()
                    + f64::from(a.step == b.step) * gamma[(a.site as usize, b.site as usize)])
        });
        let quadratic = (residual.transpose() * inverse(&covariance) * &residual)[(0, 0)];
        assert_close(
            "likelihood",
            [*loglik],
            [-0.5 * (values.len() as f64 * TAU.ln() + log_det(&covariance) + quadratic)],
            1e-9,
        );
        let kernel = kernel_of(family.clone(), 1.0, at, 24);
        let rows = series.located(&series.rows);
        assert_close(
            "kernel",
            (1..40).map(|i| kernel.between(&rows[i], &rows[0])),
            (1..40).map(|i| covariance[(i, 0)]),
            1e-6,
        );
    }
}

#[test]
fn the_gamma_pair_densities_agree_with_monte_carlo() {
    const DRAWS: usize = 400_000;
    let limits = [2.0, 3.0];
    let top = 9.0;
    let mut random = stream(0, 12);
    for shared in [0.15, 0.8] {
        let mut counts = [0.0; 4];
        for _ in 0..DRAWS {
            let mut mass = |shape: f64| Gamma::new(shape, 1.0).unwrap().sample(&mut random);
            let common = mass(shared);
            let [x, y] = [(); 2].map(|()| mass(1.0) / (common + mass(1.0 - shared)));
            counts[usize::from(x > limits[0]) + 2 * usize::from(y > limits[1])] +=
                f64::from(x < top && y < top) / DRAWS as f64;
        }
        let density = |[x, y]: [Option<f64>; 2]| {
            let [a, b] = [(x, limits[0]), (y, limits[1])].map(|(excess, limit)| Reading {
                value: limit + excess.unwrap_or(0.0),
                censored: excess.is_none(),
                ..Reading::default()
            });
            let [(low, _), (value, [.., slope]), (high, _)] =
                [-1e-5, 0.0, 1e-5].map(|by| gamma_pair(&[1.0, 1.0, shared + by], &a, &b));
            assert!((slope - (high - low) / 2e-5).abs() < 1e-6);
            value.exp()
        };
        let over = |axis: usize, f: &dyn Fn(f64) -> f64| {
            super::kernels::integral(top - limits[axis], 60, f)
        };
        let both = over(0, &|x| over(1, &|y| density([Some(x), Some(y)])));
        let exact = [
            density([None; 2]),
            over(0, &|x| density([Some(x), None])),
            over(1, &|y| density([None, Some(y)])),
            both,
        ];
        for (found, p) in counts.into_iter().zip(exact) {
            assert!(
                (found - p).abs() < 4.0 * (p * (1.0 - p) / DRAWS as f64).sqrt(),
                "{shared}: {found} is not {p}"
            );
        }
    }
}

#[test]
fn pareto_tails_and_tukeys_transform_are_recovered() {
    let mut random = stream(0, 13);
    // Above any threshold u, this law has the shape 0.2 and the scale
    // `scale` + 0.2 u.
    let mut station = |scale: f64| {
        (
            (0..8000)
                .map(|_| scale * (random.random::<f64>().powf(-0.2) - 1.0) / 0.2)
                .collect(),
            scale,
        )
    };
    for (margin, scale) in Margin::fit(vec![station(1.0), station(30.0)])
        .unwrap()
        .iter()
        .flatten()
        .zip([1.2, 36.0])
    {
        assert!(
            (margin.shape - 0.2).abs() < 0.05 && (margin.scale / scale - 1.0).abs() < 0.08,
            "{margin:?}"
        );
        assert_close(
            "inverse",
            [margin.value(margin.survival(5.0 * scale))],
            [5.0 * scale],
            1e-12,
        );
    }
    let values: Vec<f64> = (0..20_000)
        .map(|_| gaussian(&mut random))
        .map(|z| 7.0 + 3.0 * (0.5 * z).exp_m1() / 0.5 * (0.1 * z * z).exp())
        .collect();
    let tukey @ Tukey {
        location,
        scale,
        g,
        h,
    } = Tukey::of(&values, Communicator::ALONE).unwrap();
    assert!(
        (location - 7.0).abs() < 0.1
            && (scale - 3.0).abs() < 0.1
            && (g - 0.5).abs() < 0.04
            && (h - 0.2).abs() < 0.03,
        "{tukey:?}"
    );
    let transform = crate::data::Transform::Tukey(tukey);
    for value in [-40.0, 7.0, 9.0, 1e4] {
        let slope = (transform.forward(value + 1e-4) - transform.forward(value - 1e-4)) / 2e-4;
        assert_close(
            "transform",
            [
                transform.back(transform.forward(value)) / value,
                transform.log_slope(value) - slope.ln() + 1.0,
            ],
            [1.0; 2],
            1e-6,
        );
    }
}

#[test]
fn the_autoregression_has_the_exact_covariance_within_its_window_and_one_precision() {
    const CELLS: usize = 21;
    let family = Continuum::new(equation(1, 1.0));
    let at = parameters(0.6, [1.0, -0.5], 1.7);
    let sites = [[0.0, 0.0], [1.0, 0.5], [0.2, 2.0]].map(Site::from);
    let noisy = |lags| {
        Ok(kernel_of(family.clone(), 1.0, &at, lags).with_noise(&Linearised::constant(vec![0.01])))
    };
    let filter = Autoregression::new(noisy, &sites, [12, 100], Memory::new(None)).unwrap();
    let whitening = Mat::from_fn(CELLS, CELLS, |i, j| {
        j.checked_sub(filter.innovation(i).0)
            .and_then(|k| filter.innovation(i).1.get(k).copied())
            .unwrap_or(0.0)
    });
    let covariance = inverse(&(whitening.transpose() * &whitening));
    let kernel = kernel_of(family, 1.0, &at, 4);
    let exact = |k: usize| {
        kernel.between(&(6, sites[2]), &(k / 3, sites[k % 3])) + 0.01 * f64::from(k == 20)
    };
    assert_close(
        "covariance",
        (9..CELLS).map(|k| covariance[(20, k)]),
        (9..CELLS).map(exact),
        1e-7,
    );
    for cell in 0..CELLS {
        let padded = filter
            .influence(cell, CELLS)
            .iter()
            .copied()
            .chain(std::iter::repeat(0.0))
            .take(CELLS - cell);
        assert_close(
            "influence",
            padded,
            (cell..CELLS).map(|i| whitening[(i, cell)]),
            0.0,
        );
    }
}
