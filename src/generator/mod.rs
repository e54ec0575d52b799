//! Stochastic generators of weather. The regional one is Gaussian, and so an
//! ordinary [`Component`](crate::Component). The other two transform a latent
//! field, and are estimated by pairs.

pub mod exceedance;
pub mod regional;
pub mod weather;

use rand_chacha::ChaCha8Rng;

use crate::data::{Record, Series};
use crate::error::Result;
use crate::linalg::Linearised;
use crate::memory::Memory;
use crate::mesh::geometry::distance;
use crate::pairwise::{Law, Reading};
use crate::parameter::Parameters;
use crate::parameter::{Parameter, Scales, Start};

/// What a generator is asked to draw: the targets of a series, given its rows.
pub struct DrawRequest<'a> {
    pub at: &'a Parameters,
    pub series: &'a Series,
    /// The series' rows and its targets, in its order.
    pub rows: &'a Record,
    pub targets: &'a Record,
    pub memory: Memory,
}

/// Draws a value for each target.
pub type Drawer<'a> = Box<dyn Fn(&mut ChaCha8Rng) -> Vec<f64> + Sync + 'a>;

/// A family whose margins have been estimated, and whose dependence has
/// parameters.
pub trait Generator: Send + Sync {
    fn parameters(&self, start: &Start) -> Vec<Parameter>;

    fn scales(&self, at: &Parameters) -> Result<Scales>;

    /// What the report says of it, under the keys of the configuration's
    /// `[model]` table.
    fn choices(&self) -> serde_json::Value;
    /// A record's rows on the latent scale.
    fn readings(&self, record: &Record) -> Vec<Reading>;

    /// Whether a place of the data had readings enough for a margin of its own.
    fn has_margin(&self, place: usize) -> bool;

    fn law(&self, at: &Linearised<Parameters>, lags: usize) -> Result<Law<'_>>;

    /// The steps around a target whose data a draw agrees with. `None` if draws
    /// cannot follow data.
    fn memory(&self) -> Option<usize>;

    fn drawer<'a>(&'a self, request: DrawRequest<'a>) -> Result<Drawer<'a>>;
}

/// For each place, its own margin or else that of the nearest place with the
/// same variable.
fn nearest_margins<'a, T>(record: &Record, margins: &'a [Option<T>]) -> Vec<&'a T> {
    let points = record.points();
    let known = || (0..margins.len()).filter(|&place| margins[place].is_some());
    let nearest = |place: usize| {
        let alike =
            known().filter(|&other| record.places[other].variable == record.places[place].variable);
        let away = |&other: &usize| {
            (
                distance(points[place], points[other]) as f32,
                other != place,
            )
        };
        alike
            .min_by(|a, b| {
                away(a)
                    .partial_cmp(&away(b))
                    .expect("distances are numbers")
            })
            .expect("each variable has margins")
    };
    (0..points.len())
        .flat_map(|place| &margins[nearest(place)])
        .collect()
}
