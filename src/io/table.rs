//! Reading a table from a file of any format, which its first bytes tell.

use std::fs::File;
use std::io::{Read, Seek};
use std::path::Path;

use super::counted::Progress;
use super::csv::Context;
use super::{
    archive, cf, csv, damaged, exports, limit, netcdf, parquet, raster, too_large, unreadable, xlsx,
};
use crate::communicator::Communicator;
use crate::data::{Request, Table};
use crate::error::{Result, input, require};
use crate::memory::Memory;

#[derive(Clone, Copy, PartialEq)]
pub enum Format {
    Gzip,
    Zstd,
    NetCdf,
    Parquet,
    Grib,
    Tiff,
    /// A workbook is one.
    Zip,
    Text,
}

impl Format {
    pub fn of(head: &[u8]) -> Self {
        match head {
            [0x1f, 0x8b, ..] => Self::Gzip,
            [0x28, 0xb5, 0x2f, 0xfd, ..] => Self::Zstd,
            [b'C', b'D', b'F', 1 | 2 | 5, ..] | [0x89, b'H', b'D', b'F', ..] => Self::NetCdf,
            [b'P', b'A', b'R', b'1', 0..=0x1f, ..] => Self::Parquet,
            [b'G', b'R', b'I', b'B', _, _, _, 1 | 2, ..] => Self::Grib,
            [b'I', b'I', 42 | 43, 0, ..] | [b'M', b'M', 0, 42 | 43, ..] => Self::Tiff,
            [b'P', b'K', 3, 4, ..] => Self::Zip,
            _ => Self::Text,
        }
    }
}

/// How files are read.
#[derive(Clone, Copy)]
pub struct Reader<'a> {
    /// Without one, all that can make one table is read.
    pub request: Option<&'a Request<'a>>,
    pub memory: Memory,
    /// How many archives and compressed files lie around this one.
    depth: usize,
}

impl<'a> Reader<'a> {
    pub fn new(request: Option<&'a Request<'a>>) -> Self {
        let memory = request.map_or_else(|| Memory::new(None), |request| request.memory);
        Self {
            request,
            memory,
            depth: 0,
        }
    }

    pub fn path(self, path: &Path) -> Result<Table> {
        if path.is_dir() {
            return archive::read_folder(path, self);
        }
        let source = path.display().to_string();
        let mut file = File::open(path).map_err(unreadable(path))?;
        let metadata = file.metadata().map_err(unreadable(path))?;
        let mut head = Vec::new();
        (&mut file)
            .take(8)
            .read_to_end(&mut head)
            .map_err(unreadable(path))?;
        let size = metadata.is_file().then_some(metadata.len());
        match Format::of(&head) {
            format
                if size.is_some()
                    && ![Format::Gzip, Format::Zstd, Format::Text].contains(&format) =>
            {
                self.file(&source, format, file)
            }
            _ => self.stream(&source, &mut head.chain(file), size),
        }
    }

    /// Bytes that can be read only once, and their number if that is known.
    pub fn stream(self, source: &str, bytes: &mut dyn Read, size: Option<u64>) -> Result<Table> {
        let progress = Progress::new(size);
        self.unpack(source, &mut progress.counting(bytes), &progress)
    }

    fn unpack(self, source: &str, bytes: &mut dyn Read, progress: &Progress) -> Result<Table> {
        const DEEPEST: usize = 3;
        require!(
            self.depth <= DEEPEST,
            "{source}: it is an archive within archives: unpack it"
        );
        let broken = |cause| damaged(source, cause);
        let mut head = Vec::new();
        bytes
            .take(exports::HEAD)
            .read_to_end(&mut head)
            .map_err(broken)?;
        let mut bytes = head.chain(bytes);
        if let Some(service) = exports::Service::of(&head) {
            let text = super::decode(super::read_all(source, bytes, limit(self.memory))?);
            return service.read(source, &text, self.request);
        }
        match Format::of(&head) {
            Format::Gzip => self.within().unpack(
                source,
                &mut flate2::read::MultiGzDecoder::new(bytes),
                progress,
            ),
            Format::Zstd => self.within().unpack(
                source,
                &mut zstd::Decoder::new(bytes).map_err(broken)?,
                progress,
            ),
            Format::Text => csv::read(
                source,
                bytes,
                Context {
                    progress: Some(progress),
                    memory: Some(self.memory),
                    is_all_wanted: (self.request)
                        .is_some_and(|request| request.values && request.options.takes_all()),
                    ..Context::default()
                },
            ),
            format => {
                let most = limit(self.memory);
                let unspooled = |cause| {
                    input!(
                        "{source}: it cannot be unpacked to a temporary file ({cause}): unpack it first"
                    )
                };
                let mut file = tempfile::tempfile().map_err(unspooled)?;
                if std::io::copy(&mut (&mut bytes).take(most + 1), &mut file).map_err(broken)?
                    > most
                {
                    return Err(too_large(source, most));
                }
                self.file(source, format, file)
            }
        }
    }

    /// The reader of what a file holds within it.
    pub fn within(self) -> Self {
        Self {
            depth: self.depth + 1,
            ..self
        }
    }

    /// A file of a format that is not read from start to end.
    fn file(self, source: &str, format: Format, mut file: File) -> Result<Table> {
        file.rewind().map_err(|cause| damaged(source, cause))?;
        match format {
            Format::NetCdf => netcdf::Opened::new(source, file)?.read(self, Communicator::ALONE),
            Format::Grib | Format::Tiff => {
                let images = raster::open(source, format, file, self.memory)
                    .map_err(|error| error.within(source))?;
                cf::table(&images, source, self, Communicator::ALONE)
            }
            Format::Parquet => parquet::read(source, file, self.memory),
            _ if xlsx::is_workbook(&file) => {
                xlsx::read(source, file, self.request, limit(self.memory))
            }
            _ => archive::read(source, file, self.within()),
        }
    }
}

impl Table {
    /// Reads delimited text, an xlsx workbook, Parquet, CF NetCDF, GRIB2, GeoTIFF or ODIM HDF5, any of which may be
    /// compressed by gzip, zstd or zip. The format, the delimiter, the encoding, the
    /// notation of numbers and any rows of titles or units are detected.
    ///
    /// ```
    /// use driftfield::Table;
    ///
    /// let stations = Table::read("examples/data/irish_stations.csv")?;
    /// assert_eq!(stations.rows(), 12);
    /// assert_eq!(stations.text("name")?[0], "Valentia");
    /// # Ok::<(), driftfield::Error>(())
    /// ```
    pub fn read(path: impl AsRef<Path>) -> Result<Self> {
        Reader::new(None).path(path.as_ref())
    }
}
