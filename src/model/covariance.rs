//! The covariance of a model's estimates.

use faer::prelude::*;

use super::Model;
use crate::data::Table;
use crate::error::Result;

/// An estimate, with its part of a square root of the covariance.
struct Row {
    name: String,
    estimate: f64,
    error: f64,
    root: Vec<f64>,
}

impl Row {
    fn covariance(&self, other: &Self) -> f64 {
        let [a, b] = [self, other].map(|row| ColRef::from_slice(&row.root));
        let scale = a.norm_l2() * b.norm_l2();
        let correlation = match self.name == other.name {
            true => 1.0,
            false if scale > 0.0 => a.transpose() * b / scale,
            false => 0.0,
        };
        correlation * self.error * other.error
    }
}

impl Model {
    fn coefficient_rows(&self) -> Result<Vec<Row>> {
        let (report, trend) = (&self.report, &self.sample.trend);
        if report.coefficient_errors.is_empty() {
            return Ok(Vec::new());
        }
        let root = trend.basis() * self.normal.gls()?.root.subrows(0, trend.count());
        let row = |(k, name): (usize, &String)| {
            Some(Row {
                name: name.clone(),
                estimate: *report.coefficients.get(name)?,
                error: *report.coefficient_errors.get(name)?,
                root: root.row(k).iter().copied().collect(),
            })
        };
        Ok(trend.names.iter().enumerate().filter_map(row).collect())
    }

    fn parameter_rows(&self) -> Vec<Row> {
        let mut rows = Vec::new();
        for (name, errors) in self.report.standard_errors.iter() {
            let estimates = self.report.parameters.get(name).unwrap_or_default();
            for (k, (&estimate, &error)) in estimates.iter().zip(errors).enumerate() {
                let columns = self.spread.iter();
                rows.push(Row {
                    name: match errors.len() {
                        1 => name.into(),
                        _ => format!("{name}[{}]", k + 1),
                    },
                    estimate,
                    error,
                    root: columns
                        .map(|column| column.get(name).map_or(0.0, |own| own[k]))
                        .collect(),
                });
            }
        }
        rows
    }

    /// The mean's coefficients and the free parameters, with their covariance. Each has
    /// a row with its `name` and its `estimate`, and a column of its own. A list's
    /// entries are named as `gamma[1]`. Coefficients and parameters are taken as uncorrelated,
    /// as they are in a long Gaussian record.
    ///
    /// ```
    /// # use driftfield::{Config, Data, Table};
    /// # let stations = Table::read("examples/data/irish_stations.csv")?;
    /// # let data = Data::read("examples/data/irish_wind.csv")?;
    /// # let data = data.with_stations(stations);
    /// # let config = Config::parse("data.until = '1961-01-20'
    /// #     model = { family = 'continuum', alpha = 0, alpha_s = 2 }")?;
    /// # let model = driftfield::fit(&data, &config)?;
    /// let covariance = model.covariance()?;
    /// assert_eq!(covariance.text("name")?[0], "intercept");
    /// let error = model.report().coefficient_errors["intercept"];
    /// assert_eq!(covariance.numbers("intercept")?[0], error * error);
    /// # Ok::<(), driftfield::Error>(())
    /// ```
    pub fn covariance(&self) -> Result<Table> {
        let groups = [self.coefficient_rows()?, self.parameter_rows()];
        let rows = || (0..2).flat_map(|group| groups[group].iter().map(move |row| (group, row)));
        let mut table = Table::new("the covariance")
            .with_text("name", rows().map(|row| &row.1.name))?
            .with_numbers("estimate", rows().map(|row| row.1.estimate).collect())?;
        for (group, column) in rows() {
            let entry = |(own, row): (usize, &Row)| {
                if own == group {
                    row.covariance(column)
                } else {
                    0.0
                }
            };
            // A covariate may have the name of a parameter.
            let is_taken = table.names().any(|name| name == column.name);
            let name = format!("{}{}", column.name, if is_taken { "'" } else { "" });
            table = table.with_numbers(&name, rows().map(entry).collect())?;
        }
        Ok(table)
    }
}
