//! The `driftfield` command: a thin front on the library, with one file for each subcommand.

mod compare;
mod fit;
mod forecast;
mod loglik;
mod mesh;
mod options;
mod predict;
mod session;
mod simulate;
mod update;
mod validate;

use std::process::ExitCode;

use clap::{Parser, Subcommand};

use session::Session;

/// The engines work in large arrays, and this allocator spares them most page faults.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// Fit, map, forecast and simulate fields that drift and spread.
#[derive(Parser)]
#[command(name = "driftfield", version, after_help = "Start with: driftfield fit DATA --out model.json")]
struct Arguments {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    common: options::Common,
}

#[derive(Subcommand)]
enum Command {
    Fit(fit::Fit),
    Loglik(loglik::Loglik),
    Predict(predict::Predict),
    Forecast(forecast::Forecast),
    Simulate(simulate::Simulate),
    Update(update::Update),
    Validate(validate::Validate),
    Compare(compare::Compare),
    Mesh(mesh::Mesh),
}

fn main() -> ExitCode {
    let Arguments { command, common } = Arguments::parse();
    let session = Session::new(common);
    let outcome = session.run(|| match command {
        Command::Fit(command) => command.run(&session),
        Command::Loglik(command) => command.run(&session),
        Command::Predict(command) => command.run(&session),
        Command::Forecast(command) => command.run(&session),
        Command::Simulate(command) => command.run(&session),
        Command::Update(command) => command.run(&session),
        Command::Validate(command) => command.run(&session),
        Command::Compare(command) => command.run(&session),
        Command::Mesh(command) => command.run(&session),
    });
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error}");
            ExitCode::from(if error.is_input() { 2 } else { 1 })
        }
    }
}
