//! The seconds that one likelihood takes once the data are read and the pattern
//! is analysed, which is how the baseline times itself. Arguments: a case's
//! folder, and an engine.

use std::sync::{Arc, Mutex};
use std::time::Instant;

use driftfield::{Config, Data};

/// As in the command.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> driftfield::Result<()> {
    let arguments: Vec<String> = std::env::args()
        .skip(1)
        .filter(|argument| argument != "--bench")
        .collect();
    let [case, engine] = match &arguments[..] {
        [case, engine] => [case.as_str(), engine.as_str()],
        _ => ["benches/peers/study", "cholesky"],
    };
    // The last message of progress comes just before the evaluation.
    let began = Arc::new(Mutex::new(Instant::now()));
    let clock = began.clone();
    let config =
        Config::read(format!("{case}/model.toml"))?.set(&format!("solver.engine={engine}"))?;
    let config =
        config.monitor(move |_| clock.lock().map(|mut time| *time = Instant::now()).is_ok());
    let data = Data::read(format!("{case}/data.csv"))?;
    let mut shortest = f64::INFINITY;
    for _ in 0..5 {
        driftfield::loglik(&data, &config, false)?;
        shortest = shortest.min(
            began
                .lock()
                .expect("the monitor has finished")
                .elapsed()
                .as_secs_f64(),
        );
    }
    println!("{shortest}");
    Ok(())
}
