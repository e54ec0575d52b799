//! Who hears of a job's progress.

use std::sync::Arc;

use crate::error::{Error, Result};
use crate::parameter::Parameters;

/// How far a stage has come.
#[derive(Clone, Copy, Debug, Default)]
pub enum Extent {
    #[default]
    Unknown,
    /// The share that is done.
    Done(f64),
    /// It has just begun, and should take these seconds.
    Expected(f64),
}

/// One report of progress.
#[derive(Clone, Debug, Default)]
pub struct Notice {
    /// The larger tasks that the stage is part of, each with a comma after it.
    pub context: String,
    pub stage: String,
    /// Where it stands, as in "member 3 of 20".
    pub detail: Option<String>,
    pub extent: Extent,
}

impl Notice {
    pub fn message(&self) -> String {
        format!(
            "{}{}",
            self.context,
            self.detail.as_ref().unwrap_or(&self.stage)
        )
    }
}

type Listener = dyn Fn(Notice) -> bool + Send + Sync;

#[derive(Clone, Default)]
pub struct Monitor(Option<Arc<Listener>>);

impl Monitor {
    pub fn new(listener: impl Fn(Notice) -> bool + Send + Sync + 'static) -> Self {
        Self(Some(Arc::new(listener)))
    }

    pub fn of_messages(listener: impl Fn(&str) -> bool + Send + Sync + 'static) -> Self {
        Self::new(move |notice| listener(&notice.message()))
    }

    /// A monitor that names a larger task before each message.
    pub fn during(&self, task: &str) -> Self {
        let outer = self.clone();
        let task = task.to_owned();
        Self::new(move |notice| {
            let context = format!("{task}, {}", notice.context);
            outer.tell(Notice { context, ..notice }).is_ok()
        })
    }

    /// The same for a task of many short searches, none of which says how far the task has come.
    pub fn throughout(&self, task: &str) -> Self {
        let outer = self.during(task);
        Self::new(move |notice| {
            let extent = Extent::Unknown;
            outer.tell(Notice { extent, ..notice }).is_ok()
        })
    }

    fn tell(&self, notice: Notice) -> Result<()> {
        if self.0.as_ref().is_none_or(|listener| listener(notice)) {
            Ok(())
        } else {
            Err(Error::Interrupted)
        }
    }

    /// A stage begins.
    pub fn say(&self, stage: &str) -> Result<()> {
        self.advance(stage, None, Extent::Unknown)
    }

    pub fn advance(&self, stage: &str, detail: Option<String>, extent: Extent) -> Result<()> {
        self.tell(Notice {
            context: String::new(),
            stage: stage.into(),
            detail,
            extent,
        })
    }

    /// A stage begins on this one of its items, counted from zero.
    pub fn count(&self, stage: &str, item: &str, k: usize, count: usize) -> Result<()> {
        let detail = format!("{item} {} of {count}", k + 1);
        self.advance(stage, Some(detail), Extent::Done(k as f64 / count as f64))
    }
}

impl std::fmt::Debug for Monitor {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Monitor")
    }
}

/// Where searches leave their progress. The key tells one search from another.
pub trait Checkpoint: Send + Sync + std::fmt::Debug {
    fn recall(&self, key: u32) -> Option<Parameters>;

    fn keep(&self, key: u32, at: &Parameters) -> Result<()>;
}
