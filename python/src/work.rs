//! Long calls: on a thread of their own, without the GIL, with progress and
//! Ctrl-C.

use std::sync::mpsc::{RecvTimeoutError, channel};

use std::time::Duration;

use driftfield::{Error, Location, Watch};
use pyo3::exceptions::{PyKeyboardInterrupt, PyOSError};
use pyo3::prelude::*;

use crate::inputs::Config;

pyo3::import_exception!(driftfield._errors, InputError);
pyo3::import_exception!(driftfield._errors, NumericalError);
pyo3::import_exception!(driftfield._errors, TooLargeError);

pub fn raise(error: Error) -> PyErr {
    let message = error.to_string();
    match error {
        Error::Input(_) => {
            let raised = InputError::new_err(message);
            match error.location() {
                Some(location) => locate(&raised, location).err().unwrap_or(raised),
                None => raised,
            }
        }
        Error::TooLarge { .. } => TooLargeError::new_err(message),
        Error::Interrupted => PyKeyboardInterrupt::new_err(message),
        Error::Write { .. } => PyOSError::new_err(message),
        _ => NumericalError::new_err(message),
    }
}

/// Sets the attributes that say where the bad input lies.
fn locate(error: &PyErr, location: Location) -> PyResult<()> {
    Python::attach(|py| {
        let exception = error.value(py);
        exception.setattr("file", location.file)?;
        exception.setattr("row", location.row)?;
        exception.setattr("column", location.column)?;
        exception.setattr("value", location.value)
    })
}

/// How a call is run.
#[pyclass(frozen)]
pub struct Runner {
    config: driftfield::Config,
    /// Zero for every core.
    threads: usize,
    progress: Py<PyAny>,
}

#[pymethods]
impl Runner {
    #[new]
    fn new(config: &Config, threads: usize, progress: Py<PyAny>) -> Self {
        Self {
            config: config.0.clone(),
            threads,
            progress,
        }
    }
}

impl Runner {
    /// An interrupt returns at once. The work then stops at its next report of
    /// progress.
    pub fn run<T: Send + 'static>(
        &self,
        py: Python<'_>,
        work: impl FnOnce(driftfield::Config, &Watch) -> driftfield::Result<T> + Send + 'static,
    ) -> PyResult<T> {
        let watch = Watch::default();
        let (sender, mut receiver) = channel();
        let pool = rayon::ThreadPoolBuilder::new()
            .num_threads(self.threads)
            .build();
        let pool = pool.map_err(|cause| {
            NumericalError::new_err(format!("cannot start the threads: {cause}"))
        })?;
        let config = watch.over(self.config.clone());
        let own = watch.clone();
        std::thread::spawn(move || sender.send(pool.install(|| work(config, &own))).is_ok());
        loop {
            let waiting = &mut receiver;
            match py.detach(move || waiting.recv_timeout(Duration::from_millis(50))) {
                Ok(result) => return result.map_err(raise),
                Err(RecvTimeoutError::Disconnected) => {
                    return Err(NumericalError::new_err(
                        "the work failed inside driftfield: please report it",
                    ));
                }
                Err(RecvTimeoutError::Timeout) => (),
            }
            let report = |status: driftfield::Status| {
                self.progress
                    .call1(py, (status.to_string(), status.message))
            };
            let heard = py
                .check_signals()
                .and_then(|()| watch.status().map(report).transpose());
            heard.inspect_err(|_| watch.stop())?;
        }
    }
}
