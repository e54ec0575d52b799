//! Making a table, a column at a time.

use super::{Column, Content, Dictionary, Table, Text};
use crate::data::time::Zone;
use crate::error::{Location, Result, require};

impl Table {
    /// An empty table. Messages call it by this name.
    pub fn new(name: &str) -> Self {
        Self {
            source: name.into(),
            ..Self::default()
        }
    }

    /// Adds a column of numbers, with NaN for a missing one.
    pub fn with_numbers(self, name: &str, values: Vec<f64>) -> Result<Self> {
        self.with(name, Column::Numbers(values))
    }

    /// Adds a column of text, such as station names or dates.
    pub fn with_text<S: AsRef<str>>(
        self,
        name: &str,
        cells: impl IntoIterator<Item = S>,
    ) -> Result<Self> {
        self.with(name, Column::Text(cells.into_iter().collect()))
    }

    /// Adds a category, whatever its levels look like. A row has the position of its level, or
    /// `None` if it is missing. A mean measures the other levels from the first.
    ///
    /// ```
    /// use driftfield::Table;
    ///
    /// let table = Table::new("plots").with_category("block", ["2", "1"], [Some(1), None])?;
    /// assert_eq!(table.text("block")?, ["1", ""]);
    /// # Ok::<(), driftfield::Error>(())
    /// ```
    pub fn with_category<S: AsRef<str>>(
        self,
        name: &str,
        levels: impl IntoIterator<Item = S>,
        rows: impl IntoIterator<Item = Option<usize>>,
    ) -> Result<Self> {
        let mut cells = Dictionary::default();
        let codes = Vec::from_iter(levels.into_iter().map(|level| cells.code(level.as_ref())));
        for row in rows {
            let code = row.map_or_else(|| Some(cells.code("")), |k| codes.get(k).copied());
            let unlisted = || Location::bad_column(&self.source, name, "has a row with no level");
            cells.text.codes.push(code.ok_or_else(unlisted)?);
        }
        cells.text.set_content(Content::Category);
        self.with(name, Column::Text(cells.text))
    }

    /// Adds lengths of time, in seconds. Beside a column of dates, they can be times of day.
    pub fn with_durations(self, name: &str, seconds: &[f64]) -> Result<Self> {
        self.with(name, Column::Text(Text::of_durations(seconds)))
    }

    /// Names the zone of its times, such as `Europe/Berlin`. Each must also have its offset from
    /// UTC, so a name that the IANA database lacks loses only the future changes of the clocks.
    pub fn in_zone(self, name: &str) -> Self {
        Self {
            zone: Zone::parse(name),
            ..self
        }
    }

    pub(crate) fn with(mut self, name: &str, column: Column) -> Result<Self> {
        let source = &self.source;
        let rows = self.rows();
        require!(
            self.names().all(|other| other != name),
            "{source}: two columns are called `{name}`: rename one"
        );
        if !self.columns.is_empty() && column.len() != rows {
            return Err(Location::bad_column(
                source,
                name,
                format_args!("has {} rows, not {rows}", column.len()),
            ));
        }
        self.columns.push((name.into(), column));
        Ok(self)
    }
}
