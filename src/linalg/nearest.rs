//! Nearest neighbours in N dimensions, among the points that rank before a given
//! one.

/// A k-d tree stored in place: the middle entry of each range splits the rest
/// of it.
#[derive(Default)]
pub struct Tree<const N: usize>(Vec<Node<N>>);

struct Node<const N: usize> {
    point: [f64; N],
    rank: u64,
    label: u32,
    axis: u8,
    /// The lowest rank in this node's range.
    lowest: u64,
}

impl<const N: usize> Tree<N> {
    /// From (point, rank, label).
    pub fn new(points: impl Iterator<Item = ([f64; N], u64, u32)>) -> Self {
        fn build<const N: usize>(nodes: &mut [Node<N>]) -> u64 {
            let spread = |axis: usize| {
                let (low, high) = nodes
                    .iter()
                    .fold((f64::INFINITY, f64::NEG_INFINITY), |(low, high), node| {
                        (low.min(node.point[axis]), high.max(node.point[axis]))
                    });
                high - low
            };
            if nodes.is_empty() {
                return u64::MAX;
            }
            let spreads: [f64; N] = std::array::from_fn(spread);
            let axis = (0..N).fold(
                0,
                |best, k| if spreads[k] > spreads[best] { k } else { best },
            );
            let (before, middle, after) = nodes.select_nth_unstable_by(nodes.len() / 2, |a, b| {
                a.point[axis].total_cmp(&b.point[axis])
            });
            (middle.axis, middle.lowest) =
                (axis as u8, middle.rank.min(build(before)).min(build(after)));
            middle.lowest
        }
        let mut nodes: Vec<Node<N>> = points
            .map(|(point, rank, label)| Node {
                point,
                rank,
                label,
                axis: 0,
                lowest: 0,
            })
            .collect();
        build(&mut nodes);
        Self(nodes)
    }

    /// The labels of up to `count` points nearest to `centre` whose rank is
    /// below `before`.
    pub fn nearest(
        &self,
        centre: [f64; N],
        count: usize,
        before: u64,
    ) -> impl Iterator<Item = u32> + use<N> {
        self.nearest_scaled(centre, [1.0; N], count, before)
    }

    /// The same with each axis multiplied by a scale.
    pub fn nearest_scaled(
        &self,
        centre: [f64; N],
        scales: [f64; N],
        count: usize,
        before: u64,
    ) -> impl Iterator<Item = u32> + use<N> {
        let mut search = Search {
            scales,
            centre,
            count,
            before,
            found: Vec::with_capacity(count + 1),
        };
        if count > 0 {
            search.visit(&self.0);
        }
        search.found.into_iter().map(|found| found.1)
    }
}

struct Search<const N: usize> {
    centre: [f64; N],
    scales: [f64; N],
    count: usize,
    before: u64,
    /// Squared distances and labels, nearest first. Single precision makes ties
    /// the same in any units.
    found: Vec<(f32, u32)>,
}

impl<const N: usize> Search<N> {
    fn reaches(&self, squared: f32) -> bool {
        self.found.len() < self.count || squared <= self.found[self.count - 1].0
    }

    fn visit(&mut self, nodes: &[Node<N>]) {
        let Some(node) = nodes
            .get(nodes.len() / 2)
            .filter(|node| node.lowest < self.before)
        else {
            return;
        };
        let offsets: [f64; N] =
            std::array::from_fn(|axis| self.scales[axis] * (self.centre[axis] - node.point[axis]));
        let candidate = (super::dot(&offsets, &offsets) as f32, node.label);
        if node.rank < self.before && self.reaches(candidate.0) {
            self.found.insert(
                self.found.partition_point(|&other| other < candidate),
                candidate,
            );
            self.found.truncate(self.count);
        }
        let across = offsets[node.axis as usize];
        let sides = [&nodes[..nodes.len() / 2], &nodes[nodes.len() / 2 + 1..]];
        self.visit(sides[usize::from(across > 0.0)]);
        if self.reaches((across * across) as f32) {
            self.visit(sides[usize::from(across <= 0.0)]);
        }
    }
}
