//! A comparison's scores as a table for a paper.

use std::path::Path;

use crate::error::Result;
use crate::text::{printable, short};
use crate::validate::Comparison;

const HEADER: [&str; 7] = [
    "Model",
    "Horizon",
    "RMSE",
    "CRPS",
    "In 90%",
    "RMSE less the first's",
    "95% interval",
];

fn markdown(text: &str) -> String {
    let escaped = |own: char| {
        if r"\`*_[]<>|&!".contains(own) {
            format!("\\{own}")
        } else {
            own.into()
        }
    };
    text.chars().map(escaped).collect()
}

fn latex(text: &str) -> String {
    let escaped = |own: char| match own {
        '#' | '$' | '%' | '&' | '_' | '{' | '}' => format!("\\{own}"),
        '\\' | '^' | '~' | '<' | '>' | '|' | '[' | '*' => format!("\\symbol{{{}}}", u32::from(own)),
        _ => own.into(),
    };
    text.chars().map(escaped).collect()
}

impl Comparison {
    /// The header, and then a row for each model and horizon.
    fn cells(&self) -> Vec<[String; HEADER.len()]> {
        let mut rows = vec![HEADER.map(String::from)];
        for (k, entry) in self.models.iter().enumerate() {
            for (scores, difference) in entry.validation.scores.iter().zip(&entry.differences) {
                let [gap, low, high] = difference.rmse.map(short);
                let [gap, interval] = [gap, format!("{low} to {high}")]
                    .map(|own| if k > 0 { own } else { String::new() });
                let name = printable(&(entry.name.clone() + &scores.suffix())).replace('\n', " ");
                let coverage = format!("{:.1}%", 100.0 * scores.coverage90);
                rows.push([
                    name,
                    scores.horizon.to_string(),
                    short(scores.rmse),
                    short(scores.crps),
                    coverage,
                    gap,
                    interval,
                ]);
            }
        }
        rows
    }

    /// Writes the scores as Markdown or LaTeX if the name ends in `.md` or `.tex`, and otherwise
    /// writes the table of [`Self::scores`].
    pub fn write_scores(&self, path: impl AsRef<Path>) -> Result<()> {
        let path = path.as_ref();
        let lines = |escape: fn(&str) -> String, [start, between, end]: [&str; 3]| {
            let line = |row: [String; HEADER.len()]| {
                format!(
                    "{start}{}{end}\n",
                    row.map(|cell| escape(&cell)).join(between)
                )
            };
            let mut all = self.cells().into_iter().map(line);
            (all.next().unwrap_or_default(), String::from_iter(all))
        };
        let text = match super::extension(path).as_str() {
            "md" => {
                let (header, body) = lines(markdown, ["| ", " | ", " |"]);
                format!(
                    "{header}| --- |{}\n{body}",
                    " ---: |".repeat(HEADER.len() - 1)
                )
            }
            "tex" => {
                let (header, body) = lines(latex, ["", " & ", r" \\"]);
                format!(
                    "\\begin{{tabular}}{{lrrrrrr}}\n\\hline\n{header}\\hline\n{body}\\hline\n\\end{{tabular}}\n"
                )
            }
            _ => return self.scores()?.write(path),
        };
        super::write(path, |out| out.write_all(text.as_bytes()))
    }
}
