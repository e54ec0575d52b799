//! Data that have been read for a formula.

use std::sync::Arc;

use crate::data::direction;
use crate::data::sources::Predictor;
use crate::data::{
    Curve, Data, Listed, Record, Request, Rows, Sharing, Table, ValueBounds, Variables,
    accumulated, positions,
};
use crate::error::{Result, require};
use crate::faults::{Fault, without_coded_covariates};
use crate::formula::Formula;
use crate::likelihood::Response;
use crate::model::{Intake, Omitted, Received, Sample, Trend, find_limits};

#[derive(Clone)]
pub struct Dataset<'a> {
    pub data: &'a Data,

    pub formula: Formula,
    pub record: Record,
    /// The readings that are codes for a missing value, which `record` lacks.
    pub codes: Option<Intake>,
    /// What a sample of its rows is to remember of the rest.
    pub omitted: Arc<Omitted>,
    /// The variables of the formula's sources, and a word on what they add once that is known.
    pub predictors: Arc<Vec<Predictor>>,
    pub choices: Vec<String>,
    /// What each column was taken for.
    pub reading: Vec<String>,
    pub notes: Vec<String>,
}

impl<'a> Dataset<'a> {
    pub fn read(data: &'a Data, formula: &Formula) -> Result<Self> {
        Self::shared(data, formula, Sharing::None)
    }

    /// Does some work with what a formula requests of its data.
    pub fn requesting<T>(
        formula: &Formula,
        sharing: Sharing,
        work: impl FnOnce(&Request) -> T,
    ) -> T {
        let varying = formula
            .fields
            .iter()
            .flat_map(|field| [&field.kappa_by, &field.tau_by, &field.anisotropy_by]);
        let extras = Vec::from_iter(varying.flatten().cloned());
        let covariates = Trend::columns_read(formula);
        work(&Request {
            thinning: None,
            options: &formula.data,
            covariates: &covariates,
            levels: None,
            quantity: None,
            values: true,
            geographic: false,
            style: None,
            variables: if formula.is_multivariate() {
                Variables::Detected
            } else if formula.takes_several_variables() {
                Variables::Labelled
            } else {
                Variables::Named
            },
            sharing,
            extras: &extras,
            memory: formula.solver.memory(),
        })
    }

    pub(super) fn rows(
        data: &Data,
        formula: &Formula,
        sharing: Sharing,
    ) -> Result<(Arc<Table>, Rows)> {
        let (table, rows) = Self::requesting(formula, sharing, |request| {
            let table = data.table(request)?;
            Rows::read(&table, data.stations.as_deref(), request).map(|rows| (table, rows))
        })?;
        let others = formula
            .fields
            .iter()
            .flat_map(|field| [&field.wind, &field.covariates])
            .flatten();
        for name in formula.data.select.keys() {
            let has_it = |own: &Table| own.find(&[name]).is_some() || own.selected.contains(name);
            require!(
                has_it(&table)
                    || !formula.sources.is_empty()
                    || others.clone().any(|other| has_it(other)),
                "{}: data.select has `{name}`, and there is no such column or dimension. {}",
                table.source,
                table.listing()
            );
        }

        Ok((table, rows))
    }

    /// If the table is divided among ranks, the record is too.
    pub fn shared(data: &'a Data, formula: &Formula, sharing: Sharing) -> Result<Self> {
        super::laplace::check(formula)?;
        let (table, mut rows) = Self::rows(data, formula, sharing)?;
        let mut notes = Vec::new();
        formula.response.check(&formula.data, &rows, &table)?;
        let transform = Sample::transform_of(formula)?;
        let outside = Received::outside_domain(transform, &rows, &table);
        let record = Record::new(
            &mut rows,
            &table,
            formula.time.step()?,
            formula.takes_any_times(),
            &mut notes,
        )?;
        let described = table.georeference_of(formula.data.value.as_deref());
        let source = table.source.clone();
        let stations = data.stations.clone().or_else(|| table.stations.clone());
        let name = table.without_folders(&source);
        let mut reading = std::mem::take(&mut rows.reading);
        data.drop_folders(&table, &mut reading);
        data.drop_folders(&table, &mut notes);
        // Sorting needs their room.
        drop((table, rows));
        let mut terms = Trend::columns_read(formula);
        terms.truncate(terms.len() - formula.data.auxiliary().len());
        let record = without_coded_covariates(record.in_order(), None, &terms, &mut notes);
        let received = Received::new(record, None, formula.outliers);
        received.check_domain(transform, &outside)?;
        let averages = formula.response.is_gaussian() && formula.data.test.is_none();
        let mut record = received
            .record
            .merged(&formula.data, averages, &name, &mut notes);
        if formula.data.circular.is_none()
            && formula.takes_several_variables()
            && direction::is_circular(&record, formula.data.value.as_deref())
        {
            let mut formula = formula.clone();
            formula.data.circular = Some(true);
            let mut dataset = Self::shared(data, &formula, sharing)?;
            dataset.notes.push(format!("{name}: the values are directions in degrees, so the model is of their unit vectors"));
            return Ok(dataset);
        }
        let mut omitted = Omitted::default();
        let is_accumulated = formula
            .data
            .accumulated
            .unwrap_or_else(|| accumulated::are_totals(&record));
        if is_accumulated {
            record = accumulated::amounts(record, &mut omitted.totals);
            require!(
                record.count() > 0,
                "{source}: data.accumulated needs readings at one place in steps that follow one another: remove that key"
            );
            notes.push(format!("{name}: the readings are running totals, so the model is of the amount in each step. data.accumulated=false turns this off"));
        }
        if let Some(stations) = &stations {
            omitted.listed = Self::requesting(formula, sharing, |request| {
                Listed::new(stations, &record, request)
            })?;
        }
        let mut formula =
            super::gridded::formula(formula, &mut record).map_err(|error| error.within(&source))?;
        formula.data.accumulated = is_accumulated.then_some(true);
        super::domain::choose(
            &mut formula,
            &mut record.frame,
            &positions(&record.places),
            record.place_comm,
        )
        .map_err(|error| error.within(&source))?;
        if formula.response == Response::Censored {
            notes.extend(
                find_limits(&mut formula.data, &record.values)
                    .map_err(|error| error.within(&source))?,
            );
        }
        let is_of_grid = formula.solver.is_spectral();
        record.frame.georeference =
            described.map(|own| own.of_model(is_of_grid, record.variables.len()).into());
        let predictors: Arc<Vec<_>> =
            super::sources::predictors(&formula, &record, stations.as_deref())?.into();
        reading.extend(super::sources::describe(&predictors));
        Ok(Self {
            predictors,
            choices: Vec::new(),
            data,
            formula,
            record,
            codes: received.codes,
            omitted: omitted.into(),
            reading,
            notes,
        })
    }

    /// The same data for another formula, with the places and no rows.
    pub fn under(&self, formula: Formula) -> Self {
        Self {
            data: self.data,

            formula,
            record: self.record.blank(),
            codes: None,
            omitted: self.omitted.clone(),
            predictors: self.predictors.clone(),
            choices: Vec::new(),
            reading: self.reading.clone(),
            notes: self.notes.clone(),
        }
    }

    /// The rows that a model takes of some readings, and the faults of the rest.
    pub fn taken(&self, record: Record) -> Result<(Self, Vec<Fault>)> {
        let mut dataset = self.under(self.formula.clone());
        let listed = &self.omitted.listed;
        let intake = Intake::new(record, &self.formula, listed, &mut dataset.notes)
            .map_err(|error| error.within(self.data.source.name()))?;
        let mut bounds = ValueBounds::default();
        if self.formula.seeks_bounds() && intake.record.variables.len() <= 1 {
            match &intake.envelope {
                Some(envelope) => bounds.cap(envelope.clips.iter().copied()),
                None => bounds = ValueBounds::of(&intake.sound()),
            }
            let is_given = self.formula.data.floor.is_some() || self.formula.data.ceiling.is_some();
            if (is_given || !bounds.is_empty())
                && intake.envelope.is_none()
                && self.formula.seeks_curve()
            {
                dataset.formula.curve = Curve::of(&intake.sound().on_every_rank());
            }
            bounds.cap(listed.column("capacity"));
        }
        dataset.omitted = intake.omitted(&Omitted {
            bounds,
            ..Omitted::clone(&self.omitted)
        });
        dataset.notes.extend(intake.note());
        let faults = intake.faults_with(self.codes.as_ref());
        dataset.record = intake.into_rows();
        dataset.add_guide()?;
        Ok((dataset, faults))
    }

    /// Takes its rows, and leaves it the places.
    pub fn take_record(&mut self) -> Record {
        let blank = self.record.blank();
        std::mem::replace(&mut self.record, blank)
    }

    /// The results of some independent tasks, in order. Ranks share them out,
    /// and each is given the data to do its own with.
    pub fn spread<T: serde::Serialize + serde::de::DeserializeOwned>(
        &self,
        count: usize,
        work: impl FnOnce(std::ops::Range<usize>, &Self) -> Result<Vec<T>>,
    ) -> Result<Vec<T>> {
        self.formula.solver.comm.spread(count, |own, comm| {
            let mut dataset = self.clone();
            dataset.formula.solver.comm = comm;
            work(own, &dataset)
        })
    }
}
