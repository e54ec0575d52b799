//! How a NetCDF file describes its grid, so that results can go back on it.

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
    /// In the file's order.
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
