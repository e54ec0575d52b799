//! A job's progress as another thread sees it, with the time left.

use std::fmt;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Instant;

use super::Config;
use crate::formula::{Extent, Monitor, Notice};

/// The width of the bar.
const CELLS: usize = 20;

/// Follows a job from another thread, and can stop it.
///
/// ```
/// use driftfield::{Config, Error, Watch};
///
/// # use driftfield::{Data, Table};
/// # let stations = Table::read("examples/data/irish_stations.csv")?;
/// # let data = Data::read("examples/data/irish_wind.csv")?;
/// # let data = data.with_stations(stations);
/// let watch = Watch::default();
/// let config = watch.over(Config::default());
/// watch.stop();
/// let stopped = driftfield::fit(&data, &config);
/// assert!(matches!(stopped, Err(Error::Interrupted)));
/// assert!(watch.status().is_some());
/// # Ok::<(), driftfield::Error>(())
/// ```
#[derive(Clone, Debug, Default)]
pub struct Watch {
    latest: Arc<Mutex<Option<Heard>>>,
    stopped: Arc<AtomicBool>,
}

/// Where a job stands. It prints as one line, with a bar if the stage's length is known.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Status {
    /// What is being done.
    pub stage: String,
    /// The latest line that [`Config::monitor`] would give.
    pub message: String,
    /// The share of the stage that is done.
    pub done: Option<f64>,
    /// An estimate of the seconds that the stage still needs.
    pub seconds_left: Option<f64>,
    detail: Option<String>,
}

/// The latest notice, with the times of it and of its stage's first.
#[derive(Debug)]
struct Heard {
    notice: Notice,
    began: Instant,
    at: Instant,
}

impl Heard {
    fn is_continued_by(&self, next: &Notice) -> bool {
        let starts_again = match (self.notice.extent, next.extent) {
            (Extent::Done(before), Extent::Done(now)) => now < before,
            (_, Extent::Expected(_)) => true,
            _ => false,
        };
        (&self.notice.context, &self.notice.stage) == (&next.context, &next.stage) && !starts_again
    }

    fn status(&self, now: Instant) -> Status {
        let Notice {
            context,
            stage,
            detail,
            extent,
        } = &self.notice;
        let [heard, spent] = [self.at, now].map(|time| (time - self.began).as_secs_f64());
        let (done, total) = match *extent {
            Extent::Unknown => (None, None),
            // The rest goes at the pace of what is done.
            Extent::Done(share) => (Some(share), (share > 0.0).then(|| heard / share)),
            Extent::Expected(seconds) => {
                ((spent < seconds).then(|| spent / seconds), Some(seconds))
            }
        };
        Status {
            stage: format!("{context}{stage}"),
            message: self.notice.message(),
            done,
            seconds_left: total.map(|total| total - spent).filter(|&left| left > 0.0),
            detail: detail.clone(),
        }
    }
}

impl Watch {
    /// The configuration, with its progress reported here in place of any monitor.
    pub fn over(&self, config: Config) -> Config {
        let watch = self.clone();
        let listener = move |notice| {
            watch.hear(notice, Instant::now());
            !watch.stopped.load(Ordering::Relaxed)
        };
        Config {
            monitor: Monitor::new(listener),
            ..config
        }
    }

    /// Names a stage of the caller's own, such as reading.
    pub fn begin(&self, stage: &str) {
        let notice = Notice {
            stage: stage.into(),
            ..Notice::default()
        };
        self.hear(notice, Instant::now());
    }

    /// Makes the job end with [`Error::Interrupted`](crate::Error::Interrupted), at its
    /// next report of progress.
    pub fn stop(&self) {
        self.stopped.store(true, Ordering::Relaxed);
    }

    /// `None` until the job has reported anything.
    pub fn status(&self) -> Option<Status> {
        self.status_at(Instant::now())
    }

    pub(crate) fn hear(&self, notice: Notice, at: Instant) {
        let mut latest = self.latest.lock().unwrap_or_else(PoisonError::into_inner);
        let earlier = latest
            .as_ref()
            .filter(|heard| heard.is_continued_by(&notice));
        let began = earlier.map_or(at, |heard| heard.began);
        *latest = Some(Heard { notice, began, at });
    }

    pub(crate) fn status_at(&self, now: Instant) -> Option<Status> {
        let latest = self.latest.lock().unwrap_or_else(PoisonError::into_inner);
        latest.as_ref().map(|heard| heard.status(now))
    }
}

impl fmt::Display for Status {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.stage)?;
        if let Some(done) = self.done {
            let bar = "#".repeat((done * CELLS as f64) as usize);
            write!(f, " [{bar:-<CELLS$}] {:.0}%", 100.0 * done)?;
        }
        match self.seconds_left {
            Some(left @ ..100.0) => write!(f, ", about {} s left", left.ceil())?,
            Some(left) => write!(f, ", about {:.0} min left", left / 60.0)?,
            None => (),
        }
        self.detail
            .iter()
            .try_for_each(|detail| write!(f, " ({detail})"))
    }
}
