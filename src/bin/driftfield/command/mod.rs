//! The command: a thin front on the library, with one file for each subcommand.
//! The Python package runs it too.

mod aggregate;
mod check;
mod compare;
mod completions;
mod disaggregate;
mod fit;
mod forecast;
mod loglik;
mod manual;
mod matrices;
mod mesh;
mod options;
mod predict;
mod progress;
mod report;
mod session;
mod simulate;
mod update;
mod validate;
mod variogram;
mod windows;

use std::ffi::OsString;
use std::io::ErrorKind;
use std::time::Duration;

use clap::{Parser, Subcommand};
use driftfield::{Error, Ranks, Result, is_standard_output};

use session::Session;

/// Fit, map, forecast and simulate fields that drift and spread.
#[derive(Parser)]
#[command(
    name = "driftfield",
    version,
    after_help = "Examples:
  driftfield check data.csv
  driftfield fit data.csv --out model.json
  driftfield forecast model.json --steps 3 --out forecast.csv

DATA is a table with x,y or lon,lat, time and value, or a NetCDF file. Each command's --help has examples."
)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    common: options::Common,
}

#[derive(Subcommand)]
enum Command {
    Check(check::Check),
    Fit(fit::Fit),
    Loglik(loglik::Loglik),
    Predict(predict::Predict),
    Forecast(forecast::Forecast),
    Simulate(simulate::Simulate),
    Aggregate(aggregate::Aggregate),
    Update(update::Update),
    Validate(validate::Validate),
    Compare(compare::Compare),
    Windows(windows::Windows),
    Variogram(variogram::Variogram),
    Report(report::Report),
    Mesh(mesh::Mesh),
    Matrices(matrices::Matrices),
    Disaggregate(disaggregate::Disaggregate),
    Completions(completions::Completions),
    Manual(manual::Manual),
}

impl Command {
    fn run(self, session: &Session) -> Result<()> {
        match self {
            Self::Check(command) => command.run(session),
            Self::Fit(command) => command.run(session),
            Self::Loglik(command) => command.run(session),
            Self::Predict(command) => command.run(session),
            Self::Forecast(command) => command.run(session),
            Self::Simulate(command) => command.run(session),
            Self::Aggregate(command) => command.run(session),
            Self::Update(command) => command.run(session),
            Self::Validate(command) => command.run(session),
            Self::Compare(command) => command.run(session),
            Self::Windows(command) => command.run(session),
            Self::Variogram(command) => command.run(session),
            Self::Report(command) => command.run(session),
            Self::Mesh(command) => command.run(session),
            Self::Matrices(command) => command.run(session),
            Self::Disaggregate(command) => command.run(session),
            Self::Completions(command) => command.run(session),
            Self::Manual(command) => command.run(session),
        }
    }
}

/// Reports a failure, and ends any other ranks. One that they all meet is
/// reported by the first alone, because the rest wait for it.
fn fail(message: &dyn std::fmt::Display, status: u8) -> u8 {
    let line = match Ranks::place() {
        (0, _) => format!("{message}\n"),
        (rank, size) => {
            std::thread::sleep(Duration::from_secs(3));
            format!("rank {rank} of {size}: {message}\n")
        }
    };
    // In one piece, so that the launcher's own words cannot land inside it.
    eprint!("{line}");
    Ranks::abort(status);
    status
}

/// Runs a command line, and returns the exit status.
pub fn run(words: impl IntoIterator<Item = OsString>) -> u8 {
    let ranks = match Ranks::join() {
        Ok(ranks) => ranks,
        Err(error) => return fail(&format_args!("error: {error}"), 1),
    };
    if Ranks::place().1 > 1 {
        std::panic::set_hook(Box::new(|panic| _ = fail(panic, 1)));
    }
    let status = match Arguments::try_parse_from(words) {
        Ok(Arguments { command, common }) => {
            let session = Session::new(common);
            let failed = |error| match error {
                // A reader such as `head` has had all that it wants.
                Error::Write { path, source, .. }
                    if source.kind() == ErrorKind::BrokenPipe
                        && is_standard_output(&path)
                        && Ranks::place().1 == 1 =>
                {
                    0
                }
                error => fail(
                    &format_args!("error: {error}"),
                    if error.is_input() { 2 } else { 1 },
                ),
            };
            session
                .run(|| command.run(&session))
                .map_or_else(failed, |()| 0)
        }
        Err(usage) => {
            _ = (Ranks::place().0 == 0).then(|| usage.print());
            usage.exit_code() as u8
        }
    };
    ranks.leave();
    status
}
