//! The tables of a sum's profiles, kept from one evaluation to the next.

use std::collections::{HashMap, HashSet};
use std::sync::{Arc, Mutex, PoisonError};

use rayon::prelude::*;

use super::Family;
use super::ageing::Ageing;
use super::profile::Profile;

/// Profiles by their family and the bits of their parameter.
type Tables = HashMap<(Family, u64), Arc<Profile>>;

/// The profiles that were last asked for. Those whose parameter is not
/// estimated serve a whole search.
#[derive(Debug, Default)]
pub struct Profiles {
    tables: Mutex<Tables>,
    ageing: Mutex<HashMap<Family, Arc<Ageing>>>,
}

impl Profiles {
    pub(super) fn ageing(&self, family: Family, dimensions: usize) -> Arc<Ageing> {
        let mut known = self.ageing.lock().unwrap_or_else(PoisonError::into_inner);
        let fresh = || Ageing::new(family, dimensions).into();
        known.entry(family).or_insert_with(fresh).clone()
    }

    pub(super) fn tabulate(
        &self,
        wanted: impl Iterator<Item = (Family, u64)>,
        dimensions: usize,
    ) -> Tables {
        let last = || self.tables.lock().unwrap_or_else(PoisonError::into_inner);
        let known = last().clone();
        let profile = |key @ (family, bits): (Family, u64)| {
            let fresh = || Profile::of(family, f64::from_bits(bits), dimensions, None);
            (
                key,
                known.get(&key).cloned().unwrap_or_else(|| fresh().into()),
            )
        };
        let distinct = Vec::from_iter(wanted.collect::<HashSet<_>>());
        let tables: Tables = distinct.into_par_iter().map(profile).collect();
        *last() = tables.clone();
        tables
    }
}
