//! The part of a record that bears on some targets.

use std::sync::Arc;

use crate::data::{Record, Series, Stamp, Stretch};
use crate::error::Result;
use crate::model::Sample;

/// The rows that bear on some targets, laid out with them.
pub struct Neighbourhood {
    pub series: Arc<Series>,
    /// The series' rows.
    pub rows: Record,
    /// For each target, its place among the series' targets.
    pub ranks: Vec<usize>,
}

impl Neighbourhood {
    /// The rows of a sample that lie within `memory` steps of the targets or, with no such
    /// limit, those of every replicate.
    pub fn new(
        sample: &Sample,
        runs: &[Stretch],
        memory: Option<usize>,
        targets: &Record,
    ) -> Result<Self> {
        let mut order: Vec<usize> = (0..targets.stamps.len()).collect();
        order.sort_by_key(|&k| targets.stamps[k]);
        let (sorted, mut ranks): (Vec<Stamp>, _) = (
            order.iter().map(|&k| targets.stamps[k]).collect(),
            vec![0; order.len()],
        );
        order
            .iter()
            .enumerate()
            .for_each(|(rank, &k)| ranks[k] = rank);
        let stretches = match memory {
            Some(memory) => Stretch::around(runs, &sorted, memory),
            None => {
                let first = |run: &Stretch| Stamp {
                    replicate: run.replicate,
                    step: run.steps.start,
                    site: 0,
                };
                let mut all = Vec::from_iter(runs.iter().map(first).chain(sorted.iter().copied()));
                all.sort();
                Stretch::around(runs, &all, u32::MAX as usize)
            }
        };
        let slab = || {
            sample.of(sample
                .record
                .clone()
                .divided_by_step(&stretches)
                .with_places_of(targets))
        };
        let slab = (!sample.record.comm.is_alone()).then(slab);
        let (sample, places) = slab
            .as_ref()
            .map_or((sample, targets), |slab| (slab, &slab.record));
        let (mut series, kept) = sample.arrange(&stretches, places, &sorted)?;
        if sample.has_varying {
            for (all, own) in Arc::make_mut(&mut series)
                .covariates
                .iter_mut()
                .zip(&targets.covariates)
            {
                all.extend(order.iter().map(|&k| own[k]));
            }
        }
        Ok(Self {
            series,
            rows: Record {
                places: places.places.clone(),
                ..sample.record.pick(&kept)
            },
            ranks,
        })
    }

    /// The places and times of the targets, in the series' order.
    pub fn sorted(&self, targets: &Record) -> Record {
        let mut stamps = targets.stamps.clone();
        self.ranks
            .iter()
            .zip(&targets.stamps)
            .for_each(|(&rank, &stamp)| stamps[rank] = stamp);
        Record {
            stamps,
            ..targets.blank()
        }
    }
}
