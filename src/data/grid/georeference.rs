//! How a NetCDF file describes its places and values, so that results are described
//! alike and can go back on its grid.

use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(untagged)]
pub enum Attribute {
    Text(String),
    Numbers(Vec<f64>),
}

pub type Attributes = Vec<(String, Attribute)>;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Coordinate {
    pub name: String,
    pub attributes: Attributes,
    /// In the file's order. Empty unless it is an axis of a grid.
    pub values: Vec<f64>,
}

/// That of one variable.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Georeference {
    /// East and north.
    pub axes: [Coordinate; 2],
    /// The name of the times.
    pub time: String,
    pub units: Option<String>,
    /// The name and the attributes of its grid mapping.
    pub mapping: Option<(String, Attributes)>,
}

impl Georeference {
    /// What holds for the results of a model. Only a model of the grid as a whole writes
    /// on it, and several variables have no one unit.
    pub fn of_model(&self, is_of_grid: bool, variables: usize) -> Self {
        let mut own = self.clone();
        if !is_of_grid {
            own.axes.iter_mut().for_each(|axis| axis.values.clear());
        }
        own.units.take_if(|_| variables > 1);
        own
    }
}
