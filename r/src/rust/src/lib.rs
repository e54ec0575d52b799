//! The native half of the R package. A job runs on a thread of its own, and R
//! polls it, so R alone handles interrupts and raises conditions.

mod request;
mod values;

use std::sync::mpsc::{Receiver, RecvTimeoutError, channel};
use std::time::Duration;

use driftfield::{Error, Watch};
use extendr_api::prelude::*;

use request::{Answer, Request};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

struct Job {
    watch: Watch,
    answer: Receiver<driftfield::Result<Answer>>,
}

/// `call` is TOML, `model` is the text of a model file or is empty, and `tables` are
/// named lists of columns.
#[extendr]
fn start_job(call: &str, model: &str, tables: List) -> ExternalPtr<Job> {
    let watch = Watch::default();
    let (sender, answer) = channel();
    let request = values::tables(&tables).and_then(|tables| Request::new(call, model, tables));
    let own = watch.clone();
    std::thread::spawn(move || {
        sender
            .send(request.and_then(|request| request.run(&own)))
            .is_ok()
    });
    ExternalPtr::new(Job { watch, answer })
}

/// Waits a moment for the `answer` or the `error`, and otherwise gives the `progress`.
#[extendr]
fn poll_job(job: ExternalPtr<Job>) -> List {
    match job.answer.recv_timeout(Duration::from_millis(50)) {
        Ok(Ok(answer)) => list!(answer = values::answer(answer)),
        Ok(Err(error)) => list!(error = values::condition(&error)),
        Err(RecvTimeoutError::Timeout) => {
            list!(progress = job.watch.status().unwrap_or_default().to_string())
        }
        Err(RecvTimeoutError::Disconnected) => {
            let error =
                Error::Numerical("the work failed inside driftfield: please report it".into());
            list!(error = values::condition(&error))
        }
    }
}

#[extendr]
fn stop_job(job: ExternalPtr<Job>) {
    job.watch.stop();
}

extendr_module! {
    mod driftfield;
    fn start_job;
    fn poll_job;
    fn stop_job;
}
