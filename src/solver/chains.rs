//! A sum on meshes as independent chains.
//!
//! The terms that change in time step together. A map has one state, which every row
//! reads, and so is a chain of its own over a series of one step.

use std::sync::Arc;

use crate::data::Series;
use crate::latent::{InTime, Matern, Sum, Term};

/// Each chain's terms, with the series that it runs over. The rows and the targets keep
/// their order.
pub fn split(sum: &Sum, series: &Arc<Series>) -> Vec<(Sum, Arc<Series>)> {
    if !sum.has_maps() {
        return vec![(sum.clone(), series.clone())];
    }
    let chain = |is_own: &dyn Fn(&Term) -> bool, mut series: Series| {
        // A site that reads one term alone knows it by its number in the sum.
        for term in series
            .sites
            .iter_mut()
            .filter_map(|site| site.term.as_mut())
        {
            let (before, rest) = sum.terms.split_at(usize::from(*term));
            let number = before.iter().filter(|other| is_own(other)).count();
            *term = if is_own(&rest[0]) {
                number as u8
            } else {
                u8::MAX
            };
        }
        (sum.only(is_own), Arc::new(series))
    };
    let is_independent = |term: &Term| {
        term.get()
            .is_some_and(|own: &Matern| own.in_time == InTime::Independent)
    };
    let steps = match sum
        .terms
        .iter()
        .all(|term| term.is_map() || is_independent(term))
    {
        true => series.without_gaps(),
        false => Series::clone(series),
    };
    let changing = chain(&|term| !term.is_map(), steps);
    let maps = sum.terms.iter().filter(|term| term.is_map());
    let maps = maps.map(|map| chain(&|term| term.name == map.name, series.flattened()));
    [changing]
        .into_iter()
        .filter(|own| !own.0.terms.is_empty())
        .chain(maps)
        .collect()
}
