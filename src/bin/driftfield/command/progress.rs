//! Progress on standard error: one line that is redrawn in a terminal, and
//! otherwise a new line now and then.

use std::io::{IsTerminal, Write};
use std::sync::mpsc::{Receiver, RecvTimeoutError, channel};
use std::time::{Duration, Instant};

use driftfield::{Ranks, Watch, printable};
use indicatif::{ProgressBar, ProgressStyle};

const TICK: Duration = Duration::from_millis(120);
/// A log's first line comes after the shorter of these. The gaps then double up to
/// the longer.
const GAPS: [Duration; 2] = [Duration::from_secs(2), Duration::from_secs(30)];

pub struct Progress {
    pub watch: Watch,
    line: ProgressBar,
}

impl Progress {
    pub fn new() -> Self {
        let style = ProgressStyle::with_template("{spinner} {elapsed:>3} {wide_msg}")
            .expect("the template is valid");
        let watch = Watch::default();
        watch.begin("starting");
        Self {
            watch,
            line: ProgressBar::new_spinner().with_style(style),
        }
    }

    /// Shows the progress of some work, on the first rank.
    pub fn during<T>(&self, work: impl FnOnce() -> T) -> T {
        let (working, ended) = channel();
        std::thread::scope(|scope| {
            if Ranks::place().0 == 0 {
                // With no thread to spare, the work goes on in silence.
                _ = std::thread::Builder::new().spawn_scoped(scope, || self.show(ended));
            }
            let _working = working;
            work()
        })
    }

    fn show(&self, ended: Receiver<()>) {
        let began = Instant::now();
        let is_redrawn = std::io::stderr().is_terminal() && !self.line.is_hidden();
        let mut due = GAPS[0];
        while ended.recv_timeout(TICK) == Err(RecvTimeoutError::Timeout) {
            let status = printable(&self.watch.status().unwrap_or_default().to_string());
            if is_redrawn {
                self.line.set_message(status);
            } else if began.elapsed() >= due {
                let line = format!("progress: {} s, {status}\n", began.elapsed().as_secs());
                _ = std::io::stderr().write_all(line.as_bytes());
                due += due.min(GAPS[1]);
            }
        }
        self.line.finish_and_clear();
    }

    /// Prints something with the line out of its way.
    pub fn aside<T>(&self, print: impl FnOnce() -> T) -> T {
        self.line.suspend(print)
    }
}
