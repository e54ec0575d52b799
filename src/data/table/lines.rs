//! The line of its file that each row of a table came from.

/// The first row and the first line of each run of consecutive lines.
#[derive(Clone, Debug, Default)]
pub struct Lines(Vec<[usize; 2]>);

impl Lines {
    /// Rows are given in order, and those that follow on need not be.
    #[inline]
    pub fn set(&mut self, row: usize, line: usize) {
        if self
            .0
            .last()
            .is_none_or(|last| last[1] + row != last[0] + line)
        {
            self.0.push([row, line]);
        }
    }

    /// With no file, rows count from 1.
    pub fn of(&self, row: usize) -> usize {
        let begun = &self.0[..self.0.partition_point(|run| run[0] <= row)];
        begun.last().map_or(row + 1, |run| run[1] + row - run[0])
    }

    /// Adds the lines of a table whose rows come after so many others.
    pub fn append(&mut self, rows: usize, other: &Self) {
        self.set(rows, other.of(0));
        other
            .0
            .iter()
            .for_each(|run| self.set(rows + run[0], run[1]));
    }
}
