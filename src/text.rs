//! Numbers, lists and users' text in messages and reports.

/// A number to four significant digits.
pub fn short(number: f64) -> String {
    match number.abs() {
        0.0 => "0".into(),
        size if (1e-3..1e6).contains(&size) => {
            format!(
                "{number:.*}",
                (3.0 - size.log10().floor()).max(0.0) as usize
            )
        }
        _ => format!("{number:.3e}"),
    }
}

/// Some numbers in a line. Of a long list, only the first are shown.
pub fn listed(values: &[f64]) -> String {
    let shown: Vec<String> = values
        .iter()
        .take(if values.len() > 9 { 3 } else { 9 })
        .map(|&value| short(value))
        .collect();
    shown.join(", ")
        + &if shown.len() < values.len() {
            format!(", ... ({})", values.len())
        } else {
            String::new()
        }
}

/// Some names in a line. Of a long list, only the first are shown.
pub fn some_of(names: &[String]) -> String {
    const SHOWN: usize = 12;
    match names.len().saturating_sub(SHOWN) {
        0 => names.join(", "),
        more => format!("{} and {more} more", names[..SHOWN].join(", ")),
    }
}

/// Text that a terminal will show and not obey. Each control character but a line feed or a tab,
/// and each override of the direction of writing, is spelt out as in JSON.
///
/// ```
/// assert_eq!(driftfield::printable("Birr\u{1b}[2J"), r"Birr\u001b[2J");
/// ```
pub fn printable(text: &str) -> String {
    let mut shown = String::with_capacity(text.len());
    for character in text.chars() {
        let turns_text = matches!(character, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
        if turns_text || character.is_control() && !['\n', '\t'].contains(&character) {
            shown += &format!("\\u{:04x}", u32::from(character));
        } else {
            shown.push(character);
        }
    }
    shown
}

/// The start and the end of some text that may be too long for a message.
pub fn excerpt(text: &str, most: usize) -> String {
    let count = text.chars().count();
    if count <= most {
        return text.into();
    }
    let start: String = text.chars().take(most / 2).collect();
    let end: String = text.chars().skip(count - most / 2).collect();
    format!("{start} ... {end}")
}

/// A count with its noun, which gains an "s" unless the count is one.
pub fn counted(count: impl std::fmt::Display, noun: &str) -> String {
    let count = count.to_string();
    let ending = if count.parse() == Ok(1.0) { "" } else { "s" };
    format!("{count} {noun}{ending}")
}
