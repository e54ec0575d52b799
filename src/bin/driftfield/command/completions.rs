use clap::CommandFactory;
use clap_complete::Shell;
use driftfield::Result;

use super::{Arguments, Session};

/// Print a script that completes driftfield's options in a shell
#[derive(clap::Args)]
#[command(after_help = "Example:
  driftfield completions bash > ~/.local/share/bash-completion/completions/driftfield")]
pub struct Completions {
    shell: Shell,
}

impl Completions {
    pub fn run(self, session: &Session) -> Result<()> {
        let mut script = Vec::new();
        clap_complete::generate(
            self.shell,
            &mut Arguments::command(),
            "driftfield",
            &mut script,
        );
        let script = String::from_utf8_lossy(&script);
        session.print(&script, serde_json::json!({ "script": script }))
    }
}
