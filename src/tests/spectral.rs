//! The spectral solver against dense algebra, on small grids with gaps.

use std::f64::consts::TAU;

use faer::c64;
use proptest::prelude::*;
use rand::RngExt;
use rand_chacha::ChaCha8Rng;

use super::sums::cases;
use super::*;
use crate::data::Site;
use crate::data::grid::{Flow, Grid, Image, Lattice, Shore, Stack, optical};
use crate::latent::Continuum;
use crate::linalg::fourier::Torus;
use crate::linalg::{gaussian, stream};
use crate::mesh::Polygon;
use crate::mesh::geometry::between;
use crate::parameter::scoped_name;
use crate::solver::each::{GridKriging, Whittle};
use crate::solver::totals::{self, Totals};
use crate::solver::{Engine, Filter, Marginal, Posterior, SolverOptions, sampler};

/// Two fields with flows of their own, on a grid of oblong cells.
struct Case {
    sum: Sum,
    at: Parameters,
    series: Arc<Series>,
    data: Mat<f64>,
}

impl Case {
    /// Each frame lacks a corner, and this share of its other cells. The
    /// targets are all the cells at some steps, and one column of cells
    /// outside.
    fn new(seed: u64, frames: usize, gaps: f64, wanted: &[usize]) -> Self {
        let mut random = stream(seed, 0);
        let shape = [random.random_range(7..12), random.random_range(6..10)];
        Self::sized(random, (shape, [4.0, 15.0]), frames, gaps, wanted)
    }

    /// The same with this shape, and these two ranges.
    fn sized(
        mut random: ChaCha8Rng,
        (shape, ranges): ([usize; 2], [f64; 2]),
        frames: usize,
        gaps: f64,
        wanted: &[usize],
    ) -> Self {
        let lattice = Lattice {
            origin: [3.0, -2.0],
            spacing: [1.5, 1.0],
            shape,
        };
        let mut at = Parameters::default().with("noise_sd", &[random.random_range(0.05..0.3)]);
        let mut terms = Vec::new();
        for (number, range) in ranges.into_iter().enumerate() {
            let alpha = random.random_range(0..2);
            let own = Equation {
                anisotropic: true,
                ..equation(alpha, random.random_range(1.5..2.7) - alpha as f64)
            };
            let scales = Scales {
                decay: random.random_range(2.0..20.0),
                velocity: [(); 2].map(|()| random.random_range(-1.5..1.5)),
                anisotropy: [1.25, 0.5, 0.5, 1.0],
                sd: 1.0,
                ..Scales::at_rest(range)
            };
            at = at.overridden(
                &own.values(&scales)
                    .renamed(|name| scoped_name(&Term::field_scope(number), name)),
            );
            terms.push(Term::field(number, Arc::new(Continuum::new(own))));
        }
        let cells = |step: usize, width: usize| {
            (0..shape[1]).flat_map(move |y| {
                (0..width).map(move |x| {
                    (
                        step,
                        x + y,
                        Site::from([3.0 + 1.5 * x as f64, y as f64 - 2.0]),
                    )
                })
            })
        };
        let rows = (0..frames).flat_map(|step| cells(step, shape[0]));
        let rows = rows.filter(|cell| cell.1 > 2 && !random.random_bool(gaps));
        let targets = wanted.iter().flat_map(|&step| cells(step, shape[0] + 1));
        let steps = wanted
            .iter()
            .fold(frames, |steps, step| steps.max(step + 1));
        let located = |(step, _, site)| (step, site);
        let mut series = Series::listing(
            steps,
            rows.map(located).collect(),
            targets.map(located).collect(),
        );
        let data = Mat::from_fn(series.count(), 1, |_, _| gaussian(&mut random));
        let stack = Stack::new(
            Grid {
                may_track: false,
                lattice,
                motion: None,
                barrier: None,
            },
            &series,
            data.col_as_slice(0).to_vec(),
        );
        series.stack = Some(stack.unwrap().into());
        Self {
            sum: Sum::new(terms, 1.0, Arc::new(Plane::default())),
            at,
            series: series.into(),
            data,
        }
    }

    fn rows(&self) -> Vec<(usize, Site)> {
        self.series.located(&self.series.rows)
    }

    fn covariance(&self, a: &[(usize, Site)], b: &[(usize, Site)]) -> Mat<f64> {
        let kernel = self
            .sum
            .kernel(&Linearised::constant(self.at.clone()), self.series.steps())
            .unwrap();
        Mat::from_fn(a.len(), b.len(), |i, j| kernel.between(&a[i], &b[j]))
    }

    fn observed(&self, rows: &[(usize, Site)]) -> Mat<f64> {
        let noise = number(&self.at, "noise_sd").powi(2);
        self.covariance(rows, rows) + Scale(noise) * Mat::<f64>::identity(rows.len(), rows.len())
    }

    fn kriging(&self) -> GridKriging {
        let mut kriging = GridKriging::new(self.sum.clone(), self.series.clone(), 3, 500);
        let weights = weights(
            &self.sum,
            &Linearised::constant(self.at.clone()),
            &self.series,
        );
        kriging.condition(&self.at, &weights).unwrap();
        kriging
    }

    /// The means must be those of dense kriging from the first frames, and the
    /// variances a close upper bound.
    fn check(&self, frames: usize, targets: &[(usize, Site)], means: &[f64], variances: &[f64]) {
        let count = self.series.rows.during(0..frames).len();
        let rows = &self.rows()[..count];
        let cross = self.covariance(targets, rows);
        let weights = &cross * inverse(&self.observed(rows));
        assert_close(
            "means",
            means.to_vec(),
            entries(&(&weights * self.data.subrows(0, count))),
            1e-4,
        );
        let left = self.covariance(targets, targets) - weights * cross.transpose();
        let ratios = Vec::from_iter(
            variances
                .iter()
                .enumerate()
                .map(|(k, variance)| variance / left[(k, k)]),
        );
        assert!(ratios.iter().all(|&ratio| ratio > 1.0 - 1e-6), "{ratios:?}");
        let mean = ratios.iter().sum::<f64>() / ratios.len() as f64;
        assert!(
            mean.sqrt() < 1.1,
            "each sd is too large by a factor of {}",
            mean.sqrt()
        );
    }

    /// Whittle's likelihood with a tangent for each number, and its value for a
    /// column.
    fn whittle(&self, at: &Parameters, column: MatRef<'_, f64>) -> (Whittle, [f64; 2]) {
        let count = at.components().count();
        let tangents = (0..count)
            .map(|k| at.map(|i, _| f64::from(i == k)))
            .collect();
        let at = Linearised {
            value: at.clone(),
            tangents,
        };
        let mut whittle = Whittle::new(self.sum.clone(), self.series.clone(), 2, None);
        let (log_det, products) = whittle
            .products(&at, &weights(&self.sum, &at, &self.series), column)
            .unwrap();
        (whittle, [log_det, products[(0, 0)]])
    }
}

/// The torus is then padded by the covariance's reach, and not by the grid's length.
#[test]
fn a_grid_far_longer_than_the_range_is_kriged_as_densely() {
    let case = Case::sized(stream(5, 0), ([160, 3], [2.0, 4.0]), 2, 0.1, &[1, 3]);
    let mut kriging = case.kriging();
    let means = entries(&kriging.means(case.data.as_ref()).unwrap());
    let targets = case.series.located(&case.series.targets);
    case.check(2, &targets, &means, &kriging.variances().unwrap());
}

proptest! {
    #![proptest_config(cases(10))]

    #[test]
    fn maps_and_forecasts_are_dense_kriging(seed in 0..1000_u64, gaps in 0.0..0.3) {
        let case = Case::new(seed, 3, gaps, &[1, 3, 5]);
        let mut kriging = case.kriging();
        let means = entries(&kriging.means(case.data.as_ref()).unwrap());
        let targets = case.series.located(&case.series.targets);
        case.check(3, &targets, &means, &kriging.variances().unwrap());
    }

    #[test]
    fn a_totals_variance_is_that_of_dense_kriging(seed in 0..1000_u64, gaps in 0.0..0.3) {
        let case = Case::new(seed, 3, gaps, &[1, 4]);
        let mut random = stream(seed, 1);
        let entries = [1, 4].map(|step| case.series.targets.at(step));
        let totals = entries.map(|own| Vec::from_iter(own.map(|k| (k, random.random_range(0.0..2.0)))));
        let (rows, targets) = (case.rows(), case.series.located(&case.series.targets));
        let cross = case.covariance(&targets, &rows);
        let left = case.covariance(&targets, &targets) - &cross * inverse(&case.observed(&rows)) * cross.transpose();
        let expected = totals.iter().map(|total| totals::quadratic(total, |&a, &b| left[(a, b)]));
        for (found, expected) in case.kriging().variances_of(&totals).unwrap().into_iter().zip(expected) {
            prop_assert!((found / expected - 1.0).abs() < 1e-4, "{found} beside {expected}");
        }
    }

    #[test]
    fn a_clearance_is_the_distance_to_the_nearest_gap(seed in 0..1000_u64) {
        let mut random = stream(seed, 0);
        let image = Image::from_fn([17, 12], |_| if random.random_bool(0.02) { f64::NAN } else { 0.0 });
        for (node, clearance) in Flow::nodes(image.shape).zip(image.clearances()) {
            let [x, y] = node.map(|own| own as isize);
            let is_clear = |reach: isize| (-reach..=reach).all(|i| (-reach..=reach).all(|j| image.has([x + i, y + j])));
            prop_assert_eq!((0..20).take_while(|&reach| is_clear(reach)).count(), clearance as usize);
        }
    }

    #[test]
    fn the_filter_is_dense_kriging_from_each_origin(seed in 0..1000_u64, gaps in 0.0..0.3) {
        let case = Case::new(seed, 4, gaps, &[]);
        let found = case.kriging().forecasts(case.data.as_ref(), &|step| step == 1, &[1, 2]).unwrap();
        for (own, step) in found.iter().zip([2, 3]) {
            prop_assert_eq!(&own.rows, &Vec::from_iter(case.series.rows.at(step)));
            case.check(2, &case.rows()[case.series.rows.at(step)], &own.means, &own.variances);
        }
    }

    #[test]
    fn whittles_gradient_is_its_slope(seed in 0..1000_u64, gaps in 0.0..0.2) {
        let case = Case::new(seed, 5, gaps, &[]);
        let data = case.data.as_ref();
        let loglik = |k: usize, change: f64| {
            let at = case.at.map(|i, x| if i == k { x * (1.0 + change) } else { x });
            -0.5 * case.whittle(&at, data).1.iter().sum::<f64>()
        };
        let slopes = case.whittle(&case.at, data).0.gradient(data).unwrap();
        let scaled = slopes.iter().zip(case.at.components()).map(|(slope, x)| slope * x);
        let differences = (0..slopes.len()).map(|k| (loglik(k, 1e-4) - loglik(k, -1e-4)) / 2e-4);
        assert_close("gradient", scaled, differences, 1e-4);
    }

    /// Columns R with RRᵀ = C give the mean of any quadratic form.
    #[test]
    fn whittles_gradient_has_no_bias(seed in 0..1000_u64, gaps in 0.0..0.2) {
        let case = Case::new(seed, 4, gaps, &[]);
        let root = case.observed(&case.rows()).llt(faer::Side::Lower).unwrap().L().to_owned();
        let (mut whittle, _) = case.whittle(&case.at, case.data.as_ref());
        let information = whittle.information(case.data.as_ref()).unwrap();
        for (k, slope) in whittle.gradient(root.as_ref()).unwrap().into_iter().enumerate() {
            prop_assert!(slope.abs() < 1e-6 * information[(k, k)].sqrt(), "{k}: {slope}");
        }
    }
}

#[test]
fn the_transform_is_the_sum_that_defines_it() {
    for shape @ [width, height] in [[6, 20], [9, 5]] {
        let torus = Torus::new(shape);
        let values = Vec::from_iter((0..4 * (height - 1)).map(|k| (k as f64).sqrt().sin()));
        let wave = |k: usize| -> c64 {
            let turns = |cell: usize| {
                (k / height * (cell % 4)) as f64 / width as f64
                    + (k * (cell / 4)) as f64 / height as f64
            };
            values
                .iter()
                .enumerate()
                .map(|(cell, x)| x * c64::cis(-TAU * turns(cell)))
                .sum()
        };
        let found = torus.forward(&values, 4);
        let parts = |z: c64| [z.re, z.im];
        assert_close(
            "waves",
            found.iter().copied().flat_map(parts),
            (0..torus.waves()).map(wave).flat_map(parts),
            1e-12,
        );
        let padded = [0.0; 5]
            .into_iter()
            .chain(values.chunks(4).flat_map(|row| [&[0.0], row].concat()));
        assert_close(
            "inverse",
            torus.inverse(found, [1, 1], [5, height]),
            padded,
            1e-12,
        );
    }
}

#[test]
fn draws_have_the_covariance_of_the_sum() {
    let case = Case::new(1, 2, 0.0, &[2]);
    let options = SolverOptions {
        engine: Engine::Spectral,
        lags: Some(2),
        ..SolverOptions::default()
    };
    let draw = sampler::choose(&case.sum, &case.at, &case.series, &options).unwrap();
    let members = 4000;
    let draws = draw(&mut Vec::from_iter(
        (0..members).map(|member| stream(0, member)),
    ));
    let all = faer::concat![[draws.rows], [draws.targets]];
    let places = [case.rows(), case.series.located(&case.series.targets)].concat();
    // Differences from the first place leave out the waves longer than the
    // torus.
    let contrast = Mat::from_fn(places.len(), places.len(), |i, j| {
        f64::from(i == j) - f64::from(j == 0)
    });
    let found =
        Scale(1.0 / members as f64) * &contrast * &all * all.transpose() * contrast.transpose();
    let expected = &contrast * case.covariance(&places, &places) * contrast.transpose();
    assert!((found - &expected).norm_l2() < 0.1 * expected.norm_l2());
}

#[test]
fn the_flow_of_a_potential_that_vanishes_at_the_edges_is_projected_out() {
    let shape = [41, 30];
    let [a, b] = shape.map(|n| TAU / (n - 1) as f64);
    let eddy = |[x, y]: Point| [1.0 - 0.05 * (y - 12.0), 0.05 * (x - 20.0) - 0.5];
    // The gradient of (1 − cos ax)(1 − cos by).
    let source = |[x, y]: Point| {
        [
            a * (a * x).sin() * (1.0 - (b * y).cos()),
            b * (1.0 - (a * x).cos()) * (b * y).sin(),
        ]
    };
    let both = |node| [0, 1].map(|axis| eddy(node)[axis] + 3.0 * source(node)[axis]);
    let velocities = Flow::nodes(shape).map(both).collect();
    let found = Flow { shape, velocities }.without_divergence();
    let expected = Flow::nodes(shape).flat_map(eddy);
    assert_close("flow", found.velocities.concat(), expected, 0.02);
}

proptest! {
    #![proptest_config(cases(20))]

    /// A path of links strays under a cell from the straight line.
    #[test]
    fn a_shore_separates_the_nodes_that_its_outline_does(seed in 0..1000_u64) {
        let mut random = stream(seed, 0);
        let lattice = Lattice { origin: [3.0, -2.0], spacing: [1.5, 0.5], shape: [20, 16] };
        let corners = (0..5).map(|_| lattice.point([(); 2].map(|()| random.random_range(-3.0..22.0))));
        let island = Polygon::hull(corners.collect());
        let shore = Shore::new(&island, &lattice);
        let in_cells = island.moved(|point| [(point[0] - 3.0) / 1.5, (point[1] + 2.0) / 0.5]);
        for _ in 0..200 {
            let ends = [(); 2].map(|()| lattice.shape.map(|n| random.random_range(0..n as i32)));
            let [from, to] = ends.map(|node| node.map(f64::from));
            let line = (0..=100).map(|k| between(from, to, f64::from(k) / 100.0));
            let is_clear = line.map(|point| in_cells.distance(point)).all(|away| away > 1.0);
            let is_cut = shore.separates(ends[0].map(|k| k as isize), ends[1].map(|k| k as isize));
            prop_assert!(!(is_cut && is_clear));
            prop_assert!(is_cut || in_cells.contains(from) == in_cells.contains(to));
        }
    }
}

#[test]
fn optical_flow_finds_a_rotation_on_top_of_a_fast_drift() {
    let mut random = stream(0, 0);
    let waves =
        Vec::from_iter((0..80).map(|_| [0.25, 0.25, 9.0].map(|sd| sd * gaussian(&mut random))));
    let value = |[x, y]: Point| {
        waves
            .iter()
            .map(|[a, b, phase]| (a * x + b * y + phase).cos())
            .sum()
    };
    let shape = [80, 64];
    let velocity = |[x, y]: Point| [9.0 - 0.02 * (y - 32.0), -4.0 + 0.02 * (x - 40.0)];
    let mut velocities = Vec::new();
    let earlier = Image::from_fn(shape, |node| {
        velocities.push(velocity(node));
        value(node)
    });
    let flow = Flow { shape, velocities };
    let later = Image::from_fn(shape, |node| {
        let mut parcel = [node];
        flow.carry(&mut parcel, -1.0);
        value(parcel[0])
    });
    let found = optical::varying(
        &[optical::Pair {
            images: [earlier, later],
            duration: 1.0,
        }],
        4.0,
    );
    for node in [
        [20.0, 20.0],
        [60.0, 20.0],
        [40.0, 32.0],
        [20.0, 44.0],
        [60.0, 44.0],
    ] {
        assert_close("velocity", found.at(node), velocity(node), 0.015);
    }
}

#[test]
fn a_lattice_is_found_through_rounding_and_gaps_and_not_in_scattered_places() {
    let node =
        |k: usize| [k % 30, k / 30].map(|n| (1000.0 * (40.0 + n as f64 / 12.0)).round() / 1000.0);
    let points = Vec::from_iter((0..600).filter(|k| k % 30 != 7 && k % 11 != 3).map(node));
    let lattice = Lattice::of(&points).unwrap();
    assert_eq!(lattice.shape, [30, 20]);
    assert_eq!(lattice.cell(node(95)), Some(95));
    let more = [&points[..], &[[40.53, 40.27], [42.66, 40.5]]].concat();
    let wider = Lattice::of(&more).unwrap();
    assert_eq!((wider.shape, wider.scattered(&more)), ([33, 20], 2));
    let uneven = Vec::from_iter(points.iter().map(|&[x, y]| [x, y.powi(9)]));
    assert_eq!(Lattice::of(&uneven), None);
}
