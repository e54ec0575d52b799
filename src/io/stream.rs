//! Names that stand for a stream which is open already, and for no file.

use std::path::{Path, PathBuf};

/// Linux follows no longer a chain of links.
const MOST_LINKS: usize = 40;

/// The number of the descriptor that a name leads to, as `/dev/stdout` leads to 1.
pub fn descriptor(path: &Path) -> Option<u32> {
    if path == Path::new("-") {
        return Some(1);
    }
    let follow = |link: &PathBuf| Some(link.with_file_name(link.read_link().ok()?));
    let number = |path: PathBuf| {
        let folder = path.parent()?.canonicalize().ok()?;
        let lists_descriptors =
            folder.ends_with("fd") && (folder.starts_with("/dev") || folder.starts_with("/proc"));
        let number = path.file_name()?.to_str()?.parse().ok();
        number.filter(|_| lists_descriptors)
    };
    std::iter::successors(Some(path.to_owned()), follow)
        .take(MOST_LINKS)
        .find_map(number)
}

/// Whether a file of this name is written to standard output, as `-` and `/dev/stdout` are.
///
/// ```
/// assert!(driftfield::is_standard_output("-"));
/// assert!(!driftfield::is_standard_output("./-"));
/// ```
pub fn is_standard_output(path: impl AsRef<Path>) -> bool {
    descriptor(path.as_ref()) == Some(1)
}
