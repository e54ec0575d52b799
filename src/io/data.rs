//! Files of measurements, which are read once a job says what it needs of them.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::table::{Format, Reader};
use super::{head, netcdf, unreadable};
use crate::data::{Data, Options, Request, Source, Table};
use crate::error::{Result, require};

#[derive(Debug)]
struct Files {
    name: String,
    paths: Vec<PathBuf>,
}

fn read(paths: &[PathBuf], request: &Request) -> Result<Table> {
    let mut tables = Vec::new();
    let mut held = 0.0;
    for path in paths {
        let mut table = Reader::new(Some(request)).path(path)?;
        request
            .options
            .decimal
            .inspect(|&mark| table.set_decimal(mark));
        held += table.bytes();
        if paths.len() > 1 {
            // Joining holds them twice, and the files to come are like those so far.
            let growth = paths.len() as f64 / (tables.len() + 1) as f64;
            let job = format!("reading {} files", paths.len());
            request
                .memory
                .check(2.0 * growth * held, &job, crate::memory::READ_LESS)?;
        }
        tables.push(table);
    }
    Table::joined(tables)
}

impl Source for Files {
    fn name(&self) -> &str {
        &self.name
    }

    fn table(self: Arc<Self>, request: &Request) -> Result<Arc<Table>> {
        read(&self.paths, request).map(Arc::new)
    }
}

impl Data {
    /// Reads measurements, in the formats of [`Table::read`]. A NetCDF file is kept open,
    /// and each job reads what it needs of it.
    ///
    /// ```
    /// use driftfield::{Data, Table};
    ///
    /// let data = Data::read("examples/data/irish_wind.csv")?
    ///     .with_stations(Table::read("examples/data/irish_stations.csv")?);
    /// # Ok::<(), driftfield::Error>(())
    /// ```
    pub fn read(path: impl AsRef<Path>) -> Result<Self> {
        let path = path.as_ref();
        if head(path).is_some_and(|head| Format::of(&head) == Format::NetCdf) {
            return Ok(Self::from_source(netcdf::Opened::at(path)?));
        }
        Self::read_now(&[path.into()])
    }

    fn read_now(paths: &[PathBuf]) -> Result<Self> {
        read(
            paths,
            &Request {
                values: true,
                ..Request::places(&Options::default())
            },
        )
        .map(Self::new)
    }

    /// The measurements in some files, one after another. Each job reads them
    /// afresh, so its configuration chooses the sheet, the variable, the times and the region,
    /// and limits the memory.
    ///
    /// ```
    /// use driftfield::{Config, Data, Table};
    ///
    /// let data = Data::open(["examples/data/irish_wind.csv"])?
    ///     .with_stations(Table::read("examples/data/irish_stations.csv")?);
    /// let config = Config::default().set("data.until=1961-01-31")?;
    /// assert_eq!(driftfield::check(&data, &config)?.observations, 31 * 12);
    /// # Ok::<(), driftfield::Error>(())
    /// ```
    pub fn open(paths: impl IntoIterator<Item = impl AsRef<Path>>) -> Result<Self> {
        let paths = Vec::from_iter(paths.into_iter().map(|path| path.as_ref().to_owned()));
        require!(
            !paths.is_empty(),
            "there are no files to read: give at least one"
        );
        for path in &paths {
            // A pipe can be read only once.
            if !path.metadata().map_err(unreadable(path))?.is_file() {
                return Self::read_now(&paths);
            }
        }
        let name = match paths.len() - 1 {
            0 => paths[0].display().to_string(),
            more => format!("{} and {more} more", paths[0].display()),
        };
        Ok(Self::from_source(Files { name, paths }))
    }
}
