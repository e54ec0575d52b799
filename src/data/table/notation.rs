//! How a column writes its numbers: with a decimal point or a decimal comma, and
//! with or without separators between the thousands.

use serde::{Deserialize, Serialize};

/// A decimal mark, and the value of `data.decimal`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Mark {
    #[default]
    Point,
    Comma,
}

/// Separators of thousands that are never a decimal mark.
const SPACES: [char; 6] = [' ', '\u{a0}', '\u{202f}', '\u{2009}', '\'', '\u{2019}'];

impl Mark {
    const BOTH: [Self; 2] = [Self::Point, Self::Comma];

    fn sign(self) -> char {
        ['.', ','][self as usize]
    }

    fn other(self) -> Self {
        Self::BOTH[1 - self as usize]
    }

    /// A number with this decimal mark, and perhaps the other between its thousands.
    fn parse(self, cell: &str, is_grouped: bool) -> Option<f64> {
        let digits = cell.strip_prefix(['-', '+', '\u{2212}']).unwrap_or(cell);
        let (whole, fraction) = digits.split_once(self.sign()).unzip();
        let whole = whole.unwrap_or(digits);
        let separates = |c: &char| SPACES.contains(c) || *c == self.other().sign();
        let separator = whole.chars().find(separates);
        if separator.is_some_and(|c| !is_in_groups(whole, c) || !is_grouped && !SPACES.contains(&c))
        {
            return None;
        }
        let mut plain = String::with_capacity(cell.len());
        plain.push(if cell.starts_with(['-', '\u{2212}']) {
            '-'
        } else {
            '+'
        });
        plain.extend(whole.chars().filter(|&c| Some(c) != separator));
        plain.extend(fraction.iter().flat_map(|fraction| [".", fraction]));
        plain.parse().ok()
    }
}

/// Whether digits stand in groups of three. In India, all but the last have two.
fn is_in_groups(whole: &str, separator: char) -> bool {
    let sizes = Vec::from_iter(whole.split(separator).map(str::len));
    let [first, middle @ .., last] = &sizes[..] else {
        return false;
    };
    let all_have = |digits: usize| middle.iter().all(|&size| size == digits);
    whole.chars().all(|c| c == separator || c.is_ascii_digit())
        && !whole.starts_with('0')
        && (1..=3).contains(first)
        && *last == 3
        && (all_have(3) || separator == ',' && all_have(2))
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Notation {
    pub decimal: Mark,
    /// Whether the other mark may stand between thousands.
    pub is_grouped: bool,
    pub certainty: Certainty,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Certainty {
    /// Nothing says which mark is the decimal one, so `1,025` is no number.
    Ambiguous,
    /// From the rest of the file, or from custom.
    #[default]
    Inferred,
    /// Some cell of the column can be read in one way only.
    Shown,
}

impl Notation {
    #[inline]
    pub fn parse(self, cell: &str) -> Option<f64> {
        match (self.certainty, self.decimal) {
            (Certainty::Ambiguous, _) if is_ambiguous(cell) => None,
            (_, Mark::Point) => cell
                .parse()
                .ok()
                .or_else(|| Mark::Point.parse(cell, self.is_grouped)),
            (_, Mark::Comma) => Mark::Comma.parse(cell, self.is_grouped),
        }
    }

    /// A number as a cell. A missing one is empty.
    pub fn write(self, number: f64) -> String {
        match self.decimal {
            _ if number.is_nan() => String::new(),
            Mark::Point => number.to_string(),
            Mark::Comma => number.to_string().replace('.', ","),
        }
    }

    /// With the user's word on the decimal mark, unless the cells belie it.
    pub fn with_decimal(self, decimal: Mark) -> Self {
        if self.certainty == Certainty::Shown && self.decimal != decimal {
            return self;
        }
        Self {
            decimal,
            is_grouped: true,
            certainty: Certainty::Shown,
        }
    }

    /// In words, unless it is the usual one.
    pub fn description(self) -> Option<&'static str> {
        match (self.decimal, self.is_grouped) {
            (Mark::Point, false) => None,
            (Mark::Point, true) => Some("commas between thousands"),
            (Mark::Comma, false) => Some("a decimal comma"),
            (Mark::Comma, true) => Some("a decimal comma, and points between thousands"),
        }
    }
}

/// The cell with a decimal point, and with a decimal comma.
fn readings(cell: &str) -> [Option<f64>; 2] {
    Mark::BOTH.map(|mark| mark.parse(cell, true).filter(|number| number.is_finite()))
}

pub fn is_number(cell: &str) -> bool {
    cell.parse::<f64>().is_ok() || readings(cell) != [None; 2]
}

/// Whether a cell is one number or another, as `1,025` is.
pub fn is_ambiguous(cell: &str) -> bool {
    matches!(readings(cell), [Some(a), Some(b)] if a != b)
}

/// What the cells of a column show of its notation. The pairs are by [`Mark`].
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Evidence {
    /// Some cell needs this as the decimal mark: `4.5`.
    needs: [bool; 2],
    /// Such a cell has the other mark too: `1,025.5`.
    groups: [bool; 2],
    /// Some ambiguous cell has this mark: `1,025`.
    doubts: [bool; 2],
    /// Such a cell ends in a zero: `1,020`.
    is_padded: bool,
    /// Whole numbers with no mark: `987` and `1025`.
    has_short: bool,
    has_long: bool,
}

impl Evidence {
    pub fn of<'a>(cells: impl Iterator<Item = &'a str>) -> Self {
        let mut seen = Self::default();
        let could_be_number = |cell: &&str| !cell.contains([':', '/']);
        for cell in cells.filter(could_be_number) {
            match readings(cell) {
                [None, None] => (),
                [Some(a), Some(b)] if a != b => {
                    seen.doubts[usize::from(cell.contains(','))] = true;
                    seen.is_padded |= cell.ends_with('0');
                }
                [Some(whole), Some(_)] if whole.abs() < 1000.0 => seen.has_short = true,
                [Some(_), Some(_)] => seen.has_long = true,
                [point, _] => {
                    let mark = Mark::BOTH[usize::from(point.is_none())];
                    seen.needs[mark as usize] = true;
                    seen.groups[mark as usize] |= cell.contains(mark.other().sign());
                }
            }
        }
        seen
    }

    pub fn and(self, other: Self) -> Self {
        let either = |a: [bool; 2], b: [bool; 2]| [a[0] || b[0], a[1] || b[1]];
        Self {
            needs: either(self.needs, other.needs),
            groups: either(self.groups, other.groups),
            doubts: either(self.doubts, other.doubts),
            is_padded: self.is_padded || other.is_padded,
            has_short: self.has_short || other.has_short,
            has_long: self.has_long || other.has_long,
        }
    }

    /// The column's notation, if no other column could bear on it.
    pub fn own_notation(self) -> Option<Notation> {
        let shown = Mark::BOTH
            .into_iter()
            .find(|&mark| self.needs[mark as usize]);
        match shown {
            Some(decimal) => Some(Notation {
                decimal,
                is_grouped: self.groups[decimal as usize],
                certainty: Certainty::Shown,
            }),
            // With both marks in doubt, a cell with a comma is reported.
            None => (self.doubts[0] == self.doubts[1]).then(Notation::default),
        }
    }

    /// The column's notation, given what the whole table shows and what parts its cells.
    pub fn notation(self, table: Self, delimiter: Option<u8>) -> Notation {
        if let Some(own) = self.own_notation() {
            return own;
        }
        let mark = Mark::BOTH[usize::from(self.doubts[1])];
        let [as_decimal, as_separator] =
            [(mark, false), (mark.other(), true)].map(|(decimal, is_grouped)| Notation {
                decimal,
                is_grouped,
                certainty: Certainty::Inferred,
            });
        let ambiguous = Notation {
            certainty: Certainty::Ambiguous,
            ..as_decimal
        };
        // A writer that pads `1,020` to three decimals would not write `987`.
        let is_like_thousands = self.has_short && self.is_padded;
        // Semicolons part the cells where the comma is the decimal mark.
        let is_custom = (mark == Mark::Comma) == (delimiter == Some(b';'));
        let is_quoted = mark == Mark::Comma && delimiter == Some(b',');
        match [mark, mark.other()].map(|mark| table.needs[mark as usize]) {
            _ if self.has_long => as_decimal,
            [true, false] => as_decimal,
            // A workbook's own numbers have a point.
            _ if mark == Mark::Point && delimiter.is_none() => as_decimal,
            [false, true] if mark == Mark::Point && delimiter == Some(b',') && self.has_short => {
                ambiguous
            }
            [false, true] if self.has_short || is_quoted => as_separator,
            [false, true] if mark == Mark::Point && is_custom => as_decimal,
            [false, true] => ambiguous,
            _ if mark == Mark::Point && is_custom => as_decimal,
            _ if is_like_thousands || is_quoted && self.has_short => as_separator,
            _ if mark == Mark::Point || is_custom && !self.has_short => as_decimal,
            _ => ambiguous,
        }
    }
}
