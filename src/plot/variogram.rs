//! A variogram, with any model laid over it.

use std::path::Path;

use super::Figure;
use super::sheet::{Mark, Panel, Sheet};
use crate::error::Result;
use crate::variogram::Variogram;

impl Variogram {
    /// Draws the variogram, the correlations by direction, and the separability
    /// and asymmetry functions, as PNG or SVG by the name's ending. Dots are
    /// the data's, and lines a model's.
    ///
    /// ```
    /// use driftfield::{Bins, Config};
    ///
    /// # use driftfield::{Data, Table};
    /// # let stations = Table::read("examples/data/irish_stations.csv")?;
    /// # let data = Data::read("examples/data/irish_wind.csv")?;
    /// # let data = data.with_stations(stations);
    /// let config = Config::default().set("data.until=1961-01-20")?;
    /// let path = std::env::temp_dir().join("driftfield-doc-variogram.svg");
    /// driftfield::variogram(&data, &config, &Bins::default(), false)?
    ///     .plot(&path)?;
    /// assert!(path.exists());
    /// # Ok::<(), driftfield::Error>(())
    /// ```
    pub fn plot(&self, path: impl AsRef<Path>) -> Result<()> {
        self.sheet()?.write(path.as_ref())
    }

    pub(super) fn sheet(&self) -> Result<Sheet> {
        let table = &self.table;
        let lags = table.numbers("lag")?;
        let directions = table.text("direction")?;
        let distances = table.numbers("distance")?;
        let [later, earlier] = ["variable", "earlier_variable"].map(|name| {
            table
                .text(name)
                .unwrap_or(vec![String::new(); table.rows()])
        });
        let longest = lags.iter().copied().fold(0.0, f64::max);
        let axis = format!("distance, {}", self.length_unit);
        // One column against distance, with a colour for each group of rows.
        let panel = |title: String,
                     column: &str,
                     keep: &dyn Fn(usize) -> bool,
                     group: &dyn Fn(usize) -> String| {
            let mut panel = Panel::new(title, [&axis, column]);
            let values = table.numbers(column)?;
            let (rows, model): (Vec<usize>, _) = (
                (0..table.rows()).filter(|&row| keep(row)).collect(),
                table.numbers(&format!("model_{column}")),
            );
            for (colour, rows) in rows
                .chunk_by(|&a, &b| group(a) == group(b))
                .enumerate()
                .take(8)
            {
                let curve = |values: &[f64]| {
                    rows.iter()
                        .map(|&row| [distances[row], values[row]])
                        .collect::<Vec<_>>()
                };
                match &model {
                    Ok(model) => panel.add(Mark::Line, colour, curve(model)),
                    Err(_) => panel.add(
                        Mark::Thin,
                        colour,
                        curve(&values)
                            .into_iter()
                            .filter(|_| self.parameters.is_none()),
                    ),
                };
                panel
                    .add(Mark::Dots, colour, curve(&values))
                    .label(group(rows[0]));
            }
            Ok(panel)
        };
        let by_lag = |row: usize| format!("lag {}", lags[row]);
        let by_direction = |row: usize| format!("towards {}°", directions[row]);
        let whole = |row: usize| directions[row] == "all";
        let first = longest.min(1.0);
        let mut panels = Vec::new();
        if later[0].is_empty() {
            panels.push(panel("Variogram".into(), "semivariance", &whole, &by_lag)?);
            if !(0..table.rows()).all(whole) {
                let sectors = |row: usize| !whole(row) && lags[row] == first;
                panels.push(panel(
                    format!("Correlation at lag {first}"),
                    "correlation",
                    &sectors,
                    &by_direction,
                )?);
                panels.push(panel(
                    format!("Asymmetry at lag {first}"),
                    "asymmetry",
                    &sectors,
                    &by_direction,
                )?);
            }
            if longest > 0.0 {
                panels.push(panel(
                    "Departure from separability".into(),
                    "separability",
                    &|row| whole(row) && lags[row] > 0.0,
                    &by_lag,
                )?);
            }
        } else {
            let mut pairs: Vec<(&String, &String)> =
                later.iter().zip(&earlier).filter(|(a, b)| a <= b).collect();
            pairs.dedup();
            for (a, b) in pairs.into_iter().take(15) {
                let title = if a == b {
                    a.clone()
                } else {
                    format!("{a} with {b}")
                };
                panels.push(panel(
                    title,
                    "correlation",
                    &|row| whole(row) && (&later[row], &earlier[row]) == (a, b),
                    &by_lag,
                )?);
            }
        }
        Ok(Sheet {
            size: (420, 310),
            ..Sheet::new(panels)
        })
    }
}
