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

use linalg::{Lu, LuPattern, Panel, Pattern, Sparse, Supernodal, dense, dissection};

/// As in the command.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// The shortest of a few runs, in seconds. divan prints its times and does not
/// return them, so it cannot give the shares.
fn time(mut work: impl FnMut()) -> f64 {
    let once = |_: usize| {
        let began = Instant::now();
        work();
        began.elapsed().as_secs_f64()
    };
    let mut times = (0..).map(once);
    let first = times.next().unwrap_or_default();
    times
        .take(if first > 1.0 { 1 } else { 4 })
        .fold(first, f64::min)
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
fn in_space_and_time(side: i32, steps: usize) -> error::Result<(Supernodal, Vec<f64>)> {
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
    Ok((
        Supernodal::analyse(dissection::order(&wide, &points, steps), entries),
        values,
    ))
}

fn main() -> error::Result<()> {
    let a = Mat::from_fn(2000, 2000, |i, j| ((i * j) as f64).sin());
    let mut out = Mat::zeros(2000, 2000);
    let peak = 16.0 / time(|| dense::multiply(out.as_mut(), a.as_ref(), a.as_ref()));
    let show = |name: &str, flops: f64, seconds: f64| {
        println!(
            "{name}: {:.0} GFlop/s, {:.0}%",
            flops / seconds / 1e9,
            flops / seconds / peak / 1e7
        )
    };
    println!("matrix multiplication: {peak:.0} GFlop/s");

    let responses = Mat::from_fn(1400, 10_000, |i, j| ((i + j) as f64).sin());
    let mut gram = Mat::zeros(1400, 1400);
    let seconds =
        time(|| dense::multiply_lower(gram.as_mut(), responses.as_ref(), responses.transpose()));
    show(
        "sequential, the Gram matrix of 10,000 nodes",
        1400.0 * 1400.0 * 10_000.0,
        seconds,
    );

    for (side, steps) in [(40, 6), (60, 24)] {
        let (mut factor, values) = in_space_and_time(side, steps)?;
        let flops = factor.flops();
        let mut factorise = || drop(black_box(factor.factorise(&values)));
        let seconds = time(&mut factorise);
        show(
            &format!("cholesky, {} nodes by {steps} steps", side * side),
            flops,
            seconds,
        );
        let alone = rayon::ThreadPoolBuilder::new()
            .num_threads(1)
            .build()
            .expect("a thread can be had");
        println!(
            "  {:.2} times as fast as one thread",
            alone.install(|| time(factorise)) / seconds
        );
    }

    let stream = vec![1_u64; 50_000_000];
    let bandwidth = 0.4 / time(|| assert_eq!(black_box(&stream).iter().sum::<u64>(), 50_000_000));
    let matrix = Sparse::<f64>::zeros(&grid(317).1).map(|i, j, _| if i == j { 7.0 } else { -1.0 });
    let pattern = LuPattern::new(&matrix.pattern);
    let lu = Lu::new(&pattern, &matrix)?;
    let mut x = Panel::identity(317 * 317, 0..8);
    x.view_mut(8).fill(1.0);
    // An entry is a value and an index. The panel is read and written in each
    // of the two sweeps.
    let moved =
        (12 * pattern.count() + 4 * 64 * 317 * 317) as f64 / 1e9 / time(|| lu.solve(&mut x));
    println!("one thread's memory bandwidth: {bandwidth:.1} GB/s");
    println!(
        "matrix-free, a solve on 100,000 nodes: {moved:.1} GB/s, {:.0}%",
        100.0 * moved / bandwidth
    );
    Ok(())
}
