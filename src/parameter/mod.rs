//! Typed, scoped parameters, and the working values in which they are searched.

mod declaration;
mod key;
mod parametrisation;
mod start;
mod values;

pub use declaration::Parameter;
pub use key::{Key, List, Pair, Scalar};
pub use parametrisation::Parametrisation;
pub use start::{Scales, Start};
pub use values::{Parameters, local_name, scoped_name};
