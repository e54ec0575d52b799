//! The covariance of a sum on a grid of time lags.
//!
//! A class is a lag with a later and an earlier variable. In each class the
//! covariance is a few parts, and each part is seven numbers with their
//! tangents. So a gradient costs the same for any number of parameters.

mod covariance;
mod partials;
mod profile;

use std::sync::Arc;

use faer::{ColMut, Mat};
use rayon::prelude::*;

pub use covariance::{Covariance, Lag, Part};
pub(crate) use covariance::{Family, Shape};
pub use partials::Partials;
pub use profile::{Profile, Profiles};

use super::Sum;
use crate::data::Site;
use crate::error::{Error, Result, require};
use crate::linalg::{Dual, Linearised, dense, dot};
use crate::parameter::Parameters;

/// A part's amplitude, its shift to the east and north, its metric's xx, xy and
/// yy, and its profile's parameter.
pub(crate) type Numbers = [f64; 7];

enum Form {
    Radial(Arc<Profile>),
    Station,
    Uniform,
}

/// One part of one class.
struct Entry {
    numbers: Numbers,
    form: Form,
    /// The term of the sum that it belongs to.
    term: u8,
}

/// The covariance of a [`Sum`] at some parameters, between any two readings
/// within some steps of each other.
#[derive(Default)]
pub struct Kernel {
    variables: usize,
    classes: usize,
    /// The number of parts in each class.
    parts: usize,
    /// By lag, then by later variable, then by earlier variable, then by part.
    entries: Vec<Entry>,
    tangents: Vec<Vec<Numbers>>,
    /// The variance that each variable's readings have with themselves alone.
    noise: Option<Linearised<Vec<f64>>>,
}

/// Calls `visit(term, part)` on each part of each class.
fn visit_parts(
    sum: &Sum,
    at: &Parameters<Dual>,
    lags: usize,
    mut visit: impl FnMut(usize, Part),
) -> Result<()> {
    let covariances = sum
        .terms
        .iter()
        .map(|term| term.component.covariance(&at.scope(&term.scope)));
    let covariances: Vec<Covariance> = covariances.collect::<Result<_>>()?;
    let variables = sum.variables();
    let mut counts = vec![None; covariances.len()];
    for class in 0..lags * variables * variables {
        let pair = [class / variables % variables, class % variables];
        let lag = Lag::new(class / variables / variables, sum.step, pair);
        for (term, covariance) in covariances.iter().enumerate() {
            let parts = covariance.at(lag);
            require!(
                *counts[term].get_or_insert(parts.len()) == parts.len(),
                "the covariance of `{}` must have as many parts at each lag: \
                 give a part that vanishes an amplitude of zero",
                sum.terms[term].name
            );
            parts.into_iter().for_each(|part| visit(term, part));
        }
    }
    Ok(())
}

impl Kernel {
    pub(super) fn new(sum: &Sum, at: &Linearised<Parameters>, lags: usize) -> Result<Self> {
        let mut found = Vec::new();
        visit_parts(sum, &at.value.constant(), lags, |term, part| {
            found.push((term, part.numbers(|x| x.value), part.shape))
        })?;
        for (term, numbers, shape) in &found {
            let term = &sum.terms[*term];
            require!(
                !matches!(shape, Shape::Station) || term.component.is_by_station(),
                "`{}` has a part for each station, so its `is_by_station` must \
                 be true",
                term.name
            );
            let is_valid = numbers.iter().all(|x| x.is_finite())
                && (!matches!(shape, Shape::Radial(..)) || numbers[6] > 0.0);
            if !is_valid {
                return Err(Error::Numerical(format!(
                    "`{}` has no covariance at these parameters: check them \
                     against the data's units",
                    term.name
                )));
            }
        }
        let tangent = |tangent: &Parameters| {
            let mut slopes = Vec::with_capacity(found.len());
            visit_parts(sum, &at.value.along(tangent), lags, |_, part| {
                slopes.push(part.numbers(|x| x.slope))
            })
            .map(|()| slopes)
        };
        let tangents = at.tangents.par_iter().map(tangent).collect::<Result<_>>()?;
        let radial = found.iter().filter_map(|(.., shape)| match *shape {
            Shape::Radial(family, parameter) => Some((family, parameter.value.to_bits())),
            _ => None,
        });
        let profiles = sum.profiles.tabulate(radial);
        let entry = |(term, numbers, shape): (usize, Numbers, Shape)| {
            let form = match shape {
                Shape::Radial(family, parameter) => {
                    Form::Radial(profiles[&(family, parameter.value.to_bits())].clone())
                }
                Shape::Station => Form::Station,
                Shape::Uniform => Form::Uniform,
            };
            Entry {
                numbers,
                form,
                term: term as u8,
            }
        };
        let variables = sum.variables();
        let classes = lags * variables * variables;
        let parts = found.len() / classes.max(1);
        Ok(Self {
            variables,
            classes,
            parts,
            entries: found.into_iter().map(entry).collect(),
            tangents,
            noise: None,
        })
    }

    /// The covariance of readings: each has this variance more, by its
    /// variable.
    pub(crate) fn with_noise(self, variances: &Linearised<Vec<f64>>) -> Self {
        Self {
            noise: Some(variances.clone()),
            ..self
        }
    }

    #[inline]
    pub(crate) fn class(&self, later: &Site, earlier: &Site, lag: usize) -> usize {
        (lag * self.variables + usize::from(later.variable)) * self.variables
            + usize::from(earlier.variable)
    }

    #[inline]
    fn entries(&self, class: usize) -> &[Entry] {
        &self.entries[class * self.parts..][..self.parts]
    }

    /// A sum of partials for each class, with nothing in it yet.
    pub(crate) fn sums(&self) -> Vec<Partials> {
        vec![
            Partials {
                parts: smallvec::smallvec![[0.0; 7]; self.parts],
                noise: 0.0
            };
            self.classes
        ]
    }

    pub(crate) fn tangents(&self) -> usize {
        self.tangents.len()
    }

    #[inline]
    pub(crate) fn noise(&self, site: &Site) -> f64 {
        self.noise
            .as_ref()
            .map_or(0.0, |noise| noise.value[usize::from(site.variable)])
    }

    /// How far the first term drifts over a lag.
    pub(crate) fn shift(&self, lag: usize) -> [f64; 2] {
        let first = self.entries(lag * self.variables * self.variables).first();
        first.map_or(
            [0.0; 2],
            |Entry {
                 numbers: [_, east, north, ..],
                 ..
             }| { [*east, *north] },
        )
    }

    /// The covariance of two (step, site) pairs of one run, in either order,
    /// without the noise.
    #[inline]
    pub fn between(&self, a: &(usize, Site), b: &(usize, Site)) -> f64 {
        let (later, earlier, lag) = in_order(a, b);
        // C(h, u) = Σ amplitude × f(ρ), over the parts that both sites read.
        let mut covariance = 0.0;
        for entry in self.entries(self.class(later, earlier, lag)) {
            if later.reads(entry.term) && earlier.reads(entry.term) {
                covariance += entry.numbers[0]
                    * match &entry.form {
                        Form::Radial(profile) => profile.value(entry.separation(later, earlier).2),
                        Form::Station => same_station(later, earlier),
                        Form::Uniform => 1.0,
                    };
            }
        }
        covariance
    }

    /// The derivative of [`Self::between`] along each tangent.
    pub fn slopes_between(&self, a: &(usize, Site), b: &(usize, Site)) -> Vec<f64> {
        let (later, earlier, lag) = in_order(a, b);
        let class = self.class(later, earlier, lag);
        let partials = self.with_partials(later, earlier, class, false).1;
        (0..self.tangents())
            .map(|tangent| self.slope(&partials, class, tangent))
            .collect()
    }

    /// The covariance of two readings, and its derivatives. `same` says that
    /// they are one reading.
    #[inline(always)]
    pub(crate) fn with_partials(
        &self,
        later: &Site,
        earlier: &Site,
        class: usize,
        same: bool,
    ) -> (f64, Partials) {
        let mut partials = Partials {
            parts: smallvec::smallvec![[0.0; 7]; self.parts],
            noise: f64::from(same),
        };
        let noise = if same { self.noise(later) } else { 0.0 };
        let covariance = self.partials_into(later, earlier, class, &mut partials.parts);
        (covariance + noise, partials)
    }

    /// The number of parts in each class.
    pub(crate) fn parts(&self) -> usize {
        self.parts
    }

    /// The covariance of two sites without the noise. Each part's partials go
    /// into `out`.
    #[inline(always)]
    pub(crate) fn partials_into(
        &self,
        later: &Site,
        earlier: &Site,
        class: usize,
        out: &mut [Numbers],
    ) -> f64 {
        let mut covariance = 0.0;
        for (entry, own) in self.entries(class).iter().zip(out) {
            *own = match later.reads(entry.term) && earlier.reads(entry.term) {
                true => entry.partials(later, earlier),
                false => [0.0; 7],
            };
            covariance += entry.numbers[0] * own[0];
        }
        covariance
    }

    /// The derivative of one part's numbers along a tangent.
    #[inline]
    pub(crate) fn tangent(&self, tangent: usize, class: usize, part: usize) -> &Numbers {
        &self.tangents[tangent][class * self.parts + part]
    }

    /// Whether a tangent moves a part, in any class.
    pub(crate) fn moves(&self, tangent: usize, part: usize) -> bool {
        (0..self.classes).any(|class| *self.tangent(tangent, class, part) != [0.0; 7])
    }

    /// The derivative of a reading's noise variance along a tangent.
    pub(crate) fn noise_slope(&self, site: &Site, tangent: usize) -> f64 {
        self.noise.as_ref().map_or(0.0, |noise| {
            noise.tangents[tangent][usize::from(site.variable)]
        })
    }

    /// The covariance of some sites over a window of steps, noise included.
    /// The cells are numbered `step * sites + site`.
    pub(crate) fn window(&self, sites: &[Site], steps: usize) -> Mat<f64> {
        let m = sites.len();
        let mut covariance = Mat::zeros(steps * m, steps * m);
        covariance
            .subcols_mut(0, m)
            .copy_from(self.cross(sites, steps, sites, 0));
        for (k, site) in sites.iter().enumerate() {
            covariance[(k, k)] += self.noise(site);
        }
        // C(t, u) = C(t − u, 0), by stationarity.
        dense::sum_diagonals_downwards(&mut covariance, m);
        dense::mirror(covariance.as_mut());
        covariance
    }

    /// The covariance of the cells of such a window with some targets, whose
    /// step is counted from the window's first.
    pub(crate) fn cross(
        &self,
        sites: &[Site],
        steps: usize,
        targets: &[Site],
        step: isize,
    ) -> Mat<f64> {
        let first = step.min(0).unsigned_abs();
        let step = step.max(0) as usize;
        let mut cross = Mat::zeros(steps * sites.len(), targets.len());
        let fill = |(column, target): (ColMut<'_, f64>, &Site)| {
            let cells =
                (first..first + steps).flat_map(|step| sites.iter().map(move |site| (step, *site)));
            for (entry, cell) in column.iter_mut().zip(cells) {
                *entry = self.between(&cell, &(step, *target));
            }
        };
        cross
            .par_col_iter_mut()
            .zip(targets)
            .with_min_len(16)
            .for_each(fill);
        cross
    }

    /// The derivative along one tangent, from the partials of one class.
    #[inline]
    pub(crate) fn slope(&self, partials: &Partials, class: usize, tangent: usize) -> f64 {
        // dC = Σ_parts Σ_k (∂C/∂number_k) d number_k, and the change in the
        // noise's variance where the two readings are one.
        let slopes = &self.tangents[tangent][class * self.parts..];
        let mut slope: f64 = partials
            .parts
            .iter()
            .zip(slopes)
            .map(|(partials, slopes)| dot(partials, slopes))
            .sum();
        if let Some(noise) = self.noise.as_ref().filter(|_| partials.noise != 0.0) {
            slope += partials.noise * noise.tangents[tangent][class % self.variables];
        }
        slope
    }

    /// The derivative along each tangent, from partials summed by class.
    pub(crate) fn slopes(&self, sums: &[Partials]) -> Vec<f64> {
        let along = |tangent| {
            sums.iter()
                .enumerate()
                .map(|(class, sum)| self.slope(sum, class, tangent))
                .sum()
        };
        (0..self.tangents()).map(along).collect()
    }
}

impl Entry {
    /// (x, y) = h − shift, and ρ².
    #[inline]
    fn separation(&self, later: &Site, earlier: &Site) -> (f64, f64, f64) {
        let [_, east, north, xx, xy, yy, _] = self.numbers;
        let x = later.point[0] - earlier.point[0] - east;
        let y = later.point[1] - earlier.point[1] - north;
        // ρ² = (h − shift)ᵀ metric (h − shift).
        (x, y, xx * x * x + 2.0 * xy * x * y + yy * y * y)
    }

    /// The derivatives of amplitude × f(ρ²) in each number. The first is f
    /// itself.
    #[inline(always)]
    fn partials(&self, later: &Site, earlier: &Site) -> Numbers {
        let profile = match &self.form {
            Form::Radial(profile) => profile,
            Form::Station => {
                return [same_station(later, earlier), 0.0, 0.0, 0.0, 0.0, 0.0, 0.0];
            }
            Form::Uniform => return [1.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0],
        };
        let [amplitude, _, _, xx, xy, yy, _] = self.numbers;
        let (x, y, squared) = self.separation(later, earlier);
        let [value, slope, reshaped] = profile.with_slopes(squared);
        let slope = amplitude * slope;
        // ∂ρ²/∂shift = −2 metric (h − shift).
        let [east, north] = [xx * x + xy * y, xy * x + yy * y].map(|pull| -2.0 * slope * pull);
        [
            value,
            east,
            north,
            // ∂ρ²/∂(xx, xy, yy) = (x², 2xy, y²).
            slope * x * x,
            2.0 * slope * x * y,
            slope * y * y,
            amplitude * reshaped,
        ]
    }
}

/// The later site, the earlier one, and the lag.
#[inline]
fn in_order<'a>(a: &'a (usize, Site), b: &'a (usize, Site)) -> (&'a Site, &'a Site, usize) {
    if a.0 >= b.0 {
        (&a.1, &b.1, a.0 - b.0)
    } else {
        (&b.1, &a.1, b.0 - a.0)
    }
}

fn same_station(a: &Site, b: &Site) -> f64 {
    f64::from(a.station.is_some() && a.station == b.station)
}
