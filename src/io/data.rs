//! Files of measurements, which are read once a job says what it needs of them.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::table::{Format, Reader};
use super::{head, netcdf, unreadable};
use crate::communicator::Communicator;
use crate::data::{Data, Options, Request, Source, Table};
use crate::error::Result;

#[derive(Debug)]
struct File {
    name: String,
    path: PathBuf,
}

impl Source for File {
    fn name(&self) -> &str {
        &self.name
    }

    fn table(self: Arc<Self>, request: &Request) -> Result<Arc<Table>> {
        let mut table = Reader::new(Some(request)).path(&self.path)?;
        if let Some(mark) = request.options.decimal {
            table.set_decimal(mark);
        }
        Ok(table.into())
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
        let options = Options::default();
        let request = Request {
            values: true,
            ..Request::places(&options)
        };
        Reader::new(Some(&request)).path(path).map(Self::new)
    }

    /// The measurements in the bytes of a NetCDF file, which messages call by this name.
    pub fn from_netcdf(name: &str, bytes: Vec<u8>) -> Result<Self> {
        netcdf::Opened::in_memory(name, bytes).map(Self::from_source)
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
        let open = |path: &Path| match path.metadata().map_err(unreadable(path))?.is_file()
            || path.is_dir()
        {
            true => Ok(Self::from_source(File {
                name: path.display().to_string(),
                path: path.into(),
            })),
            // A pipe can be read only once.
            false => Self::read(path),
        };
        let files = paths.into_iter().map(|path| open(path.as_ref()));
        Self::joined(files.collect::<Result<_>>()?)
    }
}

impl Table {
    /// What [`Table::read`] gives of a NetCDF file with these bytes.
    pub fn from_netcdf(name: &str, bytes: Vec<u8>) -> Result<Self> {
        netcdf::Opened::in_memory(name, bytes)?.read(Reader::new(None), Communicator::ALONE)
    }
}
