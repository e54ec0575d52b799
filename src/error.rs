//! What can go wrong, sorted by who can mend it.

// The path is spelt out because a benchmark includes this file by its own path.
#[path = "error/location.rs"]
mod location;

use std::path::PathBuf;

pub use location::Location;

use crate::text::{excerpt, printable};

/// The result of any fallible call in this crate.
pub type Result<T> = std::result::Result<T, Error>;

/// A failure. Each message says what was wrong and what to change.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The data, the configuration or the request cannot be used as given.
    #[error("{}", shown(.0))]
    Input(String),

    /// The job would not fit in this machine's memory.
    #[error("{} needs about {}, and {} is available: {fix}", shown(.job), size(*.needed), size(*.available))]
    #[non_exhaustive]
    TooLarge {
        /// What was asked for.
        job: String,
        /// The estimated peak, in bytes.
        needed: f64,
        /// The memory that may be used, in bytes.
        available: f64,
        /// What would make the job fit.
        fix: String,
    },

    /// A factorisation or an iteration broke down.
    #[error("{}", shown(.0))]
    Numerical(String),

    /// A progress monitor asked for the work to stop.
    #[error("interrupted")]
    Interrupted,

    /// An output file could not be written. Any earlier file of that name is
    /// intact.
    #[error("cannot write {}: {source}", shown(&path.to_string_lossy()))]
    #[non_exhaustive]
    Write {
        /// The file.
        path: PathBuf,
        /// The operating system's reason.
        source: std::io::Error,
    },
}

impl Error {
    /// Whether the caller's input is at fault. The command exits with 2 for
    /// these and 1 for the rest.
    pub fn is_input(&self) -> bool {
        matches!(self, Self::Input(_) | Self::TooLarge { .. })
    }

    /// Where the bad input lies, if the error is about a cell, a row, a column
    /// or a file that cannot be opened.
    ///
    /// ```
    /// use driftfield::Table;
    ///
    /// let table = Table::new("gauges").with_text("rain", ["0.4", "trace"])?;
    /// let location = table.numbers("rain").unwrap_err().location().unwrap();
    /// assert_eq!(location.file, "gauges");
    /// assert_eq!(location.row, Some(2));
    /// assert_eq!(location.column.as_deref(), Some("rain"));
    /// assert_eq!(location.value.as_deref(), Some("trace"));
    /// # Ok::<(), driftfield::Error>(())
    /// ```
    pub fn location(&self) -> Option<Location> {
        match self {
            Self::Input(message) => Location::read(message),
            _ => None,
        }
    }

    /// Names the file that an input error came from.
    pub(crate) fn within(self, file: impl std::fmt::Display) -> Self {
        match self {
            Self::Input(message) => {
                Self::Input(format!("{}: {message}", location::name(&file.to_string())))
            }
            other => other,
        }
    }
}

/// What a check is of. The manual lists them under their names.
#[derive(Clone, Copy, Debug, PartialEq, serde::Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Concern {
    Accuracy,
    BorrowedMargins,
    Bound,
    Continuum,
    Convergence,
    FaultySensors,
    FewSteps,
    Harmonics,
    Hessian,
    Line,
    LongStep,
    MeshBias,
    MeshTooCoarse,
    MeshTooSmall,
    NoCorrelation,
    Outliers,
    Persistence,
    Projection,
    Separation,
    ShortRecord,
    Skill,
    Unit,
    Variance,
}

impl std::fmt::Display for Concern {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        serde::Serialize::serialize(self, f)
    }
}

impl Concern {
    /// Whether a report's warning is of this.
    pub fn names(self, warning: &str) -> bool {
        warning
            .split_once(':')
            .is_some_and(|(name, _)| name == self.to_string())
    }
}

/// A check that a fit did not pass.
#[derive(Clone, Debug)]
pub struct Warning {
    pub check: Concern,
    pub message: String,
}

/// A message that may quote anything from a user's files.
fn shown(message: &str) -> String {
    /// Longer than any of the library's own words, with a path and a list of columns.
    const LONGEST: usize = 2000;
    printable(&excerpt(message, LONGEST))
}

fn size(bytes: f64) -> String {
    if bytes < 1e9 {
        format!("{:.0} MB", bytes / 1e6)
    } else {
        format!("{:.1} GB", bytes / 1e9)
    }
}

/// An [`Error::Input`] from a format string.
macro_rules! input {
    ($($message:tt)*) => { $crate::error::Error::Input(format!($($message)*)) };
}

/// Returns an [`Error::Input`] unless the condition holds. A NaN comparison
/// does not hold.
macro_rules! require {
    ($condition:expr, $($message:tt)*) => {
        match $condition {
            true => (),
            false => return Err($crate::error::input!($($message)*)),
        }
    };
}

pub(crate) use {input, require};
