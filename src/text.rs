//! Numbers and lists in messages and reports.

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
