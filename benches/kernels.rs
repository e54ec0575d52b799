//! The main kernels as shares of what the machine can do, measured in the same
//! run: the factorisations against a matrix multiplication, and the sparse
//! solve against a stream through memory.

use std::hint::black_box;
use std::time::Instant;

use faer::prelude::*;

#[allow(dead_code, unused_imports)]
#[path = "../src/communicator/mod.rs"]
mod communicator;
#[allow(dead_code, unused_imports, unused_macros)]
#[path = "../src/error.rs"]
mod error;
#[allow(dead_code, unused_imports)]
#[path = "../src/limits.rs"]
mod limits;
#[allow(dead_code, unused_imports)]
#[path = "../src/linalg/mod.rs"]
mod linalg;
#[allow(dead_code)]
#[path = "../src/memory.rs"]
mod memory;
#[allow(dead_code)]
#[path = "../src/text.rs"]
mod text;

use linalg::{Lu, LuPattern, Panel, Pattern, Sparse, Supernodal, dense, dissection};

/// As in the command.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

const ROUNDS: usize = 5;

/// The mean time of a run, in seconds, over at least a second. divan prints its times
/// and does not return them, so it cannot give the shares.
fn time(work: &mut impl FnMut()) -> f64 {
    let began = Instant::now();
    let mut runs = 0.0;
    while began.elapsed().as_secs() < 1 {
        work();
        runs += 1.0;
    }
    began.elapsed().as_secs_f64() / runs
}

/// Prints the median and the range of a ratio. A shared machine's speed drifts, so each
/// round times both of its sides.
fn show(name: &str, round: impl FnMut() -> f64) {
    let mut ratios = Vec::from_iter(std::iter::repeat_with(round).take(ROUNDS));
    ratios.sort_by(f64::total_cmp);
    let [least, median, most] = [0, ROUNDS / 2, ROUNDS - 1].map(|k| ratios[k]);
    println!("{name}: {median:.2} ({least:.2} to {most:.2})");
}

/// The nodes of a square grid, and the pattern that joins those that share a
/// triangle.
fn grid(side: i32) -> (Vec<[f64; 2]>, std::sync::Arc<Pattern>) {
    let nodes = || (0..side).flat_map(|j| (0..side).map(move |i| (i, j)));
    let around = |(i, j): (i32, i32)| {
        let near = [(0, 0), (1, 0), (-1, 0), (0, 1), (0, -1), (1, 1), (-1, -1)]
            .map(|(di, dj)| (i + di, j + dj));
        near.into_iter()
            .filter(|(i, j)| (0..side).contains(i) && (0..side).contains(j))
            .map(|(i, j)| (j * side + i) as u32)
            .collect()
    };
    (
        nodes().map(|(i, j)| [i, j].map(f64::from)).collect(),
        Pattern::from_rows(nodes().map(around)),
    )
}

/// A precision on such a grid that reaches three cells and one step, with its values.
/// It is nearly singular, so its factor hardly fades and no flop is skipped.
fn in_space_and_time(side: i32, steps: usize) -> (Supernodal, Vec<f64>) {
    let (points, near) = grid(side);
    let wide = near.times(&near).times(&near);
    let n = points.len();
    let entries = (0..steps).flat_map(|k: usize| {
        wide.entries().flat_map(move |(i, j)| {
            [
                (k * n + i, k * n + j),
                (k * n + i, k.saturating_sub(1) * n + j),
            ]
        })
    });
    let diagonal = |i: usize| {
        let joined_steps = 3 - usize::from(i < n) - usize::from(i / n == steps - 1);
        (joined_steps * wide.row(i % n).len()) as f64 - 0.999
    };
    let values = entries
        .clone()
        .map(|(i, j)| if i == j { diagonal(i) } else { -1.0 })
        .collect();
    let order = dissection::order(&wide, &points, steps);
    (Supernodal::analyse(order, entries), values)
}

fn main() -> error::Result<()> {
    let a = Mat::from_fn(2000, 2000, |i, j| ((i * j) as f64).sin());
    let mut out = Mat::zeros(2000, 2000);
    let mut peak = || 16e9 / time(&mut || dense::multiply(out.as_mut(), a.as_ref(), a.as_ref()));
    show("matrix multiplication, in GFlop/s", || peak() / 1e9);

    let responses = Mat::from_fn(1400, 10_000, |i, j| ((i + j) as f64).sin());
    let mut gram = Mat::zeros(1400, 1400);
    let mut form =
        || dense::multiply_lower(gram.as_mut(), responses.as_ref(), responses.transpose());
    show("sequential, the Gram matrix of 10,000 nodes", || {
        1400.0 * 1400.0 * 10_000.0 / time(&mut form) / peak()
    });

    let alone = rayon::ThreadPoolBuilder::new().num_threads(1).build();
    let alone = alone.expect("a thread can be had");
    for (side, steps) in [(40, 6), (60, 24)] {
        let (mut factor, values) = in_space_and_time(side, steps);
        let flops = factor.flops();
        // The first run waits for the system to hand out the factor's memory.
        factor.factorise(&values)?;
        let mut factorise = || drop(black_box(factor.factorise(&values)));
        let name = format!("cholesky, {} nodes by {steps} steps", side * side);
        show(&name, || flops / time(&mut factorise) / peak());
        show("  its speed over one thread's", || {
            alone.install(|| time(&mut factorise)) / time(&mut factorise)
        });
    }

    let stream = vec![1_u64; 50_000_000];
    let mut sum = || assert_eq!(black_box(&stream).iter().sum::<u64>(), 50_000_000);
    let mut bandwidth = || 0.4e9 / time(&mut sum);
    let matrix = Sparse::<f64>::zeros(&grid(317).1).map(|i, j, _| if i == j { 7.0 } else { -1.0 });
    let pattern = LuPattern::new(&matrix.pattern);
    let lu = Lu::new(&pattern, &matrix)?;
    let mut x = Panel::identity(317 * 317, 0..8);
    x.view_mut(8).fill(1.0);
    // An entry is a value and an index. The panel is read and written in each
    // of the two sweeps.
    let moved = (12 * pattern.count() + 4 * 64 * 317 * 317) as f64;
    show("one thread's memory bandwidth, in GB/s", || {
        bandwidth() / 1e9
    });
    show("matrix-free, a solve on 100,000 nodes", || {
        moved / time(&mut || lu.solve(&mut x)) / bandwidth()
    });
    Ok(())
}
