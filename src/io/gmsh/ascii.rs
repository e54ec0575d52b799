//! The nodes and the elements of a Gmsh file in ASCII.

use std::str::FromStr;

use super::{Parts, Version, corner_count};
use crate::error::{Error, Location, Result, input, require};

/// The lines of one section, with their numbers.
struct Section<'a> {
    name: &'a str,
    lines: std::vec::IntoIter<(usize, &'a str)>,
    line: usize,
}

impl<'a> Section<'a> {
    fn find(text: &'a str, name: &'a str) -> Result<Self> {
        let lines = (1..)
            .zip(text.lines().map(str::trim))
            .filter(|line| !line.1.is_empty());
        let mut lines = lines.skip_while(|line| line.1.strip_prefix('$') != Some(name));
        let (line, _) = lines
            .next()
            .ok_or_else(|| input!("there is no ${name} section: give a Gmsh .msh file"))?;
        let body: Vec<_> = lines
            .clone()
            .take_while(|line| !line.1.starts_with('$'))
            .collect();
        require!(
            lines.nth(body.len()).is_some(),
            "the ${name} section has no end: the file is cut short. Write it \
             again"
        );
        Ok(Self {
            name,
            lines: body.into_iter(),
            line,
        })
    }

    /// The numbers on the next line, of which there must be `least` or more.
    fn numbers<T: FromStr>(&mut self, least: usize) -> Result<Vec<T>> {
        let text;
        (self.line, text) = self.lines.next().ok_or_else(|| {
            self.damaged(format_args!(
                "${} has fewer entries than it says",
                self.name
            ))
        })?;
        let numbers: Option<Vec<T>> = text
            .split_whitespace()
            .map(|word| word.parse().ok())
            .collect();
        numbers
            .filter(|numbers| numbers.len() >= least)
            .ok_or_else(|| self.damaged(format_args!("expected {least} numbers in ${}", self.name)))
    }

    fn finish(mut self) -> Result<()> {
        let Some((line, _)) = self.lines.next() else {
            return Ok(());
        };
        self.line = line;
        Err(self.damaged(format_args!("${} has more entries than it says", self.name)))
    }

    /// An error about the line that was read last.
    fn damaged(&self, problem: std::fmt::Arguments) -> Error {
        Location::bad_line(self.line, format_args!("{problem}. Write the file again"))
    }
}

pub fn read(text: &str, version: Version, parts: &mut Parts) -> Result<()> {
    let mut section = Section::find(text, "Nodes")?;
    for _ in 0..section.numbers::<usize>(1)?[0] {
        // A block of version 4 lists its tags, and then its positions.
        let tags = match version {
            Version::Two => vec![None],
            Version::Four => (0..section.numbers::<usize>(4)?[3])
                .map(|_| Ok(Some(section.numbers::<u64>(1)?[0])))
                .collect::<Result<_>>()?,
        };
        for tag in tags {
            let first = usize::from(tag.is_none());
            let entry = section.numbers::<f64>(first + 3)?;
            parts
                .add_node(
                    tag.unwrap_or(entry[0] as u64),
                    [entry[first], entry[first + 1]],
                )
                .map_err(|problem| Location::bad_line(section.line, problem))?;
        }
    }
    section.finish()?;

    let mut section = Section::find(text, "Elements")?;
    for _ in 0..section.numbers::<usize>(1)?[0] {
        let block = (version == Version::Four)
            .then(|| section.numbers::<usize>(4))
            .transpose()?;
        for _ in 0..block.as_ref().map_or(1, |block| block[3]) {
            let entry = section.numbers::<i64>(2)?;
            let (kind, first) = match &block {
                Some(block) => (block[2], 1),
                None => (
                    entry[1] as usize,
                    entry
                        .get(2)
                        .map_or(0, |&tags| (tags as usize).saturating_add(3)),
                ),
            };
            let corners = Vec::from_iter(entry.iter().skip(first).map(|&tag| tag as u64));
            corner_count(kind)
                .and_then(|_| parts.add_element(kind, &corners))
                .map_err(|problem| Location::bad_line(section.line, problem))?;
        }
    }
    section.finish()
}
