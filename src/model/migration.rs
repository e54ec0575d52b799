//! What a model from an earlier file needs, to be like one that is fitted now.

use std::path::Path;
use std::sync::Arc;

use super::Model;
use crate::data::grid::{Attribute, Coordinate};
use crate::data::table::normalised;
use crate::data::unit::{AXES, VALUE};

fn unit(axis: &Coordinate) -> Option<String> {
    axis.attributes
        .iter()
        .find_map(|attribute| match attribute {
            (name, Attribute::Text(unit)) if name == "units" => Some(unit.clone()),
            _ => None,
        })
}

impl Model {
    /// Gives names the one spelling that they are now matched by, takes the units from any
    /// NetCDF description, and drops the folders from the notes. The pilot of
    /// `model.outliers=downweight` is not read: its verdicts stand, as the rows' discounts.
    pub(crate) fn migrate_to_version_6(&mut self) {
        let record = &mut self.sample.record;
        let stations = record
            .places
            .iter_mut()
            .filter_map(|place| place.name.as_mut());
        for name in stations
            .chain(&mut record.variables)
            .chain(record.levels.iter_mut().flatten())
        {
            *name = normalised(name).into_owned();
        }
        if let Some(described) = &record.frame.georeference {
            let units = &mut Arc::make_mut(&mut record.quantity).units;
            units.extend(described.units.clone().map(|unit| (VALUE.into(), unit)));
            let axes = AXES
                .iter()
                .zip(&described.axes)
                .filter(|_| record.frame.centre.is_none());
            units.extend(axes.filter_map(|(&key, axis)| Some((key.into(), unit(axis)?))));
        }
        // The lines on the reading name the data and the stations, in these ways.
        let report = &mut self.report;
        let data = report
            .reading
            .first()
            .and_then(|line| Some(line.rsplit_once(": ")?.0));
        let listed = |line: &String| {
            Some(
                line.split_once("` of ")?
                    .1
                    .rsplit_once(", as ")?
                    .0
                    .to_owned(),
            )
        };
        let files = data
            .map(String::from)
            .into_iter()
            .chain(report.reading.iter().filter_map(listed));
        let folder = |file: String| Some(format!("{}/", Path::new(&file).parent()?.to_str()?));
        for folder in Vec::from_iter(files.filter_map(folder).filter(|folder| folder.len() > 2)) {
            for line in report.reading.iter_mut().chain(&mut report.notes) {
                *line = line.replace(&folder, "");
            }
        }
    }
}
