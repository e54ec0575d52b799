//! The time left, on a clock of the test's own.

use std::time::{Duration, Instant};

use crate::config::Watch;
use crate::formula::{Extent, Notice};

#[test]
fn the_time_left_follows_the_pace_of_its_own_stage() {
    let watch = Watch::default();
    let start = Instant::now();
    let at = |seconds| start + Duration::from_secs(seconds);
    let hear = |stage: &str, extent, seconds| {
        let notice = Notice {
            stage: stage.into(),
            extent,
            ..Notice::default()
        };
        watch.hear(notice, at(seconds));
    };
    let line = |seconds| watch.status_at(at(seconds)).unwrap().to_string();
    hear("kriging", Extent::Expected(40.0), 0);
    assert_eq!(
        line(20),
        "kriging [##########----------] 50%, about 20 s left"
    );
    assert_eq!(line(50), "kriging");
    hear("simulating", Extent::Done(0.0), 100);
    hear("simulating", Extent::Done(0.25), 160);
    assert_eq!(
        line(160),
        "simulating [#####---------------] 25%, about 3 min left"
    );
    assert!(line(330).ends_with("about 10 s left"));
}
