//! Changes of unit that no file states.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::Rows;
use super::unit::{AXES, VALUE};
use crate::communicator::Communicator;
use crate::error::{Result, require};
use crate::mesh::Bounds;
use crate::text::short;

/// Where most of some readings lie, by which a change of units shows when none are stated.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Extent {
    /// The 5% and the 95% quantile of the values, if they are of one variable.
    values: Option<[f64; 2]>,
    region: Bounds,
    is_planar: bool,
}

impl Extent {
    pub fn of(rows: &Rows, entries: Range<usize>, comm: Communicator) -> Option<Self> {
        /// So many readings tell an extent well enough.
        const ENOUGH: usize = 2000;
        let reading = |k: usize| {
            let place = &rows.place_index.places[rows.place[k] as usize];
            (rows.values[k], place.position)
        };
        let (values, places): (Vec<_>, Vec<_>) = comm
            .thinned(entries.map(reading), ENOUGH)
            .into_iter()
            .unzip();
        let ends = Communicator::ALONE.quantiles(values, [0.05, 0.95])?;
        Some(Self {
            values: (rows.variables.len() <= 1).then_some(ends),
            region: Bounds::of(places),
            is_planar: !rows.geographic,
        })
    }

    /// Whether the values lie far from those known at the same places, and a usual change of
    /// unit would bring them back.
    fn has_other_values(&self, known: &Self) -> bool {
        const ZERO_CELSIUS: f64 = 273.15;
        let Some(([low, high], [least, most])) = self.values.zip(known.values) else {
            return false;
        };
        let width = most - least;
        let gap = (low - most).max(least - high);
        let middle = (low + high) / 2.0;
        let is_within = |value: f64| (least - width..=most + width).contains(&value);
        let is_of_air = middle.min(most).abs() < 60.0;
        let is_shifted = is_of_air
            && [-ZERO_CELSIUS, ZERO_CELSIUS]
                .iter()
                .any(|shift| is_within(middle + shift));
        let is_scaled = !is_within(0.0)
            && [1e-3, 1e-2, 1e2, 1e3]
                .iter()
                .any(|scale| is_within(middle * scale));
        let is_there = known.region.distance(self.region.centre()) == 0.0;
        is_there && high > low && gap > 3.0 * width.max(high - low) && (is_shifted || is_scaled)
    }

    /// Whether the places would lie among the known ones with metres for kilometres, or the
    /// reverse, and as they are lie far off or in a speck.
    fn has_other_places(&self, known: &Self) -> bool {
        let size = known.region.diagonal();
        let is_far = known.region.distance(self.region.centre()) > 10.0 * size;
        let suits = |scale: &f64| {
            let is_amid = known
                .region
                .distance(self.region.centre().map(|x| x * scale))
                < 0.25 * size;
            is_amid && (is_far || (0.2..5.0).contains(&(self.region.diagonal() * scale / size)))
        };
        self.is_planar && [1e-3, 1e3].iter().any(suits)
    }

    /// Refuses readings that seem to be in other units than the known ones, unless both state theirs.
    pub fn check_beside(
        &self,
        known: &Self,
        source: &str,
        other: &str,
        is_stated: impl Fn(&str) -> bool,
    ) -> Result<()> {
        const FIX: &str = "convert them, or state the units of both in their headers";
        require!(
            is_stated(AXES[0]) || !self.has_other_places(known),
            "{source}: its places span {}, and those of {other} {}, as if in other units: {FIX}, \
             as in `x (km)`",
            self.region,
            known.region
        );
        let span = |extent: &Self| extent.values.unwrap_or_default().map(short).join(" to ");
        require!(
            is_stated(VALUE) || !self.has_other_values(known),
            "{source}: its values run from {}, and those of {other} from {}, as if in other \
             units: {FIX}, as in `value (K)`",
            span(self),
            span(known)
        );
        Ok(())
    }
}
