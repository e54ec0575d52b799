//! Nested dissection of a spatial graph repeated over time.
//!
//! Every part is a set of nodes over a range of steps. It is cut by one time
//! slice or by a straight band in space, whichever is smaller for the halves
//! that it leaves.

use std::ops::Range;

use super::sparse::Pattern;

/// Parts this small are dense after elimination, so cutting them gains nothing.
const LEAF: usize = 48;
/// A precision joins nodes about this many cells apart, and steps one apart.
const CELLS_PER_STEP: f64 = 3.0;

/// An elimination order for unknowns numbered `step * nodes + node`.
///
/// `graph` joins two nodes if they are coupled at the same step or at
/// neighbouring ones.
pub fn order(graph: &Pattern, points: &[[f64; 2]], steps: usize) -> Vec<usize> {
    let mut dissection = Dissection {
        graph,
        points,
        rank: vec![0; points.len()],
        order: Vec::new(),
    };
    dissection.dissect(&(0..points.len()).collect::<Vec<_>>(), 0..steps);
    dissection.order
}

struct Dissection<'a> {
    graph: &'a Pattern,
    points: &'a [[f64; 2]],
    /// One more than each node's place along the current direction, and zero
    /// outside the part.
    rank: Vec<usize>,
    order: Vec<usize>,
}

/// A band that separates two halves, and its size over the product of theirs.
struct Cut {
    cost: f64,
    halves: [Vec<usize>; 2],
    band: Vec<usize>,
}

impl Dissection<'_> {
    fn dissect(&mut self, nodes: &[usize], steps: Range<usize>) {
        let length = steps.len();
        if nodes.len() * length <= LEAF {
            return self.eliminate(nodes, steps);
        }
        let before = length / 2;
        let after = (length - 1) / 2;
        let time_cost = 1.0 / (nodes.len() * before * after) as f64;
        let cuts = [[1.0, 0.0], [0.0, 1.0], [1.0, 1.0], [1.0, -1.0]]
            .map(|direction| self.cut(nodes, direction));
        match cuts
            .into_iter()
            .flatten()
            .min_by(|a, b| a.cost.total_cmp(&b.cost))
        {
            Some(cut) if cut.cost / (length as f64) < time_cost => {
                cut.halves
                    .iter()
                    .for_each(|half| self.dissect(half, steps.clone()));
                self.eliminate(&cut.band, steps);
            }
            _ if after > 0 => {
                let middle = steps.start + before;
                self.dissect(nodes, steps.start..middle);
                self.dissect(nodes, middle + 1..steps.end);
                self.eliminate(nodes, middle..middle + 1);
            }
            _ => self.eliminate(nodes, steps),
        }
    }

    /// Lists a dense part by halves, so that unknowns that follow one another lie
    /// close together. Whole tiles of the factor are then far apart, and small.
    fn eliminate(&mut self, nodes: &[usize], steps: Range<usize>) {
        let size = self.points.len();
        if nodes.len() * steps.len() <= LEAF / 2 {
            let unknowns = steps.flat_map(|step| nodes.iter().map(move |node| step * size + node));
            return self.order.extend(unknowns);
        }
        let extent = |axis: usize| {
            let along = || nodes.iter().map(|&i| self.points[i][axis]);
            along().fold(f64::MIN, f64::max) - along().fold(f64::MAX, f64::min)
        };
        let axis = usize::from(extent(1) > extent(0));
        // The nodes along the longer side, if they were evenly spread.
        let across = (nodes.len() as f64 * extent(axis) / extent(1 - axis)).sqrt();
        if CELLS_PER_STEP * steps.len() as f64 > across.min(nodes.len() as f64) && steps.len() > 1 {
            let middle = steps.start + steps.len() / 2;
            self.eliminate(nodes, steps.start..middle);
            return self.eliminate(nodes, middle..steps.end);
        }
        let mut nodes = nodes.to_vec();
        nodes.sort_by(|&i, &j| self.points[i][axis].total_cmp(&self.points[j][axis]));
        let (low, high) = nodes.split_at(nodes.len() / 2);
        self.eliminate(low, steps.clone());
        self.eliminate(high, steps);
    }

    /// The best band across `direction`, if any leaves two halves.
    fn cut(&mut self, nodes: &[usize], [dx, dy]: [f64; 2]) -> Option<Cut> {
        let mut along: Vec<_> = nodes
            .iter()
            .map(|&i| (dx * self.points[i][0] + dy * self.points[i][1], i))
            .collect();
        along.sort_unstable_by(|a, b| a.0.total_cmp(&b.0).then(a.1.cmp(&b.1)));
        along
            .iter()
            .enumerate()
            .for_each(|(place, &(_, i))| self.rank[i] = place + 1);
        let furthest = |i: usize| {
            self.graph
                .row(i)
                .iter()
                .map(|&j| self.rank[j as usize])
                .max()
                .unwrap_or(0)
        };
        let reach: Vec<usize> = along.iter().map(|&(_, i)| furthest(i)).collect();
        nodes.iter().for_each(|&i| self.rank[i] = 0);

        // Of the first `split` nodes, those that reach no further are one half
        // and the rest the band.
        let mut closed = vec![0; nodes.len() + 1];
        reach.iter().for_each(|&rank| closed[rank] += 1);
        (1..closed.len()).for_each(|split| closed[split] += closed[split - 1]);
        let cost = |split: usize| {
            (split - closed[split]) as f64 / (closed[split] * (nodes.len() - split)) as f64
        };
        let split = (1..nodes.len())
            .filter(|&split| closed[split] > 0)
            .min_by(|&a, &b| cost(a).total_cmp(&cost(b)))?;
        let pick = |keep: &dyn Fn(usize) -> bool| {
            (0..nodes.len())
                .filter(|&k| keep(k))
                .map(|k| along[k].1)
                .collect()
        };
        Some(Cut {
            cost: cost(split),
            halves: [pick(&|k| reach[k] <= split), pick(&|k| k >= split)],
            band: pick(&|k| k < split && reach[k] > split),
        })
    }
}

/// The flops and the entries of the Cholesky factor under [`order`], estimated
/// by dissecting a square grid of `nodes` nodes whose couplings span `reach`
/// cells.
pub fn estimate(nodes: usize, steps: usize, reach: f64) -> (f64, f64) {
    let side = (nodes as f64).sqrt();
    let mut sides = [side, side, steps as f64];
    let widths = [reach, reach, 1.0];
    // The mean number of a part's two faces, along each axis, that touch an
    // earlier separator.
    let mut faces = [0.0; 3];
    let mut parts = 1.0;
    let mut flops = 0.0;
    let mut entries = 0.0;
    loop {
        let volume: f64 = sides.iter().product();
        let across = |axis: usize| volume / sides[axis] * widths[axis];
        let axis = (0..3)
            .min_by(|&a, &b| across(a).total_cmp(&across(b)))
            .unwrap_or(0);
        let last = sides[axis] < 2.0 * widths[axis];
        let own = if last { volume } else { across(axis) };
        let border: f64 = (0..3).map(|k| faces[k] * across(k)).sum();
        flops += parts * own * (own * own / 3.0 + own * border + border * border);
        entries += parts * own * (own + border);
        if last {
            return (flops, entries);
        }
        sides[axis] = (sides[axis] - widths[axis]) / 2.0;
        faces[axis] = faces[axis] / 2.0 + 1.0;
        parts *= 2.0;
    }
}
