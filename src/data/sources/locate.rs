//! A predictor's value at any place: its own there, or else a weighted mean of the nearest.

use std::collections::HashMap;

use nalgebra::{Matrix2, Vector2};

use super::{Predictor, Support};
use crate::linalg::nearest::Tree;
use crate::linalg::quantile;
use crate::mesh::Point;
use crate::mesh::geometry::distance;

/// The corners of a grid's cell.
const NEAREST: usize = 4;
/// The mean around a place is of this many sites, which lie within two and a half cells of it.
pub const AROUND: usize = 20;
/// As multiples of the sites' spacing: within the first a place is the site itself, and beyond the
/// second the site says nothing of it.
const AT_SITE: f64 = 1e-3;
const REACH: f64 = 3.0;

/// The sites that serve a place, with their weights.
#[derive(Clone, Default)]
pub struct Stencil {
    pub sites: Vec<(usize, f64)>,
    /// Others whose values are taken from this many steps before.
    pub earlier: Vec<(f64, Vec<(usize, f64)>)>,
    /// The distance to the nearest over the sites' spacing, up to 1.
    pub remoteness: f64,
}

pub struct Locator<'a> {
    predictor: &'a Predictor,
    tree: Tree<2>,
    names: HashMap<&'a str, usize>,
    /// A distance that takes nearly every site to another. Infinite if there is only one.
    pub spacing: f64,
    pub support: Support,
}

impl<'a> Locator<'a> {
    pub fn new(predictor: &'a Predictor, support: Support) -> Self {
        let sites = &predictor.sites;
        let tree = Tree::new(sites.iter().zip(0..).map(|(site, k)| (site.point, 0, k)));
        let to_neighbour = |point: Point| {
            let near = tree.nearest(point, 2, 1);
            near.map(|k| distance(point, sites[k as usize].point))
                .fold(0.0, f64::max)
        };
        let some = sites.iter().step_by(sites.len().div_ceil(200).max(1));
        let distances = some
            .map(|site| to_neighbour(site.point))
            .filter(|&own| own > 0.0);
        let distances = Vec::from_iter(distances);
        let names = sites
            .iter()
            .zip(0..)
            .filter_map(|(site, k)| Some((site.name.as_deref()?, k)));
        Self {
            predictor,
            spacing: if distances.is_empty() {
                f64::INFINITY
            } else {
                quantile(distances, 0.9)
            },
            names: names.collect(),
            support,
            tree,
        }
    }

    /// The nearest sites within reach, and their distances, from the nearest on.
    fn near(&self, point: Point, count: usize) -> Vec<(usize, f64)> {
        let away = |k: u32| {
            (
                k as usize,
                distance(point, self.predictor.sites[k as usize].point),
            )
        };
        let near = self.tree.nearest(point, count, 1).map(away);
        let mut near = Vec::from_iter(near.filter(|own| own.1 <= REACH * self.spacing));
        near.sort_by(|a, b| a.1.total_cmp(&b.1));
        near
    }

    /// The weights start as the inverse squares w of the distances. They are then tilted so that a
    /// plane is met exactly, by w (1 − (d − d̄)ᵀ C⁻¹ d̄), where the sites' offsets d have the mean d̄ and
    /// the covariance C. None goes below zero, so nothing is extrapolated.
    fn weighted(&self, near: &[(usize, f64)], point: Point) -> Stencil {
        let Some(&(first, least)) = near.first() else {
            return Stencil::default();
        };
        if least <= AT_SITE * self.spacing {
            return Stencil {
                sites: vec![(first, 1.0)],
                ..Stencil::default()
            };
        }
        let total: f64 = near.iter().map(|own| own.1.powi(-2)).sum();
        let offset = |k: usize| Vector2::from(self.predictor.sites[k].point) - Vector2::from(point);
        let each = near
            .iter()
            .map(|&(k, away)| (k, away.powi(-2) / total, offset(k)));
        let mean: Vector2<f64> = each.clone().map(|(_, weight, own)| weight * own).sum();
        let spread: Matrix2<f64> = each
            .clone()
            .map(|(_, weight, own)| weight * (own - mean) * (own - mean).transpose())
            .sum();
        // Sites along a line say nothing of the slope across it.
        let inverse = (spread + 1e-3 * spread.trace() * Matrix2::identity()).try_inverse();
        let tilt = inverse.unwrap_or_default() * mean;
        Stencil {
            sites: each
                .map(|(k, weight, own)| (k, weight * (1.0 - (own - mean).dot(&tilt)).max(1e-6)))
                .collect(),
            earlier: Vec::new(),
            remoteness: (least / self.spacing).min(1.0),
        }
    }

    /// The sites around a point, by Tukey's biweight of their distances. Their weights add up to `total`.
    fn around(&self, point: Point, total: f64) -> Vec<(usize, f64)> {
        let mut near = self.near(point, AROUND + 1);
        let reach = match near.len() > AROUND {
            true => near[AROUND].1,
            false => REACH * self.spacing,
        };
        near.retain(|own| own.1 < reach);
        near.iter_mut()
            .for_each(|own| own.1 = (1.0 - (own.1 / reach).powi(2)).powi(2));
        let sum: f64 = near.iter().map(|own| own.1).sum();
        near.iter_mut().for_each(|own| own.1 *= total / sum);
        near
    }

    pub fn stencil(&self, name: Option<&str>, point: Point) -> Stencil {
        if let Some(&site) = name.and_then(|name| self.names.get(name)) {
            return self.weighted(&[(site, 0.0)], point);
        }
        let Support {
            weights: [plain, means @ ..],
            interval,
            drift,
        } = self.support;
        let mut stencil = self.weighted(&self.near(point, NEAREST), point);
        stencil
            .sites
            .iter_mut()
            .for_each(|own| own.1 *= plain.max(1e-9));
        for (back, weight) in (0..).map(f64::from).zip(means).filter(|own| own.1 > 0.0) {
            let sites = self.around([0, 1].map(|axis| point[axis] - back * drift[axis]), weight);
            match back > 0.0 {
                true => stencil.earlier.push((back * interval, sites)),
                false => stencil.sites.extend(sites),
            }
        }
        stencil
    }

    /// What would serve a place if its own site were gone. It is empty for a place that has none.
    pub fn without_own(&self, own: &Stencil) -> Stencil {
        let [(site, _)] = own.sites[..] else {
            return Stencil::default();
        };
        let point = self.predictor.sites[site].point;
        let mut near = self.near(point, NEAREST + 1);
        near.retain(|other| other.0 != site);
        self.weighted(&near, point)
    }

    /// The value for a time, as it is known at an origin.
    pub fn at(&self, stencil: &Stencil, time: f64, origin: f64) -> Option<f64> {
        let [time, origin] = if self.predictor.is_lasting {
            [0.0; 2]
        } else {
            [time, origin]
        };
        let until = if self.predictor.is_read {
            origin
        } else {
            f64::INFINITY
        };
        // Σ w x and Σ w, over the sites that have a value.
        let add = |sums: [f64; 2], sites: &[(usize, f64)], time: f64| {
            let known = |&(site, weight): &(usize, f64)| {
                Some((self.predictor.sites[site].at(time, origin, until)?, weight))
            };
            sites
                .iter()
                .filter_map(known)
                .fold(sums, |[sum, total], (value, weight)| {
                    [sum + weight * value, total + weight]
                })
        };
        let now = Some(add([0.0; 2], &stencil.sites, time)).filter(|own| own[1] > 0.0)?;
        let [sum, total] = stencil
            .earlier
            .iter()
            .fold(now, |sums, (back, sites)| add(sums, sites, time - back));
        Some(sum / total)
    }

    /// The last time up to this one that has a value, as it is known at an origin.
    pub fn last_time(&self, stencil: &Stencil, time: f64, origin: f64) -> Option<f64> {
        let time = if self.predictor.is_read {
            time.min(origin)
        } else {
            time
        };
        let last = |&(site, _): &(usize, f64)| self.predictor.sites[site].last_time(time, origin);
        stencil.sites.iter().filter_map(last).reduce(f64::max)
    }
}
