//! A predictor's value at any place: its own there, or else a weighted mean of the nearest.

use std::collections::HashMap;

use nalgebra::{Matrix2, Vector2};

use super::Predictor;
use crate::linalg::nearest::Tree;
use crate::linalg::quantile;
use crate::mesh::Point;
use crate::mesh::geometry::distance;

/// The corners of a grid's cell.
const NEAREST: usize = 4;
/// As multiples of the sites' spacing: within the first a place is the site itself, and beyond the
/// second the site says nothing of it.
const AT_SITE: f64 = 1e-3;
const REACH: f64 = 3.0;

/// The sites that serve a place, with their weights.
#[derive(Clone, Default)]
pub struct Stencil {
    pub sites: Vec<(usize, f64)>,
    /// The distance to the nearest over the sites' spacing, up to 1.
    pub remoteness: f64,
}

pub struct Locator<'a> {
    predictor: &'a Predictor,
    tree: Tree<2>,
    names: HashMap<&'a str, usize>,
    /// A distance that takes nearly every site to another. Infinite if there is only one.
    pub spacing: f64,
}

impl<'a> Locator<'a> {
    pub fn new(predictor: &'a Predictor) -> Self {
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
                remoteness: 0.0,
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
            remoteness: (least / self.spacing).min(1.0),
        }
    }

    pub fn stencil(&self, name: Option<&str>, point: Point) -> Stencil {
        match name.and_then(|name| self.names.get(name)) {
            Some(&site) => self.weighted(&[(site, 0.0)], point),
            None => self.weighted(&self.near(point, NEAREST), point),
        }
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
        let [mut sum, mut total] = [0.0; 2];
        for &(site, weight) in &stencil.sites {
            if let Some(value) = self.predictor.sites[site].at(time, origin, until) {
                sum += weight * value;
                total += weight;
            }
        }
        (total > 0.0).then(|| sum / total)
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
