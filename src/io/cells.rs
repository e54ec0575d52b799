//! A column that is being read. It is text until it has so many different numbers that
//! they take less room parsed.

use crate::data::table::{Column, Dictionary, Evidence, Notation, Text, is_missing};
use crate::data::time::is_time;

/// A column with more entries than this is tried as numbers.
const MOST_ENTRIES: usize = 1 << 15;

#[derive(Clone)]
pub enum Cells {
    Text {
        dictionary: Dictionary,
        /// Whether some cell is known to be no number.
        stays_text: bool,
    },
    /// With the evidence of the cells that were text.
    Numbers(Vec<f64>, Notation, Evidence),
}

impl Default for Cells {
    fn default() -> Self {
        Self::Text {
            dictionary: Dictionary::default(),
            stays_text: false,
        }
    }
}

/// A cell as a number, or NaN if it is missing. A label such as `007` would not be the
/// same when written again, and is neither.
#[inline]
fn number(cell: &str, notation: Notation) -> Option<f64> {
    let is_label = match cell.as_bytes() {
        [b'0', b'0'..=b'9', ..] => true,
        bytes => bytes.len() > 15 && bytes.iter().all(u8::is_ascii_digit),
    };
    let parsed = notation
        .parse(cell)
        .filter(|number| number.is_finite() && !is_label);
    parsed.or_else(|| is_missing(cell).then_some(f64::NAN))
}

fn numbers(text: &Text, notation: Notation) -> Option<impl Iterator<Item = f64>> {
    let entries: Option<Vec<f64>> = text.entries().map(|cell| number(cell, notation)).collect();
    entries.map(|entries| text.codes.iter().map(move |&code| entries[code as usize]))
}

impl Cells {
    /// An empty column for the rows that follow.
    pub fn sequel(&self) -> Self {
        match *self {
            Self::Numbers(_, notation, evidence) => Self::Numbers(Vec::new(), notation, evidence),
            Self::Text { .. } => Self::default(),
        }
    }

    /// Makes it text for good.
    fn text(&mut self) -> &mut Dictionary {
        if let Self::Numbers(numbers, notation, _) = self {
            let mut dictionary = Dictionary::default();
            numbers
                .iter()
                .for_each(|&number| dictionary.push(&notation.write(number)));
            *self = Self::Text {
                dictionary,
                stays_text: true,
            };
        }
        match self {
            Self::Text { dictionary, .. } => dictionary,
            Self::Numbers(..) => unreachable!("it was made text"),
        }
    }

    #[inline]
    pub fn push(&mut self, cell: &str) {
        match self {
            Self::Text { dictionary, .. } => dictionary.push(cell),
            Self::Numbers(numbers, notation, _) => match number(cell, *notation) {
                Some(number) => numbers.push(number),
                None => self.text().push(cell),
            },
        }
    }

    pub fn append(&mut self, mut later: Self) {
        if let Self::Numbers(own, notation, _) = self {
            match &later {
                Self::Numbers(more, ..) => return own.extend(more),
                Self::Text { dictionary, .. } => {
                    if let Some(more) = numbers(&dictionary.text, *notation) {
                        return own.extend(more);
                    }
                }
            }
        }
        self.text().append(&later.text().text, |cell| cell);
    }

    /// Turns to numbers if that is worth it, and nothing could be lost.
    pub fn compact(&mut self) {
        let Self::Text {
            dictionary: Dictionary { text, .. },
            stays_text: stays_text @ false,
        } = self
        else {
            return;
        };
        if text.entries().len() <= MOST_ENTRIES {
            return;
        }
        let evidence = Evidence::of(text.entries());
        let notation = evidence
            .own_notation()
            .filter(|_| !text.entries().all(is_time));
        match notation.and_then(|notation| Some((numbers(text, notation)?.collect(), notation))) {
            Some((numbers, notation)) => *self = Self::Numbers(numbers, notation, evidence),
            None => *stays_text = true,
        }
    }

    /// Makes room for so many rows in all, and a few more.
    pub fn reserve(&mut self, rows: usize) {
        fn reserve<T>(cells: &mut Vec<T>, rows: usize) {
            if rows > cells.capacity() {
                cells.reserve(rows + rows / 16 - cells.len());
            }
        }
        match self {
            Self::Text { dictionary, .. } => reserve(&mut dictionary.text.codes, rows),
            Self::Numbers(numbers, ..) => reserve(numbers, rows),
        }
    }

    pub fn bytes(&self) -> usize {
        match self {
            Self::Text { dictionary, .. } => dictionary.text.bytes(),
            Self::Numbers(numbers, ..) => size_of_val(&numbers[..]),
        }
    }

    pub fn evidence(&self) -> Evidence {
        match self {
            Self::Text { dictionary, .. } => Evidence::of(dictionary.text.entries()),
            Self::Numbers(.., evidence) => *evidence,
        }
    }

    pub fn into_column(self, notation: Notation) -> Column {
        match self {
            Self::Numbers(numbers, ..) => Column::Numbers(numbers),
            Self::Text { dictionary, .. } => {
                let mut text = dictionary.text;
                text.set_notation(notation);
                Column::Text(text)
            }
        }
    }
}
