//! The covariance of a sum on a grid of time lags.
//!
//! A class is a lag with a later and an earlier variable. In each class the
//! covariance is a few parts, and each part is seven numbers with their
//! tangents. So a gradient costs the same for any number of parameters.
//!
//! The first lags are whole steps. For readings at any times, further ones are
//! knots, between which the numbers are interpolated to about 1e-7.

mod ageing;
mod covariance;
mod form;
mod knots;
mod pairs;
mod partials;
mod profile;
mod profiles;
mod separation;

use faer::{ColMut, Mat};
use rayon::prelude::*;

pub use covariance::{Covariance, Lag, Part};
pub(crate) use covariance::{Family, Shape};
pub use pairs::Derivatives;
pub use partials::Partials;
#[cfg(test)]
pub use profile::{Profile, Radius};
pub use profiles::Profiles;
pub use separation::Located;

use self::form::{Form, Pair};
use self::knots::Knots;
use self::separation::Separation;
use super::Sum;
use super::windborne::carried;
use crate::data::Site;
use crate::error::{Error, Result, require};
use crate::linalg::{Dual, Linearised, dense, dot};
use crate::mesh::sphere::{self, Vector};
use crate::parameter::Parameters;

/// A part's amplitude, its shift to the east and north, its metric's xx, xy and
/// yy, and its profile's parameter. On the sphere, its turn takes the place of
/// xy and yy.
pub(crate) type Numbers = [f64; 7];

/// Two readings that are closer in time than this many steps count as this far apart.
const SHORTEST_LAG: f64 = 1e-7;

/// One part of one class.
struct Entry {
    numbers: Numbers,
    form: Form,
    /// The term of the sum that it belongs to.
    term: u8,
    is_borne: bool,
}

impl Entry {
    /// Whether it can give two sites any covariance.
    #[inline(always)]
    fn joins(&self, pair: &Pair) -> bool {
        pair.reads(self.term) && !(matches!(self.form, Form::Station) && pair.same_station() == 0.0)
    }
}

/// The covariance of a [`Sum`] at some parameters, between any two readings
/// within some steps of each other.
#[derive(Default)]
pub struct Kernel {
    variables: usize,
    on_sphere: bool,
    /// The lags of whole steps, and the knots that follow them.
    lags: usize,
    knots: Option<Knots>,
    classes: usize,
    /// The number of parts in each class.
    parts: usize,
    /// By lag, then by later variable, then by earlier variable, then by part.
    entries: Vec<Entry>,
    tangents: Vec<Vec<Numbers>>,
    /// Each tangent with each part that it moves, in any class.
    moved: Vec<(usize, usize)>,
    /// The variance that each variable's readings have with themselves alone.
    noise: Option<Linearised<Vec<f64>>>,
}

/// Calls `visit(term, part)` on each part of each class.
fn visit_parts(
    sum: &Sum,
    at: &Parameters<Dual>,
    lags: &[f64],
    mut visit: impl FnMut(usize, Part),
) -> Result<()> {
    let covariances = sum
        .terms
        .iter()
        .map(|term| term.component.covariance(&at.scope(&term.scope)));
    let covariances: Vec<Covariance> = covariances.collect::<Result<_>>()?;
    let variables = sum.variables();
    let mut counts = vec![None; covariances.len()];
    for class in 0..lags.len() * variables * variables {
        let pair = [class / variables % variables, class % variables];
        let lag = Lag::new(lags[class / variables / variables], sum.step, pair);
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
    /// With this many lags of whole steps, and with any lag up to a `span` of steps.
    pub(crate) fn new(
        sum: &Sum,
        at: &Linearised<Parameters>,
        lags: usize,
        span: Option<usize>,
    ) -> Result<Self> {
        let on_sphere = sum.is_on_sphere();
        let knots = span.map(|span| Knots::new([SHORTEST_LAG, span.max(1) as f64], 8));
        let further = knots
            .iter()
            .flat_map(|knots| (0..knots.count()).map(|k| knots.value(k)));
        let all_lags = Vec::from_iter((0..lags).map(|lag| lag as f64).chain(further));
        let mut found = Vec::new();
        let mut borne = Vec::new();
        let mut is_isotropic = true;
        visit_parts(sum, &at.value.constant(), &all_lags, |term, part| {
            let [xx, xy, yy] = part.metric.map(|entry| entry.value);
            is_isotropic &= xy == 0.0 && xx == yy || xx.is_nan();
            borne.push(part.is_borne);
            found.push((term, part.numbers(on_sphere, |x| x.value), part.shape))
        })?;
        require!(
            is_isotropic || !on_sphere,
            "a covariance on the sphere must be isotropic: remove the anisotropy, or use the plane"
        );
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
            visit_parts(sum, &at.value.along(tangent), &all_lags, |_, part| {
                slopes.push(part.numbers(on_sphere, |x| x.slope))
            })
            .map(|()| slopes)
        };
        let tangents: Vec<Vec<Numbers>> =
            at.tangents.par_iter().map(tangent).collect::<Result<_>>()?;
        let variables = sum.variables();
        let classes = all_lags.len() * variables * variables;
        let parts = found.len() / classes.max(1);
        let is_ageing = |k: usize, family: Family| {
            k >= (if sum.is_rough { 0 } else { lags }) * variables * variables * parts
                && matches!(family, Family::Diffused(..))
        };
        let radial = found
            .iter()
            .enumerate()
            .filter_map(|(k, (.., shape))| match *shape {
                Shape::Radial(family, parameter) if !is_ageing(k, family) => {
                    Some((family, parameter.value.to_bits()))
                }
                _ => None,
            });
        let dimensions = if on_sphere { 3 } else { 2 };
        let profiles = sum.profiles.tabulate(radial, dimensions);
        let entry = |(k, (term, numbers, shape)): (usize, (usize, Numbers, Shape))| {
            let form = match shape {
                Shape::Radial(family, _) if is_ageing(k, family) => {
                    Form::Ageing(sum.profiles.ageing(family, dimensions))
                }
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
                is_borne: borne[k],
            }
        };
        let moves = |&(tangent, part): &(usize, usize)| {
            tangents[tangent][part..]
                .iter()
                .step_by(parts)
                .any(|own| *own != [0.0; 7])
        };
        let couples =
            (0..tangents.len()).flat_map(|tangent| (0..parts).map(move |part| (tangent, part)));
        Ok(Self {
            on_sphere,
            moved: couples.filter(moves).collect(),
            lags,
            knots,
            variables,
            classes,
            parts,
            entries: found.into_iter().enumerate().map(entry).collect(),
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
        vec![Partials::zeros(self.parts, 0.0); self.classes]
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
        first
            .filter(|own| !own.is_borne)
            .map_or([0.0; 2], |own| [own.numbers[1], own.numbers[2]])
    }

    /// How far any part drifts, over any of the lags.
    pub(crate) fn longest_shift(&self) -> f64 {
        let shifts = self
            .entries
            .iter()
            .map(|own| own.numbers[1].hypot(own.numbers[2]));
        shifts.fold(0.0, f64::max)
    }

    /// How far a supplied wind has carried the first term by a reading's time.
    pub(crate) fn carried(&self, reading: &Located) -> [f64; 2] {
        let first = self.entries.first().filter(|own| own.is_borne);
        first.map_or([0.0; 2], |own| {
            carried([own.numbers[1], own.numbers[2]], reading.travel)
        })
    }

    /// The same on the sphere, as an axis whose length is the angle.
    pub(crate) fn rotation(&self, lag: usize) -> Vector {
        let first = self.entries(lag * self.variables * self.variables).first();
        sphere::rotation(self.shift(lag), first.map_or(0.0, |entry| entry.numbers[4]))
    }

    /// Whether C(−h) = C(h) at a lag, and along every tangent: so it is if
    /// nothing drifts.
    pub(crate) fn is_even(&self, lag: usize) -> bool {
        let first = lag * self.variables * self.variables * self.parts;
        let own = self.entries[first..][..self.parts]
            .iter()
            .map(|entry| &entry.numbers);
        let slopes = self
            .tangents
            .iter()
            .flat_map(|all| &all[first..][..self.parts]);
        own.chain(slopes).all(|numbers| numbers[1..3] == [0.0; 2])
    }

    /// The covariance of two (step, site) pairs of one run, in either order,
    /// without the noise.
    #[inline]
    pub fn between(&self, a: &(usize, Site), b: &(usize, Site)) -> f64 {
        self.covariance(&self.locate(*a), &self.locate(*b))
    }

    #[inline]
    pub(crate) fn locate(&self, entry: (usize, Site)) -> Located {
        Located::new(entry, self.on_sphere)
    }

    /// The derivative of [`Self::between`] along each tangent.
    pub fn slopes_between(&self, a: &(usize, Site), b: &(usize, Site)) -> Vec<f64> {
        let [a, b] = [a, b].map(|own| self.locate(*own));
        let mut slopes = vec![0.0; self.tangents()];
        let mut derivatives = Derivatives::default();
        self.linearised(&a, &b, false, &mut derivatives);
        self.slopes_of(&derivatives, &mut slopes);
        slopes
    }

    /// The covariance of two readings in one class, and its derivatives. `same` says that
    /// they are one reading.
    #[inline(always)]
    pub(crate) fn with_partials(
        &self,
        later: &Site,
        earlier: &Site,
        class: usize,
        same: bool,
    ) -> (f64, Partials) {
        let mut partials = Partials::zeros(self.parts, f64::from(same));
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
        let separation = Separation::of_sites(later, earlier, self.on_sphere);
        let pair = Pair {
            later,
            earlier,
            separation,
        };
        let mut covariance = 0.0;
        for (entry, own) in self.entries(class).iter().zip(out) {
            *own = match entry.joins(&pair) {
                // Sites have no times, so a wind has no travel between them.
                true if entry.is_borne => {
                    let mut at_rest = entry.numbers;
                    at_rest[1..3].fill(0.0);
                    entry.form.partials(&at_rest, &pair)
                }
                true => entry.form.partials(&entry.numbers, &pair),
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
        self.moved.contains(&(tangent, part))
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
        let cells =
            (first..first + steps).flat_map(|step| sites.iter().map(move |site| (step, *site)));
        let cells = Vec::from_iter(cells.map(|cell| self.locate(cell)));
        let fill = |(column, target): (ColMut<'_, f64>, &Site)| {
            let target = self.locate((step, *target));
            for (entry, cell) in column.iter_mut().zip(&cells) {
                *entry = self.covariance(cell, &target);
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
