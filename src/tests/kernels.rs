use std::f64::consts::PI;

use super::*;
use rand::RngExt;

use crate::data::Site;
use crate::latent::{Continuum, Gneiting};

use crate::latent::kernel::{Profile, Radius};
use crate::linalg::{dense, stream};

/// Simpson's rule.
pub fn integral(end: f64, parts: usize, f: impl Fn(f64) -> f64) -> f64 {
    let weight = |k: usize| {
        if k.is_multiple_of(parts) {
            1.0
        } else {
            (2 + 2 * (k % 2)) as f64
        }
    };
    (0..=parts)
        .map(|k| weight(k) * f(end * k as f64 / parts as f64))
        .sum::<f64>()
        * end
        / (3 * parts) as f64
}

#[test]
fn the_matern_profile_agrees_with_scipy() {
    let rows: Vec<[f64; 3]> =
        serde_json::from_str(include_str!("../../tests/fixtures/matern.json")).unwrap();
    assert!(rows.len() > 200);
    for same in rows.chunk_by(|a, b| a[0] == b[0]) {
        let profile = Profile::matern(same[0][0]);
        assert_close(
            &format!("order {}", same[0][0]),
            same.iter()
                .map(|row| profile.at(Radius::new(row[1] * row[1]))),
            same.iter().map(|row| row[2]),
            1e-10,
        );
    }
}

#[test]
fn the_continuum_covariance_is_the_transform_of_its_spectrum() {
    let kappa = 0.6;
    let gamma = [1.0, -0.5];
    let c = 1.7;
    for (alpha, alpha_s) in [
        (0.0, 3.0),
        (1.0, 1.0),
        (1.0, 1.5),
        (2.0, 1.0),
        (3.0, 0.0),
        (0.5, 1.2),
        (0.3, 2.5),
        (1.4, 0.3),
    ] {
        let kernel = kernel_of(
            Continuum::new(equation(alpha, alpha_s)),
            1.0,
            &parameters(kappa, gamma, c),
            4,
        );
        for (lag, h) in [
            (1, [0.0, 0.0]),
            (1, [0.6, -0.3]),
            (2, [3.0, 1.0]),
            (3, [-4.0, 5.0]),
        ] {
            let u = lag as f64;
            let site = |point| Site::from(point);
            let r = f64::hypot(h[0] - gamma[0] * u / c, h[1] - gamma[1] * u / c);
            let wave = |k: f64| {
                let symbol = kappa * kappa + k * k;
                k * libm::j0(k * r) * (-symbol.powf(alpha) * u / c).exp()
                    / (4.0 * PI * symbol.powf(alpha + alpha_s))
            };
            assert_close(
                &format!("({alpha}, {alpha_s})"),
                [kernel.between(&(lag, site(h)), &(0, site([0.0; 2])))],
                [integral(120.0, 40_000, wave)],
                1e-6,
            );
        }
    }
}

#[test]
fn gneiting_covariances_follow_their_formula_and_are_positive_definite() {
    for seed in 0..40 {
        let mut random = stream(seed, 0);
        let family = Gneiting {
            cauchy: seed % 2 == 0,
            separable: false,
            step: 0.7,
            drifts: true,
            anisotropic: false,

            ..Gneiting::default()
        };
        let mut at = random_gneiting(&mut random, parameters(0.8, [0.0; 2], 1.0));
        if !family.cauchy {
            at.set("smoothness", &[1.5]);
        }
        let points: Vec<_> = (0..60)
            .map(|k| {
                (
                    k % 6,
                    Site::from([0; 2].map(|_| random.random_range(0.0..4.0))),
                )
            })
            .collect();
        let kernel = kernel_of(family.clone(), 0.7, &at, 6);
        let mut covariance = Mat::from_fn(60, 60, |i, j| kernel.between(&points[i], &points[j]));

        let formula = |(step, site): &(usize, Site)| {
            let u = 0.7 * *step as f64;
            let v = at.get("velocity").unwrap();
            let psi = 1.0 + number(&at, "time_scale") * u.powf(2.0 * number(&at, "time_power"));
            let [x, y] =
                [0, 1].map(|axis| site.point[axis] - points[0].1.point[axis] - v[axis] * u);
            let r = 0.8 * x.hypot(y) / psi.powf(number(&at, "separability") / 2.0);
            let profile = if family.cauchy {
                (1.0 + r * r).powf(-number(&at, "smoothness"))
            } else {
                (1.0 + r) * (-r).exp()
            };
            number(&at, "sd").powi(2)
                * psi.powf(-number(&at, "decay") - number(&at, "separability"))
                * profile
        };
        assert_close(
            "formula",
            covariance.col(0).iter().copied(),
            points.iter().map(formula),
            1e-9,
        );
        assert!(dense::cholesky(covariance.as_mut()).is_ok(), "seed {seed}");
    }
}
