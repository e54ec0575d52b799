//! A NetCDF file, classic or version 4, of which only what is asked for is read.

mod cells;
mod describe;
mod extract;
mod mapping;
mod roles;
mod rows;
mod times;
mod variable;

use std::fs::File;
use std::panic::AssertUnwindSafe;
use std::path::Path;
use std::sync::Arc;

use hdf5_reader::FilterRegistry;
use netcdf_reader::{FileStorage, NcFile, NcMetadataMode, NcOpenOptions};

use crate::communicator::Communicator;
use crate::data::{Request, Source, Table};
use crate::error::{Error, Result, input};
use crate::io::table::Reader;
use crate::io::unreadable;

/// HDF5's number for the filter.
const ZSTD: u16 = 32_015;

fn damaged(cause: impl std::fmt::Display) -> Error {
    input!(
        "the NetCDF file cannot be read ({cause}): write it again, with zlib, zstd or no compression"
    )
}

fn options(metadata_mode: NcMetadataMode) -> NcOpenOptions {
    let mut filters = FilterRegistry::new();
    filters.register(
        ZSTD,
        Box::new(|_, packed, _| {
            let mut chunk = Vec::new();
            let most = hdf5_reader::DEFAULT_MAX_CHUNK_BYTES as u64;
            std::io::copy(
                &mut std::io::Read::take(zstd::Decoder::new(packed)?, most),
                &mut chunk,
            )?;
            Ok(chunk)
        }),
    );
    NcOpenOptions {
        metadata_mode,
        filter_registry: Some(filters),
        ..NcOpenOptions::default()
    }
}

pub struct Opened {
    source: String,
    /// Its caches hold only what the file does, whatever befalls a reader.
    file: AssertUnwindSafe<NcFile>,
}

impl std::fmt::Debug for Opened {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.debug_tuple("Opened").field(&self.source).finish()
    }
}

impl Opened {
    pub fn at(path: &Path) -> Result<Self> {
        Self::new(
            &path.display().to_string(),
            File::open(path).map_err(unreadable(path))?,
        )
    }

    /// The file is not mapped, since that would count against a limit on addresses.
    pub fn new(source: &str, file: File) -> Result<Self> {
        let storage =
            Arc::new(FileStorage::from_file(file).map_err(|cause| damaged(cause).within(source))?);
        Self::opening(source, |options| {
            NcFile::from_storage_with_options(storage.clone(), options)
        })
    }

    pub fn in_memory(source: &str, bytes: Vec<u8>) -> Result<Self> {
        let bytes = Arc::<[u8]>::from(bytes);
        Self::opening(source, |options| NcFile::from_owner(bytes.clone(), options))
    }

    fn opening(
        source: &str,
        open: impl Fn(NcOpenOptions) -> netcdf_reader::Result<NcFile>,
    ) -> Result<Self> {
        let open = |mode| {
            let file = open(options(mode))?;
            file.root_group().map(drop).map(|()| file)
        };
        // A variable or an attribute of a type that is not supported can be passed over.
        let file = open(NcMetadataMode::Strict).or_else(|cause| {
            match cause.to_string().contains("unsupported NetCDF-4") {
                true => open(NcMetadataMode::Lossy),
                false => Err(cause),
            }
        });
        let file = file.map_err(|cause| damaged(cause).within(source))?;
        Ok(Self {
            source: source.into(),
            file: AssertUnwindSafe(file),
        })
    }

    /// This rank's share of the rows.
    pub fn read(
        &self,
        Reader {
            request, memory, ..
        }: Reader,
        comm: Communicator,
    ) -> Result<Table> {
        let table = || {
            let all = variable::Variable::all(
                &self.file,
                self.file.root_group().map_err(damaged)?,
                "",
                memory,
            );
            extract::Extract::new(&all, request)?.table(&self.source, memory, comm)
        };
        table().map_err(|error| error.within(&self.source))
    }
}

impl Source for Opened {
    fn name(&self) -> &str {
        &self.source
    }

    fn table(self: Arc<Self>, request: &Request) -> Result<Arc<Table>> {
        self.read(Reader::new(Some(request)), Communicator::ALONE)
            .map(Arc::new)
    }
}
