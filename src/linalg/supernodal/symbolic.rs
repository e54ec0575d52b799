//! The pattern of the factor, as supernodes: consecutive columns that share the
//! rows below them.
//!
//! A column of L has the rows of its column of A, and those of its children in the
//! elimination tree. Only a supernode's rows are ever listed, so the analysis costs
//! about as much as reading A.

use std::ops::Range;

use super::product::{TILE_COLUMNS, WIDEST};

/// A supernode may hold as many zeros as this many of its columns have rows.
const ZERO_COLUMNS: usize = 4;

/// Rows and columns are numbered in the order of elimination.
pub struct Symbolic {
    pub order: Vec<usize>,
    /// The lower triangle of A by columns, and where each column starts.
    pub entries: Vec<Entry>,
    pub starts: Vec<usize>,
    pub supernodes: Vec<Supernode>,
    pub blocks: Vec<BlockColumn>,
    pub flops: f64,
}

#[derive(Clone, Copy)]
pub struct Entry {
    /// Its row's place among the rows of its supernode.
    pub place: usize,
    /// Its place in the caller's list.
    pub listed: usize,
}

#[derive(Default)]
pub struct Supernode {
    pub columns: Range<usize>,
    /// Its own columns, and then the rows below them, in order.
    pub rows: Vec<usize>,
    pub parent: Option<usize>,
    pub children: Vec<usize>,
    pub blocks: Range<usize>,
}

/// At most [`WIDEST`] columns of a supernode, from the diagonal down.
pub struct BlockColumn {
    supernode: usize,
    pub columns: Range<usize>,
    /// Where its numbers lie in the factor.
    pub values: Range<usize>,
    /// The block columns of earlier supernodes that have a row among its columns.
    pub sources: Vec<usize>,
}

impl Supernode {
    pub fn below(&self) -> &[usize] {
        &self.rows[self.columns.len()..]
    }
}

impl Symbolic {
    pub fn new(order: Vec<usize>, entries: impl Iterator<Item = (usize, usize)> + Clone) -> Self {
        let mut stage = vec![0; order.len()];
        order.iter().enumerate().for_each(|(k, &i)| stage[i] = k);
        let lower = entries.map(|(i, j)| (stage[i].max(stage[j]), stage[i].min(stage[j])));
        let (starts, mut entries) = by_columns(order.len(), lower);
        let rows_of = |j: usize| entries[starts[j]..starts[j + 1]].iter().map(|e| e.place);
        let (mut supernodes, flops) = supernodes(order.len(), rows_of);

        let mut places = vec![0; order.len()];
        for Supernode { columns, rows, .. } in &supernodes {
            rows.iter().enumerate().for_each(|(k, &i)| places[i] = k);
            for entry in &mut entries[starts[columns.start]..starts[columns.end]] {
                entry.place = places[entry.place];
            }
        }
        let blocks = block_columns(&mut supernodes);
        Self {
            order,
            entries,
            starts,
            supernodes,
            blocks,
            flops,
        }
    }

    pub fn entries_of(&self, column: usize) -> &[Entry] {
        &self.entries[self.starts[column]..self.starts[column + 1]]
    }

    /// The columns of a block's supernode that come before it.
    pub fn offset(&self, block: &BlockColumn) -> usize {
        block.columns.start - self.supernodes[block.supernode].columns.start
    }

    /// A block's own columns, and then the rows below them.
    pub fn rows(&self, block: &BlockColumn) -> &[usize] {
        &self.supernodes[block.supernode].rows[self.offset(block)..]
    }
}

/// A counting sort of (row, column) pairs. Each entry's place is its row.
fn by_columns(
    size: usize,
    pairs: impl Iterator<Item = (usize, usize)> + Clone,
) -> (Vec<usize>, Vec<Entry>) {
    let mut starts = vec![0; size + 1];
    pairs.clone().for_each(|(_, j)| starts[j + 1] += 1);
    (0..size).for_each(|j| starts[j + 1] += starts[j]);
    let mut next = starts.clone();
    let unset = Entry {
        place: 0,
        listed: 0,
    };
    let mut entries = vec![unset; starts[size]];
    pairs.enumerate().for_each(|(listed, (place, j))| {
        entries[next[j]] = Entry { place, listed };
        next[j] += 1;
    });
    (starts, entries)
}

/// The supernodes of a lower triangle whose columns have these rows, with no tree
/// yet, and the flops of its factorisation.
fn supernodes<Rows: Iterator<Item = usize>>(
    size: usize,
    rows_of: impl Fn(usize) -> Rows,
) -> (Vec<Supernode>, f64) {
    let mut closed: Vec<Supernode> = Vec::new();
    // For each column, the closed supernodes that are its children.
    let mut children: Vec<Vec<usize>> = vec![Vec::new(); size];
    // For each row, the first column of the last supernode that had it.
    let mut marks = vec![usize::MAX; size];
    let mut flops = 0.0;
    let mut first = 0;
    while first < size {
        let mut rows = Vec::new();
        let mut zeros = 0;
        let mut end = first;
        // A column can join if it is the parent of the one before.
        while end < size && (end == first || marks[end] == first) {
            let known = rows.len();
            let inherited = children[end].iter().flat_map(|&s| closed[s].below());
            let candidates = rows_of(end).chain(inherited.copied()).chain([end]);
            rows.extend(candidates.filter(|&i| std::mem::replace(&mut marks[i], first) != first));
            let width = end - first;
            let height = rows.len() - width;
            // A new row is zero in all the earlier columns.
            zeros += (rows.len() - known) * width;
            if zeros > ZERO_COLUMNS * (known - width) && rows.len() > known {
                rows.truncate(known);
                break;
            }
            flops += (height as f64).powi(2);
            end += 1;
        }
        rows.sort_unstable();
        if let Some(&parent) = rows.get(end - first) {
            children[parent].push(closed.len());
        }
        closed.push(Supernode {
            columns: first..end,
            rows,
            ..Supernode::default()
        });
        first = end;
    }
    (closed, flops)
}

/// Cuts the supernodes into block columns, and links both to their ancestors.
fn block_columns(supernodes: &mut [Supernode]) -> Vec<BlockColumn> {
    let mut blocks: Vec<BlockColumn> = Vec::new();
    let mut block_of_column = Vec::new();
    for (supernode, own) in supernodes.iter_mut().enumerate() {
        let Range { start, end } = own.columns;
        let count = (end - start).div_ceil(WIDEST);
        let width = (end - start).div_ceil(count).next_multiple_of(TILE_COLUMNS);
        own.blocks.start = blocks.len();
        for first in (start..end).step_by(width) {
            let columns = first..end.min(first + width);
            let height = own.rows.len() - (first - start);
            let used = blocks.last().map_or(0, |last| last.values.end);
            block_of_column.resize(columns.end, blocks.len());
            blocks.push(BlockColumn {
                supernode,
                values: used..used + height * columns.len(),
                columns,
                sources: Vec::new(),
            });
        }
        own.blocks.end = blocks.len();
    }
    for child in 0..supernodes.len() {
        let own = &supernodes[child];
        let mut targets = Vec::from_iter(own.below().iter().map(|&i| block_of_column[i]));
        targets.dedup();
        for &target in &targets {
            blocks[target].sources.extend(own.blocks.clone());
        }
        if let Some(parent) = targets.first().map(|&target| blocks[target].supernode) {
            supernodes[child].parent = Some(parent);
            supernodes[parent].children.push(child);
        }
    }
    blocks
}
