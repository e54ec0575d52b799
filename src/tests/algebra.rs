use faer::prelude::*;
use rand::RngExt;
use rand::seq::SliceRandom;

use super::*;
use crate::communicator::Communicator;
use crate::fem::Space;
use crate::linalg::krylov::Operator;
use crate::linalg::krylov::{Logarithm, conjugate_gradients, spectrum};
use crate::linalg::nearest::Tree;
use crate::linalg::packed::Packed;
use crate::linalg::{Lu, LuPattern, Panel, Supernodal, dense, dissection, stream};
use crate::mesh::geometry::distance;

/// A diagonally dominant matrix on a mesh's pattern, and the mesh's nodes.
fn random_matrix(seed: u64, nodes: usize, symmetric: bool) -> (Sparse, Vec<[f64; 2]>) {
    let space = Space::new(on_grid(1.0, nodes).mesh, None);
    let mut random = stream(seed, 0);
    let mut matrix = Sparse::zeros(&space.pattern);
    matrix
        .values
        .iter_mut()
        .for_each(|value| *value = random.random_range(-1.0..1.0));
    let entry = |i: usize, j: usize, value: f64| match i == j {
        true => 7.0 + value,
        false if symmetric => matrix.get(i.min(j), i.max(j)),
        false => value,
    };
    (matrix.map(entry), space.mesh.nodes().to_vec())
}

#[test]
fn sparse_lu_agrees_with_dense_algebra() {
    for (seed, lanes) in [(0, 1), (1, 5), (2, 32)] {
        let (matrix, _) = random_matrix(seed, 7, false);
        let lu = Lu::new(&LuPattern::new(&matrix.pattern), &matrix).unwrap();
        let inverse = inverse(&to_dense(&matrix));
        let mut plain = Panel::identity(49, 0..lanes);
        let mut transposed = Panel::identity(49, 0..lanes);
        lu.solve(&mut plain);
        lu.solve_transposed(&mut transposed);
        assert_close(
            "solve",
            entries(&plain.view(lanes).to_owned()),
            entries(&inverse.get(.., ..lanes).to_owned()),
            1e-13,
        );
        assert_close(
            "transposed",
            entries(&transposed.view(lanes).to_owned()),
            entries(&inverse.get(..lanes, ..).transpose().to_owned()),
            1e-13,
        );
        assert_close(
            "log det",
            [lu.log_det()],
            [log_det(&to_dense(&matrix))],
            1e-13,
        );
        let gradient = lu.log_det_gradient(&matrix.pattern);
        assert_close(
            "gradient",
            gradient.values,
            matrix.pattern.entries().map(|(i, j)| inverse[(j, i)]),
            1e-13,
        );
    }
}

#[test]
fn supernodal_factor_agrees_with_sprs_ldl() {
    let (matrix, points) = random_matrix(3, 24, true);
    let n = points.len();
    let mut triplets = sprs::TriMat::new((n, n));
    matrix
        .entries()
        .for_each(|(i, j, value)| triplets.add_triplet(i, j, value));
    let peer = sprs_ldl::LdlNumeric::new(triplets.to_csc::<usize>().view()).unwrap();

    let mut factor = Supernodal::analyse(
        dissection::order(&matrix.pattern, &points, 1),
        matrix.pattern.entries(),
    );
    assert_close(
        "log det",
        [factor.factorise(&matrix.values).unwrap()],
        [peer.d().iter().map(|d| d.ln()).sum()],
        1e-13,
    );
    let b: Vec<f64> = (0..n).map(|i| (i as f64).sin()).collect();
    let mut x = Mat::from_fn(n, 1, |i, _| b[i]);
    factor.solve(x.as_mut());
    assert_close("solution", entries(&x), peer.solve(&b), 1e-12);

    let mut selected = vec![0.0; matrix.values.len()];
    factor.selected_inverse(&mut selected);
    let columns: Vec<Vec<f64>> = (0..n)
        .map(|j| peer.solve((0..n).map(|i| f64::from(i == j)).collect::<Vec<_>>()))
        .collect();
    assert_close(
        "selected inverse",
        selected,
        matrix.pattern.entries().map(|(i, j)| columns[j][i]),
        1e-12,
    );
}

/// The lower triangle of a diagonally dominant matrix that is dense within each of some
/// overlapping sets of unknowns, which are scattered through the order.
fn union_of_cliques(seed: u64, size: usize, cliques: &[usize]) -> Mat<f64> {
    let mut random = stream(seed, 0);
    let mut matrix = Mat::<f64>::identity(size, size);
    for &count in cliques {
        let from = random.random_range(0..=size - count);
        let mut members = Vec::from_iter(from..size);
        members.shuffle(&mut random);
        for (k, &i) in members[..count].iter().enumerate() {
            for &j in &members[..k] {
                let value = random.random_range(-1.0..1.0);
                matrix[(i.max(j), i.min(j))] += value;
                matrix[(i, i)] += f64::abs(value);
                matrix[(j, j)] += f64::abs(value);
            }
        }
    }
    matrix
}

fn non_zeros(matrix: &Mat<f64>) -> (Vec<(usize, usize)>, Vec<f64>) {
    let all = Packed::entries(matrix.nrows()).map(|entry| (entry, matrix[entry]));
    all.filter(|(_, value)| *value != 0.0).unzip()
}

#[test]
fn any_pattern_is_factorised_solved_and_inverted_as_a_dense_matrix_is() {
    let cases: [(usize, &[usize]); 6] = [
        (1, &[]),
        (40, &[2, 3, 2]),
        (200, &[3; 60]),
        (300, &[9, 30, 17, 25, 8, 50]),
        (241, &[241]),
        (900, &[300, 20, 260, 5, 90, 270]),
    ];
    for (seed, (size, cliques)) in (0..).zip(cases) {
        let mut peer = union_of_cliques(seed, size, cliques);
        let (listed, values) = non_zeros(&peer);
        let mut factor = Supernodal::analyse((0..size).collect(), listed.iter().copied());
        let log_det = factor.factorise(&values).unwrap();
        let expected = dense::cholesky(peer.as_mut()).unwrap();
        assert_close("log det", [1.0 + log_det], [1.0 + expected], 1e-13);

        let count = |j: usize| (j..size).filter(|&i| peer[(i, j)] != 0.0).count();
        let flops: usize = (0..size).map(|j| count(j).pow(2)).sum();
        assert_eq!(factor.flops(), flops as f64);

        let inverse = dense::invert(peer.as_ref());
        for columns in [1, 3, 16, 21] {
            let mut x = Mat::from_fn(size, columns, |i, j| ((1 + i + 7 * j) as f64).sin());
            let expected = &inverse * &x;
            factor.solve(x.as_mut());
            assert_close("solution", entries(&x), entries(&expected), 1e-12);
        }
        let mut selected = values.clone();
        factor.selected_inverse(&mut selected);
        let expected = listed.iter().map(|&entry| inverse[entry]);
        assert_close("selected inverse", selected, expected, 1e-12);
    }
}

#[test]
fn a_factor_has_the_same_bits_on_any_number_of_threads() {
    let (listed, values) = non_zeros(&union_of_cliques(1, 900, &[300, 260, 90, 270]));
    let on = |threads: usize| {
        let mut factor = Supernodal::analyse((0..900).collect(), listed.iter().copied());
        let pool = rayon::ThreadPoolBuilder::new().num_threads(threads).build();
        pool.unwrap().install(|| factor.factorise(&values).unwrap());
        let mut x = Mat::ones(900, 1);
        factor.solve(x.as_mut());
        x
    };
    assert_eq!(on(1), on(5));
}

#[test]
fn an_entry_that_is_not_finite_or_too_large_stops_a_factorisation() {
    let (listed, values) = non_zeros(&union_of_cliques(2, 300, &[9, 30, 17, 25, 8, 50]));
    let mut factor = Supernodal::analyse((0..300).collect(), listed.iter().copied());
    for wrong in [f64::NAN, f64::INFINITY, -1e3] {
        for place in (0..values.len()).step_by(97) {
            let mut spoilt = values.clone();
            spoilt[place] = wrong;
            assert!(factor.factorise(&spoilt).is_err(), "{wrong} at {place}");
        }
    }
    assert!(factor.factorise(&values).is_ok());
}

#[test]
fn a_factor_that_fades_loses_only_rounding_in_any_units() {
    const SIZE: usize = 500;
    let mut random = stream(5, 0);
    let units = Vec::from_iter((0..SIZE).map(|_| 10.0_f64.powf(random.random_range(-8.0..8.0))));
    // Two blocks meet only through the last, so that there are updates too.
    let is_entry = |&(i, j): &(usize, usize)| j <= i && (i / 170 == j / 170 || i >= 340);
    let pairs = (0..SIZE).flat_map(|i| (0..SIZE).map(move |j| (i, j)));
    let entries = pairs.filter(is_entry);
    // With the shorter period, a row fades and comes back within one block.
    for (rate, period) in [(0.02, 170), (0.3, 170), (1.0, 170), (1.0, 85)] {
        let plain = |i: usize, j: usize| match is_entry(&(i.max(j), i.min(j))) {
            _ if i == j => 16.0 / rate,
            true => -(-rate * (i % period).abs_diff(j % period) as f64).exp(),
            false => 0.0,
        };
        let values = Vec::from_iter(
            entries
                .clone()
                .map(|(i, j)| plain(i, j) * units[i] * units[j]),
        );
        let mut factor = Supernodal::analyse((0..SIZE).collect(), entries.clone());
        let log_units: f64 = units.iter().map(|unit| 2.0 * unit.ln()).sum();
        let log_det = factor.factorise(&values).unwrap() - log_units;
        let mut peer = Mat::from_fn(SIZE, SIZE, plain);
        let expected = dense::cholesky(peer.as_mut()).unwrap();
        assert_close("log det", [log_det], [expected], 1e-13);

        let mut expected = Mat::from_fn(SIZE, 1, |i, _| (i as f64).sin());
        let mut x = Mat::from_fn(SIZE, 1, |i, _| expected[(i, 0)] * units[i]);
        factor.solve(x.as_mut());
        dense::solve(peer.as_ref(), expected.as_mut());
        let found = (0..SIZE).map(|i| x[(i, 0)] * units[i]);
        assert_close("solution", found, expected.col_as_slice(0).to_vec(), 1e-13);
    }
}

#[test]
fn krylov_methods_agree_with_dense_algebra() {
    let matrix = to_dense(&random_matrix(4, 8, true).0);
    let operator = |x: MatRef<'_, f64>| &matrix * x;
    let identity = Mat::<f64>::identity(64, 64);
    let (solution, iterations) = conjugate_gradients(
        Operator {
            apply: &operator,
            comm: Communicator::ALONE,
        },
        identity.clone(),
        1e-12,
        100,
    )
    .unwrap();
    assert_close(
        "inverse",
        entries(&solution),
        entries(&inverse(&matrix)),
        1e-11,
    );
    assert!(iterations < 30);
    assert!(
        conjugate_gradients(
            Operator {
                apply: &operator,
                comm: Communicator::ALONE
            },
            identity.clone(),
            1e-12,
            3
        )
        .is_err(),
        "an unconverged solve must be an error"
    );

    let interval = spectrum(
        Operator {
            apply: &operator,
            comm: Communicator::ALONE,
        },
        Mat::from_fn(64, 1, |i, _| (i as f64).cos()),
    );
    let trace: f64 = Logarithm::new(interval, 1e-9)
        .quadratic_forms(
            Operator {
                apply: &operator,
                comm: Communicator::ALONE,
            },
            identity,
        )
        .iter()
        .sum();
    assert_close("log det", [trace], [log_det(&matrix)], 1e-9);
}

#[test]
fn nearest_neighbours_agree_with_a_full_search() {
    let mut random = stream(5, 0);
    let points: Vec<([f64; 2], u64, u32)> = (0..300)
        .map(|k| {
            (
                [random.random(), random.random()],
                random.random_range(0..1000),
                k,
            )
        })
        .collect();
    let tree = Tree::new(points.iter().copied());
    for &(centre, before, _) in &points[..40] {
        let mut all: Vec<_> = points.iter().filter(|point| point.1 < before).collect();
        all.sort_by(|a, b| distance(a.0, centre).total_cmp(&distance(b.0, centre)));
        assert_eq!(
            tree.nearest(centre, 9, before).collect::<Vec<_>>(),
            all.iter().take(9).map(|point| point.2).collect::<Vec<_>>()
        );
    }
}
