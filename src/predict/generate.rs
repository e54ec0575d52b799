//! Draws from a generator: members, predictions as their moments, and rain
//! split into shorter steps.

use rayon::prelude::*;

use super::neighbourhood::Neighbourhood;
use super::targets::labels;
use crate::data::{Data, Options, Record, Request, Stamp, Stretch, Table, Variables};
use crate::error::{Result, input, require};
use crate::generator::weather::Total;
use crate::generator::{DrawRequest, Drawer, Generator};
use crate::linalg::stream;
use crate::model::{Model, Sample, Specification};

/// Targets of a family that cannot follow data are drawn together if they are
/// within this many steps.
const TOGETHER: usize = 50;

impl Model {
    /// Passes `take` each member's values in the order of `ranks`.
    fn draw_members(
        &self,
        drawer: &Drawer,
        members: usize,
        ranks: &[usize],
        take: &mut dyn FnMut(usize, Vec<f64>) -> Result<()>,
    ) -> Result<()> {
        let comm = self.solver.comm;
        let threads = self.solver.comm.agree(rayon::current_num_threads());
        for first in (0..members).step_by(comm.size * threads) {
            self.monitor.count("simulating", "member", first, members)?;
            let drawn = comm.spread((members - first).min(comm.size * threads), |own, _| {
                Ok(own
                    .into_par_iter()
                    .map(|k| drawer(&mut stream(self.solver.seed, (first + k) as u64)))
                    .collect())
            })?;
            (first..).zip(drawn).try_for_each(|(member, values)| {
                take(member, ranks.iter().map(|&rank| values[rank]).collect())
            })?;
        }
        Ok(())
    }

    fn draw_request<'a>(&'a self, near: &'a Neighbourhood, targets: &'a Record) -> DrawRequest<'a> {
        DrawRequest {
            at: &self.report.parameters,
            series: &near.series,
            rows: &near.rows,
            targets,
            memory: self.solver.memory(),
        }
    }

    /// Members at some targets, given the data in `sample`.
    pub(super) fn generate(
        &self,
        family: &dyn Generator,
        sample: &Sample,
        targets: &Record,
        members: usize,
        take: &mut dyn FnMut(usize, Vec<f64>) -> Result<()>,
    ) -> Result<()> {
        let none = sample.select(|_| false);
        let (sample, memory) = family
            .memory()
            .map_or((&none, TOGETHER), |memory| (sample, memory));
        let near = Neighbourhood::new(sample, &self.sample.runs(), Some(memory), targets)?;
        let sorted = near.sorted(targets);
        self.draw_members(
            &family.drawer(self.draw_request(&near, &sorted))?,
            members,
            &near.ranks,
            take,
        )
    }

    /// Splits totals of rain into this model's shorter steps, and passes each
    /// member in turn to `take`. Each total is stamped with its first step, and
    /// covers `steps` steps or, with `None`, those up to the next stamp. The
    /// model must be of the `weather` family, fitted to rain at the shorter
    /// step.
    ///
    /// ```no_run
    /// use driftfield::{Config, Data, TableWriter};
    ///
    /// let config = Config::default().set("model.family=weather")?;
    /// let model = driftfield::fit(&Data::read("hourly_rain.csv")?, &config)?;
    ///
    /// let days = Data::read("daily_rain.csv")?;
    /// let mut hours = TableWriter::create("hours.csv")?;
    /// model.disaggregate(&days, Some(24), 10, |one| hours.append(&one))?;
    /// hours.finish()?;
    /// # Ok::<(), driftfield::Error>(())
    /// ```
    pub fn disaggregate(
        &self,
        totals: &Data,
        steps: Option<usize>,
        members: usize,
        mut take: impl FnMut(Table) -> Result<()>,
    ) -> Result<()> {
        let unsuited = || {
            input!(
                "splitting rain needs a model with model.family=weather, \
                 fitted to rain at the shorter step"
            )
        };
        let Specification::Weather(weather) = &self.specification else {
            return Err(unsuited());
        };
        super::simulate::check_ensemble(members, 1)?;
        let rain = weather.rain.ok_or_else(unsuited)?;

        let mut record = self.sample.record.blank();
        let named = record
            .variables
            .get(usize::from(rain))
            .or(self.sample.options.value.as_ref());
        let [as_named, as_any] = [named, None].map(|value| Options {
            value: value.cloned(),
            ..self.sample.options.clone()
        });
        let request = |options| Request {
            options,
            variables: Variables::Known(&[]),
            // Totals are not in the unit of the readings.
            quantity: None,
            ..self.request(true)
        };
        let has = |name: &String| {
            totals
                .table(&request(&as_named))
                .is_ok_and(|table| table.find(&[name]).is_some())
        };
        let (table, mut rows) = self.rows(
            totals,
            &request(if named.is_some_and(has) {
                &as_named
            } else {
                &as_any
            }),
        )?;
        let table = &*table;
        rows.place_index
            .places
            .iter_mut()
            .for_each(|place| place.variable = rain);
        let mut notes = rows.notes.clone();
        let starts = record.locate(&rows, table, false, &mut notes)?;
        let mut times: Vec<i64> = starts.iter().map(|stamp| stamp.step).collect();
        times.sort_unstable();
        let length = steps.map(|steps| steps as i64).or(times
            .windows(2)
            .map(|pair| pair[1] - pair[0])
            .filter(|&gap| gap > 0)
            .min());
        let length = length
            .filter(|length| (1..=10_000).contains(length))
            .ok_or_else(|| {
                input!(
                    "{}: the times do not say how many steps each total covers: \
                 give --steps, from 1 to 10000",
                    table.source
                )
            })?;
        require!(
            length > 1,
            "{}: each total covers one step of the model, so there is nothing \
             to split: fit the model to rain at a shorter step, or give \
             --steps",
            table.source
        );
        self.solver.memory().check(
            400.0 * length as f64 * starts.len() as f64,
            "splitting these totals",
            "split fewer at a time",
        )?;
        record.stamps = starts
            .iter()
            .flat_map(|&start| {
                (start.step..start.step + length).map(move |step| Stamp { step, ..start })
            })
            .collect();

        let mut all = record.stamps.clone();
        all.sort_unstable();
        let near = Neighbourhood::new(
            &self.sample.select(|_| false),
            &Stretch::covering(&all, 0),
            Some(0),
            &record,
        )?;
        let mut wanted = Vec::new();
        for ((ranks, &amount), row) in near
            .ranks
            .chunks(length as usize)
            .zip(&rows.values)
            .zip(rows.origins())
        {
            require!(
                amount >= 0.0,
                "{}: the total is {amount}, and rain cannot be negative: \
                 declare it in data.missing",
                table.place(row)
            );
            require!(
                ranks
                    .iter()
                    .all(|&rank| rank == 0 || all[rank - 1] != all[rank]),
                "{}: this total overlaps another at the same place: remove \
                 one, or lower --steps",
                table.place(row)
            );
            wanted.push(Total {
                targets: ranks.to_vec(),
                amount,
            });
        }
        let sorted = near.sorted(&record);
        let mut labels = Table {
            notes,
            ..labels(&record)?
        };
        self.draw_members(
            &weather.splitter(self.draw_request(&near, &sorted), &wanted)?,
            members,
            &near.ranks,
            &mut |member, values| take(super::simulate::member_table(&mut labels, member, values)?),
        )
    }
}
