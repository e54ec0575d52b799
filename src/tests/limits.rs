//! Files past the limit on their size, which is lowered here so that they can
//! be small.

use std::io::Write;

use crate::io::{read_within, xlsx};

#[test]
fn files_that_inflate_past_the_limit_are_refused() {
    let folder = tempfile::tempdir().unwrap();
    let mut packed = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    packed.write_all(&vec![b'0'; 3_000_000]).unwrap();
    for (name, bytes) in [
        ("small.gz", packed.finish().unwrap()),
        ("plain.csv", vec![b'0'; 3_000_000]),
    ] {
        let path = folder.path().join(name);
        std::fs::write(&path, bytes).unwrap();
        assert!(
            read_within(&path, 2_000_000)
                .unwrap_err()
                .to_string()
                .contains(&format!("{name}: it holds over 2 MB"))
        );
        assert_eq!(read_within(&path, 3_000_000).unwrap().len(), 3_000_000);
    }
    let workbook = || std::fs::File::open("tests/fixtures/formats.xlsx").unwrap();
    let size = workbook().metadata().unwrap().len();
    assert!(
        xlsx::read("book", workbook(), None, size + 100)
            .unwrap_err()
            .to_string()
            .contains("book: it holds over")
    );
    assert!(xlsx::read("book", workbook(), None, 1_000_000).is_ok());
}
