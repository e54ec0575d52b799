//! Reading one rank's share of the rows of a table or a model, with the rest
//! never in its memory.

pub mod json;
pub mod lines;
pub mod outline;

use std::fs::File;
use std::io::BufReader;
use std::path::Path;

use json::{List, Sifted};

use super::table::{Format, Reader};
use super::{csv, head, netcdf, unreadable};
use crate::communicator::Communicator;
use crate::config::Config;
use crate::data::{Data, Sharing};
use crate::error::Result;
use crate::infer::Dataset;
use crate::model::Model;

/// The bytes in a block of a model file's outline.
const BLOCK: usize = 1 << 15;

impl Data {
    /// As [`Data::read`], except that each of several [`Ranks`](crate::Ranks)
    /// reads only its share of the rows, if this configuration can work on
    /// slabs of time. Only [`fit`](crate::fit) and [`loglik`](crate::loglik)
    /// take such data.
    ///
    /// ```
    /// use driftfield::{Config, Data, Table};
    ///
    /// let config = Config::default();
    /// let data = Data::read_shared("examples/data/irish_wind.csv", &config)?
    ///     .with_stations(Table::read("examples/data/irish_stations.csv")?);
    /// # Ok::<(), driftfield::Error>(())
    /// ```
    pub fn read_shared(path: impl AsRef<Path>, config: &Config) -> Result<Self> {
        let path = path.as_ref();
        let comm = Communicator::world();
        let formula = config
            .formula()
            .ok()
            .filter(|formula| !comm.is_alone() && formula.sharing() != Sharing::None);
        let Some((head, formula)) = head(path).zip(formula) else {
            return Self::read(path);
        };
        let table = match Format::of(&head) {
            Format::NetCdf => Dataset::requesting(&formula, formula.sharing(), |request| {
                netcdf::Opened::at(path)?.read(Reader::new(Some(request)), comm)
            })?,
            format => match lines::share(path, format == Format::Gzip, comm)? {
                Some((bytes, gap)) => {
                    let context = csv::Context {
                        gap,
                        memory: Some(formula.solver.memory()),
                        ..csv::Context::default()
                    };
                    csv::read(&path.display().to_string(), bytes.as_slice(), context)?
                }
                None => return Self::open([path]),
            },
        };
        Ok(Self::new(table))
    }
}

impl Model {
    /// As [`Model::load`], except that each of several [`Ranks`](crate::Ranks)
    /// keeps only its share of an SPDE model's data.
    ///
    /// ```
    /// use driftfield::Model;
    ///
    /// # use driftfield::{Config, Data, Table};
    /// # let stations = Table::read("examples/data/irish_stations.csv")?;
    /// # let data = Data::read("examples/data/irish_wind.csv")?;
    /// # let data = data.with_stations(stations);
    /// # let config = Config::parse("data.until = '1961-01-20'
    /// #     model = { family = 'continuum', alpha = 0, alpha_s = 2 }")?;
    /// # let model = driftfield::fit(&data, &config)?;
    /// let path = std::env::temp_dir().join("driftfield-doc-load_shared.json");
    /// model.save(&path)?;
    /// assert_eq!(Model::load_shared(&path)?.report().steps, 20);
    /// # Ok::<(), driftfield::Error>(())
    /// ```
    pub fn load_shared(path: impl AsRef<Path>) -> Result<Self> {
        let path = path.as_ref();
        let comm = Communicator::world();
        if comm.is_alone()
            || !head(path).is_some_and(|head| head.starts_with(b"{") && !head.contains(&0))
        {
            return Self::load(path);
        }
        let file = File::open(path).map_err(unreadable(path))?;
        let length = file.metadata().map_err(unreadable(path))?.len() as usize;
        let blocks = outline::blocks(
            BufReader::new(&file),
            comm.share(length.div_ceil(BLOCK)),
            BLOCK,
        );
        let outline = comm.concat(blocks.map_err(unreadable(path))?);
        let sift = |keep: &dyn Fn(List, usize) -> bool| {
            let sifted = json::sift(&file, &outline, keep);
            let Sifted {
                text,
                checksum,
                rows,
            } = sifted.map_err(unreadable(path))?;
            let model = Self::parse(
                &super::decode(text),
                Some(checksum.value()),
                &crate::formula::Formula::new(),
            );
            model
                .map(|model| (model, rows))
                .map_err(|error| error.within(path.display()))
        };
        let (
            Self {
                specification,
                sample,
                ..
            },
            rows,
        ) = sift(&|_, _| false)?;
        if sample.discounts.is_some()
            || sample.knots.is_some()
            || specification.meshes().next().is_none()
        {
            return Self::load(path);
        }
        let own = comm.share(rows);
        let all_places = !sample.moving || sample.knows_stations();
        let mut model = sift(&|list, k| {
            if list == List::Rows {
                own.contains(&k)
            } else {
                all_places
            }
        })?
        .0;
        let record = &mut model.sample.record;
        record.comm = comm;
        if !all_places {
            let last = record.stamps.iter().map(|stamp| stamp.site as usize).max();
            let mut used = vec![false; last.map_or(0, |last| last + 1)];
            record
                .stamps
                .iter()
                .for_each(|stamp| used[stamp.site as usize] = true);
            let is_used = |list, k: usize| list == List::Places && used.get(k) == Some(&true);
            record.places = sift(&is_used)?.0.sample.record.places;
            record.place_comm = comm;
            let used_before = |count: &mut u32, &used: &bool| {
                Some(std::mem::replace(count, *count + u32::from(used)))
            };
            let numbers: Vec<u32> = used.iter().scan(0, used_before).collect();
            record
                .stamps
                .iter_mut()
                .for_each(|stamp| stamp.site = numbers[stamp.site as usize]);
        }
        Ok(model)
    }
}
