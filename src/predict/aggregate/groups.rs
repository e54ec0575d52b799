//! Which targets count towards which sum, and with what weight.

use std::cmp::Reverse;

use indexmap::{IndexMap, IndexSet};

use super::{Regions, Statistic};
use crate::data::{Record, Table};
use crate::error::{Result, require};
use crate::predict::labels;

/// The regions, and what each target counts for in them.
pub struct Membership {
    pub names: IndexSet<String>,
    /// For each target, its regions and its weight.
    pub shares: Vec<(Vec<usize>, f64)>,
}

impl Membership {
    /// Puts each target in the regions that hold it.
    pub fn regroup(&mut self, Regions(regions): &Regions, targets: &Record) -> Result<()> {
        let points = targets.points();
        let mut of_place = vec![IndexSet::<usize>::new(); points.len()];
        self.names.clear();
        for (name, parts) in regions {
            let number = self.names.insert_full(name.clone()).0;
            let frame = &targets.frame;
            let polygon = if frame.is_spherical {
                frame.in_degrees(parts)
            } else {
                frame.region(parts)
            };
            let holds = |place: usize| match targets.places[place].position {
                [east, north] if frame.is_spherical => [0.0, -360.0, 360.0]
                    .iter()
                    .any(|turn| polygon.contains([east.rem_euclid(360.0) + turn, north])),
                _ => polygon.contains(points[place]),
            };
            for place in (0..points.len()).filter(|&place| holds(place)) {
                of_place[place].insert(number);
            }
        }
        for (share, stamp) in self.shares.iter_mut().zip(&targets.stamps) {
            share.0 = of_place[stamp.site as usize].iter().copied().collect();
        }
        for (number, name) in self.names.iter().enumerate() {
            require!(
                self.shares.iter().any(|share| share.0.contains(&number)),
                "no cell lies in the region `{name}`: check its coordinates, or remove it"
            );
        }
        Ok(())
    }
}

/// The sums that are wanted: one for each step and region.
pub struct Groups {
    /// Each group's region, and its first target.
    pub firsts: Vec<(usize, usize)>,
    /// Each group's targets, with their weights there.
    pub terms: Vec<Vec<(usize, f64)>>,
}

impl Groups {
    pub fn new(membership: &Membership, targets: &Record, statistic: Statistic) -> Result<Self> {
        let each = || {
            let shares = membership.shares.iter().zip(&targets.stamps).enumerate();
            shares.flat_map(|(k, ((regions, weight), stamp))| {
                // An offset is at most zero, so its bits fall as it rises.
                let time = (stamp.step, Reverse(targets.offset(stamp).abs().to_bits()));
                regions
                    .iter()
                    .map(move |&region| (k, (stamp.replicate, time, region), *weight))
            })
        };
        let mut groups = IndexMap::<_, (usize, f64)>::new();
        each().for_each(|(k, key, weight)| groups.entry(key).or_insert((k, 0.0)).1 += weight);
        groups.sort_keys();
        require!(
            statistic == Statistic::Total || groups.values().all(|group| group.1 > 0.0),
            "the weights of a region add up to zero or less, so it has no mean: \
             correct them, or take --statistic total"
        );
        let mut terms = vec![Vec::new(); groups.len()];
        for (k, key, weight) in each() {
            let (group, _, &(_, total)) = groups.get_full(&key).expect("each key has its group");
            terms[group].push(match statistic {
                Statistic::Mean => (k, weight / total),
                Statistic::Total => (k, weight),
            });
        }
        Ok(Self {
            terms,
            firsts: groups.iter().map(|(key, group)| (key.2, group.0)).collect(),
        })
    }

    pub fn sums(&self, values: &[f64]) -> Vec<f64> {
        let sum =
            |terms: &Vec<(usize, f64)>| terms.iter().map(|&(k, weight)| weight * values[k]).sum();
        self.terms.iter().map(sum).collect()
    }

    /// The time of each group, with its replicate and its region if there are several.
    pub fn labels(&self, membership: &Membership, targets: &Record) -> Result<Table> {
        let stamps = Vec::from_iter(self.firsts.iter().map(|first| targets.stamps[first.1]));
        let firsts = Record {
            stamps,
            ..targets.blank()
        };
        let all = labels(&firsts)?;
        let table = Table {
            calendar: all.calendar,
            ..Table::new("the result")
        };
        let mut table = table.with("time", firsts.times())?;
        if !targets.replicates.is_empty() {
            table = table.with_text("replicate", all.text("replicate")?)?;
        }
        if membership.names.len() > 1 {
            table = table.with_text(
                "region",
                self.firsts.iter().map(|first| &membership.names[first.0]),
            )?;
        }
        Ok(table)
    }
}
