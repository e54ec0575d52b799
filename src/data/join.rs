//! Several tables as one, as a month of daily files is.

use super::table::{Column, Table, Text};
use crate::error::{Result, input};

impl Table {
    /// A cell as text, with a decimal point if it is a number.
    fn with_point(&self, row: usize, column: usize) -> std::borrow::Cow<'_, str> {
        let cell = self.cell(row, column);
        match self.decimal_comma && self.parse(&cell).is_some() {
            true => cell.replace(',', ".").into(),
            false => cell,
        }
    }

    /// The rows of some tables, one after another. Columns are matched by name,
    /// and are empty in the rows of a table that lacks them.
    ///
    /// ```
    /// use driftfield::Table;
    ///
    /// let monday = Table::new("monday").with_numbers("Birr", vec![0.4])?;
    /// let tuesday = Table::new("tuesday")
    ///     .with_numbers("Clones", vec![2.5])?
    ///     .with_numbers("Birr", vec![0.0])?;
    /// let both = Table::joined(vec![monday, tuesday])?;
    /// assert_eq!(both.numbers("Birr")?, [0.4, 0.0]);
    /// assert!(both.numbers("Clones")?[0].is_nan());
    /// # Ok::<(), driftfield::Error>(())
    /// ```
    pub fn joined(mut tables: Vec<Self>) -> Result<Self> {
        let [first, rest @ ..] = &tables[..] else {
            return Err(input!("there are no tables to read: give at least one"));
        };
        if rest.is_empty() {
            return Ok(tables.swap_remove(0));
        }
        let mut joined = Self::new(&format!("{} and {} more", first.source, rest.len()));
        joined.grids.clone_from(&first.grids);
        let mut names: Vec<&str> = Vec::new();
        for table in &tables {
            joined
                .parts
                .push((joined.lines.len(), table.source.clone()));
            joined
                .lines
                .extend((0..table.rows()).map(|row| table.line(row) as u32));
            joined.notes.extend(table.notes.iter().cloned());
            let is_new = |name: &&str| !names.iter().any(|known| known.eq_ignore_ascii_case(name));
            names.extend(Vec::from_iter(table.names().filter(is_new)));
        }
        for name in names {
            let find = |table: &Self| {
                table
                    .names()
                    .position(|own| own == name)
                    .or_else(|| table.names().position(|own| own.eq_ignore_ascii_case(name)))
            };
            let found = Vec::from_iter(tables.iter().map(|table| (table, find(table))));
            joined.columns.push((name.into(), joined_column(&found)));
        }
        Ok(joined)
    }
}

/// One column from each table that has it: numbers if all are, and otherwise text.
fn joined_column(parts: &[(&Table, Option<usize>)]) -> Column {
    let mut numbers = Vec::new();
    for &(table, column) in parts {
        match column.map(|column| &table.columns[column].1) {
            Some(Column::Numbers(own)) => numbers.extend(own),
            None => numbers.resize(numbers.len() + table.rows(), f64::NAN),
            Some(Column::Text(_)) => {
                let cells = parts.iter().flat_map(|&(table, column)| {
                    (0..table.rows()).map(move |row| {
                        column.map_or("".into(), |column| table.with_point(row, column))
                    })
                });
                return Column::Text(Text::from_iter(cells));
            }
        }
    }
    Column::Numbers(numbers)
}
