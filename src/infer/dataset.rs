//! Data that have been read for a formula.

use crate::data::{Data, Record, Request, Rows, Sharing, Variables};
use crate::error::Result;
use crate::formula::Formula;
use crate::model::{Sample, Trend};

#[derive(Clone)]
pub struct Dataset<'a> {
    pub data: &'a Data,
    pub formula: Formula,
    pub record: Record,
    pub notes: Vec<String>,
}

impl<'a> Dataset<'a> {
    pub fn read(data: &'a Data, formula: &Formula) -> Result<Self> {
        Self::shared(data, formula, Sharing::None)
    }

    pub(super) fn rows(data: &Data, formula: &Formula, sharing: Sharing) -> Result<Rows> {
        let covariates = Trend::covariates_of(&formula.mean);
        let request = Request {
            options: &formula.data,
            covariates: &covariates,
            values: true,
            geographic: false,
            style: None,
            variables: if formula.is_multivariate() {
                Variables::Detected
            } else {
                Variables::Named
            },
            sharing,
        };
        Rows::read(&data.table, data.stations.as_deref(), &request)
    }

    /// If the table is divided among ranks, the record is too.
    pub fn shared(data: &'a Data, formula: &Formula, sharing: Sharing) -> Result<Self> {
        let table = &data.table;
        let rows = Self::rows(data, formula, sharing)?;
        let mut notes = Vec::new();
        Sample::check_domain(Sample::transform_of(formula)?, &rows, table)?;
        let mut record = Record::new(&rows, table, formula.time.step()?, &mut notes)?;
        let formula = super::gridded::formula(formula, &mut record)
            .map_err(|error| error.within(&table.source))?;
        if formula.solver.is_spectral() {
            record.frame.georeference = table.grid_of(formula.data.value.as_deref());
        }
        let labels = table
            .find(&["variable"])
            .filter(|_| record.variables.is_empty());
        if labels.is_some_and(|column| rows.differ_in(table, column)) {
            notes.push(
                "the column `variable` is ignored, and all the rows count as \
                 one variable: keep the rows of one, or set \
                 model.family=gneiting-multivariate"
                    .into(),
            );
        }
        Ok(Self {
            data,
            formula,
            record,
            notes,
        })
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
