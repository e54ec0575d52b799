//! Where bad input lies: the heads of such messages, written and read back.
//!
//! [`Error::Input`] holds nothing but its message, so the message has to say
//! where in a way that cannot be misread. After any number of `PREFIX: `, it
//! goes on in one of these ways.
//!
//! ```text
//! FILE, row 5: problem
//! FILE, row 5, column `NAME`: `VALUE` problem
//! FILE, row 5: `NAME` is missing: advice
//! FILE: line 5: problem
//! FILE: column `NAME` problem
//! cannot read FILE: cause
//! ```
//!
//! A backtick in a name or a value is doubled. A file or a prefix that could be
//! taken for a part of this grammar stands in quotes, with its own doubled.

use std::fmt::Display;

use super::Error;

const ROW: &str = ", row ";
const LINE: &str = "line ";
const COLUMN: &str = "column ";
const MISSING: &str = " is missing: ";
const UNREADABLE: &str = "cannot read ";
/// The most characters of a cell that a message shows.
const SHOWN: usize = 40;

/// Where in a file or a table an input error lies. See [`Error::location`].
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Location {
    /// The path as it was given, or the name of a table made in memory.
    pub file: String,
    /// The row, counted from 1. In text or a workbook it is the line of the
    /// file, so the header counts.
    pub row: Option<usize>,
    /// The column's name.
    pub column: Option<String>,
    /// The text of the cell, up to its 40th character.
    pub value: Option<String>,
}

impl Location {
    /// A file and a row. A message about the row goes on with a colon.
    pub(crate) fn place(file: &str, row: usize) -> String {
        format!("{}{ROW}{row}", name(file))
    }

    /// An error about a whole row.
    pub(crate) fn bad_row(file: &str, row: usize, problem: impl Display) -> Error {
        Error::Input(format!("{}: {problem}", Self::place(file, row)))
    }

    /// An error about one cell. `problem` follows the cell's text.
    pub(crate) fn bad_cell(
        file: &str,
        row: usize,
        column: &str,
        value: &str,
        problem: &str,
    ) -> Error {
        let place = Self::place(file, row);
        let column = quote(column, '`');
        let value = quote(&value.chars().take(SHOWN).collect::<String>(), '`');
        Error::Input(format!("{place}, {COLUMN}{column}: {value} {problem}"))
    }

    /// An error about a cell that has no value, and needs one.
    pub(crate) fn missing_cell(file: &str, row: usize, column: &str) -> Error {
        let column = quote(column, '`');
        Self::bad_row(
            file,
            row,
            format_args!("{column}{MISSING}fill it in, or remove the row"),
        )
    }

    /// An error about a whole column. `problem` follows the column's name.
    pub(crate) fn bad_column(file: &str, column: &str, problem: impl Display) -> Error {
        Error::Input(format!("{COLUMN}{} {problem}", quote(column, '`'))).within(file)
    }

    /// An error about a line of a file that is not a table. [`Error::within`]
    /// must then name the file.
    pub(crate) fn bad_line(line: usize, problem: impl Display) -> Error {
        Error::Input(format!("{LINE}{line}: {problem}"))
    }

    /// An error about a file that cannot be opened or read.
    pub(crate) fn unreadable(file: impl Display, cause: impl Display) -> Error {
        Error::Input(format!("{UNREADABLE}{}: {cause}", name(&file.to_string())))
    }

    /// The location at the head of a message, behind any prefixes.
    pub(super) fn read(mut message: &str) -> Option<Self> {
        loop {
            if let Some(rest) = message.strip_prefix(UNREADABLE) {
                return Some(Self::of(take_name(rest)?.0));
            }
            let (file, rest) = take_name(message)?;
            if let Some(rest) = rest.strip_prefix(ROW) {
                return Self::of(file).with_row(rest);
            }
            message = rest.strip_prefix(": ")?;
            if let Some(line) = take_line(message) {
                return Some(Self {
                    row: Some(line),
                    ..Self::of(file)
                });
            }
            if let Some((column, _)) = take_column(message) {
                return Some(Self {
                    column: Some(column),
                    ..Self::of(file)
                });
            }
        }
    }

    fn of(file: String) -> Self {
        Self {
            file,
            row: None,
            column: None,
            value: None,
        }
    }

    /// Reads on from the row's number.
    fn with_row(self, text: &str) -> Option<Self> {
        let (row, rest) = take_number(text)?;
        let row = Some(row);
        if let Some(problem) = rest.strip_prefix(": ") {
            let missing = take_quoted(problem, '`').filter(|(_, rest)| rest.starts_with(MISSING));
            return Some(Self {
                row,
                column: missing.map(|(column, _)| column),
                ..self
            });
        }
        let (column, rest) = take_column(rest.strip_prefix(", ")?)?;
        let (value, _) = take_quoted(rest.strip_prefix(": ")?, '`')?;
        Some(Self {
            row,
            column: Some(column),
            value: Some(value),
            ..self
        })
    }
}

/// A file or a prefix as a message has it: bare, if it would be read back so.
pub(super) fn name(text: &str) -> String {
    let head = format!("{text}: ");
    let is_bare = take_name(&head).is_some_and(|(read, rest)| read == text && rest == ": ")
        && !text.starts_with(UNREADABLE)
        && take_line(&head).is_none()
        && take_column(&head).is_none();
    if is_bare {
        text.into()
    } else {
        quote(text, '"')
    }
}

fn quote(text: &str, mark: char) -> String {
    format!(
        "{mark}{}{mark}",
        text.replace(mark, &format!("{mark}{mark}"))
    )
}

/// Undoes [`quote`] at the start of a text, and gives the rest too.
fn take_quoted(text: &str, mark: char) -> Option<(String, &str)> {
    let mut rest = text.strip_prefix(mark)?;
    let mut inside = String::new();
    loop {
        let (part, after) = rest.split_once(mark)?;
        inside.push_str(part);
        let Some(more) = after.strip_prefix(mark) else {
            return Some((inside, after));
        };
        inside.push(mark);
        rest = more;
    }
}

/// Undoes [`name`]. A bare one ends at a colon or a row outside backticks.
fn take_name(text: &str) -> Option<(String, &str)> {
    if text.starts_with('"') {
        return take_quoted(text, '"');
    }
    let mut in_backticks = false;
    let (end, _) = text.char_indices().find(|&(at, character)| {
        in_backticks ^= character == '`';
        !in_backticks && (text[at..].starts_with(": ") || text[at..].starts_with(ROW))
    })?;
    Some((text[..end].into(), &text[end..]))
}

fn take_number(text: &str) -> Option<(usize, &str)> {
    let (digits, rest) = text.split_at(text.bytes().take_while(u8::is_ascii_digit).count());
    Some((digits.parse().ok()?, rest))
}

fn take_line(text: &str) -> Option<usize> {
    let (line, rest) = take_number(text.strip_prefix(LINE)?)?;
    rest.starts_with(": ").then_some(line)
}

fn take_column(text: &str) -> Option<(String, &str)> {
    take_quoted(text.strip_prefix(COLUMN)?, '`')
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    /// Text that is mostly pieces of the grammar.
    fn awkward() -> impl Strategy<Value = String> {
        let pieces = vec![
            ROW,
            LINE,
            COLUMN,
            MISSING,
            UNREADABLE,
            ": ",
            ":",
            ", ",
            " ",
            "`",
            "\"",
            "7",
            "\n",
            "C:\\é.csv",
        ];
        let piece = prop_oneof![
            5 => prop::sample::select(pieces).prop_map(String::from),
            1 => any::<char>().prop_map(String::from),
        ];
        prop::collection::vec(piece, 0..7).prop_map(|pieces| pieces.concat())
    }

    proptest! {
        #![proptest_config(ProptestConfig::with_cases(4096))]

        #[test]
        fn every_head_is_read_back(
            file in awkward(),
            row in any::<usize>(),
            column in awkward(),
            value in awkward(),
            tail in awkward(),
            prefixes in prop::collection::vec(awkward(), 0..3),
        ) {
            let problem = format!("is wrong{tail}");
            let shown: String = value.chars().take(SHOWN).collect();
            let cases = [
                (Location::bad_cell(&file, row, &column, &value, &problem), Some(row), Some(&column), Some(shown)),
                (Location::missing_cell(&file, row, &column), Some(row), Some(&column), None),
                (Location::bad_row(&file, row, &problem), Some(row), None, None),
                (Location::bad_line(row, &problem).within(&file), Some(row), None, None),
                (Location::bad_column(&file, &column, &problem), None, Some(&column), None),
                (Location::unreadable(&file, &problem), None, None, None),
            ];
            for (error, row, column, value) in cases {
                let error = prefixes.iter().fold(error, Error::within);
                let expected = Location { file: file.clone(), row, column: column.cloned(), value };
                prop_assert_eq!(error.location(), Some(expected), "{}", error);
            }
        }

        #[test]
        fn prefixes_alone_are_no_location(prefixes in prop::collection::vec(awkward(), 0..4)) {
            let error = Error::Input("time.step is `a, row 3: b`: give a number".into());
            let error = prefixes.iter().fold(error, Error::within);
            prop_assert_eq!(error.location(), None, "{}", error);
        }
    }

    #[test]
    fn usual_names_stand_bare() {
        let error = Location::bad_cell(
            r"C:\my data\line 3, east.csv",
            5,
            "wind (m/s)",
            "calm",
            "is wrong",
        );
        assert_eq!(
            error.within("model `spde`").to_string(),
            r"model `spde`: C:\my data\line 3, east.csv, row 5, column `wind (m/s)`: `calm` is wrong"
        );
    }
}
