//! A number for each row that mostly counts up by one, as the lines of a file do.

/// The first row and its number, for each run that counts up.
#[derive(Clone, Debug, Default)]
pub struct Lines(Vec<[u32; 2]>);

impl Lines {
    /// Rows are given in order, and those that follow on need not be.
    #[inline]
    pub fn set(&mut self, row: usize, line: usize) {
        let follows = |&[first, number]: &[u32; 2]| number as usize + row == first as usize + line;
        if !self.0.last().is_some_and(follows) {
            self.0
                .push([row, line].map(|x| x.try_into().unwrap_or(u32::MAX)));
        }
    }

    /// With none given, rows count from 1.
    pub fn of(&self, row: usize) -> usize {
        let begun = &self.0[..self.0.partition_point(|run| run[0] as usize <= row)];
        begun
            .last()
            .map_or(row + 1, |run| run[1] as usize + row - run[0] as usize)
    }

    /// Those of so many rows, the first of which has been given.
    pub fn each(&self, rows: usize) -> impl Iterator<Item = usize> {
        let ends = self
            .0
            .iter()
            .skip(1)
            .map(|run| run[0] as usize)
            .chain([rows]);
        let run = |(&[first, number], end): (&[u32; 2], usize)| {
            number as usize..number as usize + end - first as usize
        };
        self.0.iter().zip(ends).flat_map(run)
    }

    /// Adds the lines of a table whose rows come after so many others.
    pub fn append(&mut self, rows: usize, other: &Self) {
        self.set(rows, other.of(0));
        other
            .0
            .iter()
            .for_each(|run| self.set(rows + run[0] as usize, run[1] as usize));
    }
}
