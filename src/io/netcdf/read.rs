//! A NetCDF file, classic or version 4, of which only what is asked for is read.

use std::fs::File;
use std::ops::Range;
use std::panic::AssertUnwindSafe;
use std::path::Path;
use std::sync::Arc;

use hdf5_reader::FilterRegistry;
use netcdf_reader::{
    FileStorage, NcFile, NcGroup, NcMetadataMode, NcOpenOptions, NcSliceInfo, NcSliceInfoElem,
    NcType, NcVariable,
};

use crate::communicator::Communicator;
use crate::data::{Request, Source, Table};
use crate::error::{Error, Result, input};
use crate::io::cf::{self, Store};
use crate::io::raster::odim;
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
    pub fn read(&self, reader: Reader, comm: Communicator) -> Result<Table> {
        match odim::images(&*self.file).map_err(|error| error.within(&self.source))? {
            Some(images) => cf::table(&images, &self.source, reader, comm),
            None => cf::table(&*self.file, &self.source, reader, comm),
        }
    }
}

impl Store for NcFile {
    fn root(&self) -> Result<&NcGroup> {
        self.root_group().map_err(damaged)
    }

    fn numbers(&self, path: &str, ranges: &[Range<usize>]) -> Result<Vec<f64>> {
        let slice = |range: &Range<usize>| NcSliceInfoElem::Slice {
            start: range.start as u64,
            end: range.end as u64,
            step: 1,
        };
        let shape = self.root()?.variable(path).map(NcVariable::shape);
        let stored = match shape == Some(ranges.iter().map(|range| range.len() as u64).collect()) {
            true => self.read_variable_as_f64(path),
            false => {
                let selections = ranges.iter().map(slice).collect();
                self.read_variable_slice_as_f64(path, &NcSliceInfo { selections })
            }
        };
        Ok(stored.map_err(damaged)?.into_raw_vec_and_offset().0)
    }

    fn texts(&self, path: &str) -> Result<Vec<String>> {
        self.read_variable_as_strings(path).map_err(damaged)
    }

    fn integers(&self, path: &str) -> Result<Vec<i128>> {
        let found = match self.root()?.variable(path).map(NcVariable::dtype) {
            Some(NcType::Int64) => self
                .read_variable::<i64>(path)
                .map(|all| all.mapv(i128::from)),
            Some(NcType::UInt64) => self
                .read_variable::<u64>(path)
                .map(|all| all.mapv(i128::from)),
            _ => return Ok(Vec::new()),
        };
        Ok(found.map_err(damaged)?.into_iter().collect())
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
