use clap::CommandFactory;
use clap_mangen::Man;
use driftfield::Result;

use super::{Arguments, Session};

/// Print the manual page, for `man`
#[derive(clap::Args)]
#[command(after_help = "Example:
  driftfield manual > ~/.local/share/man/man1/driftfield.1")]
pub struct Manual {}

/// One page, with a section for each command.
fn page() -> std::io::Result<String> {
    let whole = Arguments::command();
    let mut text = Vec::new();
    let man = Man::new(whole.clone());
    man.render_title(&mut text)?;
    man.render_name_section(&mut text)?;
    man.render_synopsis_section(&mut text)?;
    man.render_options_section(&mut text)?;
    let mut page = String::from_utf8_lossy(&text).into_owned();
    for command in whole.get_subcommands() {
        let name = format!("driftfield {}", command.get_name());
        let man = Man::new(command.clone().bin_name(&name).disable_help_flag(true));
        text.clear();
        man.render_synopsis_section(&mut text)?;
        man.render_description_section(&mut text)?;
        man.render_options_section(&mut text)?;
        page += &format!(".SH \"{}\"\n", name.to_uppercase());
        page += &String::from_utf8_lossy(&text).replace(".SH ", ".SS ");
        let examples = command
            .get_after_help()
            .map(ToString::to_string)
            .unwrap_or_default();
        page += &format!(".PP\n.nf\n{}\n.fi\n", examples.replace('-', "\\-"));
    }
    Ok(page)
}

impl Manual {
    pub fn run(self, session: &Session) -> Result<()> {
        let page = page().expect("a vector takes any text");
        session.print(&page, serde_json::json!({ "page": page }))
    }
}
