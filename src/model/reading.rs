//! Reading further tables as a model's own data were read.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use super::{Model, Received};
use crate::data::{Data, Record, Request, Rows, Sharing, Table, Variables, accumulated};
use crate::error::Result;

impl Model {
    /// The covariates that are terms of the mean.
    pub(crate) fn terms(&self) -> &[String] {
        let all = &self.sample.trend.covariates;
        &all[..all.len() - self.sample.options.auxiliary().len()]
    }
    pub(crate) fn request(&self, values: bool) -> Request<'_> {
        let sample = &self.sample;
        let record = &self.sample.record;
        let geographic = record.frame.centre.is_some();
        let style = Some(record.clock.style);
        Request {
            options: &sample.options,
            covariates: &sample.trend.covariates,
            levels: Some(&record.levels),
            quantity: Some(&record.quantity),
            values,
            geographic,
            style,
            variables: Variables::Known(&record.variables),
            thinning: None,
            sharing: Sharing::None,
            extras: &[],
            memory: self.solver.memory(),
        }
    }

    /// A station that is only named is one of the model's own.
    pub(crate) fn rows_of(&self, data: &Data, request: &Request) -> Result<(Arc<Table>, Rows)> {
        let table = data.table(request)?;
        let own = self.station_table()?;
        let rows = Rows::read(
            &table,
            data.stations
                .as_deref()
                .or(table.stations.as_deref())
                .or(own.as_ref()),
            request,
        )?;
        Ok((table, rows))
    }

    /// The same, checked against the model's response.
    pub(crate) fn rows(&self, data: &Data, request: &Request) -> Result<(Arc<Table>, Rows)> {
        let (table, rows) = self.rows_of(data, request)?;
        self.sample.response.check(request.options, &rows, &table)?;
        Ok((table, rows))
    }

    /// Further observations, on the model's plane and axis.
    pub(crate) fn further(
        &self,
        data: &Data,
        notes: &mut Vec<String>,
    ) -> Result<(Arc<Table>, Rows, Received)> {
        let sample = &self.sample;
        let (table, mut rows) = self.rows(data, &self.request(true))?;
        let outside = Received::outside_domain(sample.transform, &rows, &table);
        let record = sample
            .record
            .with_rows(&mut rows, &table, notes)?
            .in_order();
        sample
            .trend
            .check_levels(&record)
            .map_err(|error| error.within(&table.source))?;
        let known = sample.in_units();
        let record =
            crate::faults::without_coded_covariates(record, Some(&known), self.terms(), notes);
        let mut received = Received::new(record, Some(&known), sample.outliers);
        received.check_domain(sample.transform, &outside)?;
        received.record = received.record.merged(
            &sample.options,
            sample.response.is_gaussian(),
            &table.source,
            notes,
        );
        if sample.options.accumulated == Some(true) {
            received.totals.clone_from(&sample.omitted.totals);
            received.record = accumulated::amounts(received.record, &mut received.totals);
        }
        Ok((table, rows, received))
    }

    fn station_table(&self) -> Result<Option<Table>> {
        let record = self.sample.with_suspects();
        let record = record.present();
        let latest: BTreeMap<&String, usize> = record
            .places
            .iter()
            .enumerate()
            .filter_map(|(k, place)| Some((place.name.as_ref()?, k)))
            .collect();
        let mut table = Table::new("the model's stations").with_text("station", latest.keys())?;
        let axes = record.frame.standard_names();
        for (axis, name) in axes.into_iter().enumerate() {
            table = table.with_numbers(
                name,
                latest
                    .values()
                    .map(|&k| record.places[k].position[axis])
                    .collect(),
            )?;
        }
        for (k, values) in steady_covariates(&record).into_iter().enumerate() {
            let Some(values) = values else { continue };
            let name = &self.sample.trend.covariates[k];
            let values = latest.values().map(|&place| values[place]);
            table = match record.levels_of(k) {
                [] => table.with_numbers(name, values.collect())?,
                levels => table.with_text(
                    name,
                    values.map(|level| {
                        if level.is_nan() {
                            ""
                        } else {
                            &levels[level as usize]
                        }
                    }),
                )?,
            };
        }
        Ok((!latest.is_empty()).then_some(table))
    }
}

/// Each covariate by place, unless it has changed over time at some place.
pub fn steady_covariates(record: &Record) -> Vec<Option<Vec<f64>>> {
    let by_place = |column: &Vec<f64>| {
        let readings = || {
            record
                .stamps
                .iter()
                .map(|stamp| stamp.site as usize)
                .zip(column.iter().copied())
        };
        let mut values = vec![f64::NAN; record.places.len()];
        let last: Vec<_> = readings().collect::<HashMap<_, _>>().into_iter().collect();
        record
            .comm
            .concat(last)
            .into_iter()
            .for_each(|(place, value)| values[place] = value);
        record
            .comm
            .all(readings().all(|(place, value)| values[place] == value))
            .then_some(values)
    };
    record.covariates.iter().map(by_place).collect()
}
