//! Outliers and faulty sensors.
use crate::error::Result;
use crate::model::{Model, Report, Sample};
pub struct Findings;
pub fn screen(_: &Model, _: &Sample) -> Result<Findings> {
    Ok(Findings)
}
impl Findings {
    pub fn discounts(&self, _: &Sample) -> Option<Vec<f64>> {
        None
    }
    pub fn report(&self, _: &Sample, _: &mut Report) {}
}
pub fn carry_on(_: &Model, _: &Sample, _: impl Fn(&crate::data::Stamp) -> bool) -> Result<Option<Vec<f64>>> {
    Ok(None)
}
