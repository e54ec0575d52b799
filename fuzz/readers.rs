//! Hands the fuzzer's bytes, as a file, to the reader that `READER` names.

#![no_main]

use driftfield::{Config, Data, Mesh, Model, Result, Table};

fn read(path: &std::path::Path) -> Result<()> {
    let config = Config::default()
        .set("solver.memory_gb=0.01")?
        .set("model.outliers=ignore")?;
    match std::env::var("READER").as_deref() {
        Ok("mesh") => Mesh::read(path).map(drop),
        Ok("model") => Model::load(path).map(drop),
        Ok("config") => Config::read(path).map(drop),
        Ok("boundary") => {
            let places = Table::new("places")
                .with_numbers("lon", vec![1.0, 2.0, 1.0])?
                .with_numbers("lat", vec![1.0, 1.0, 2.0])?;
            let config = config
                .set(&format!("mesh.boundary={}", path.display()))?
                .set("mesh.nodes=20")?;
            driftfield::mesh(Some(&Data::new(places)), &config).map(drop)
        }
        _ => driftfield::check(&Data::open([path])?, &config).map(drop),
    }
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let file = tempfile::NamedTempFile::new().expect("there is a folder for temporary files");
    std::fs::write(&file, bytes).expect("a temporary file can be written");
    _ = read(file.path());
});
