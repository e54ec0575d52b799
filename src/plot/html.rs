//! The pieces of a page, in which users' text stays text.

use super::Picture;
use crate::error::Result;
use crate::text::printable;

pub fn escaped(text: &str) -> String {
    [
        ("&", "&amp;"),
        ("<", "&lt;"),
        (">", "&gt;"),
        ("\"", "&quot;"),
        ("'", "&#39;"),
    ]
    .iter()
    .fold(printable(text), |text, (from, to)| text.replace(from, to))
}

pub fn paragraph(class: &str, text: &str) -> String {
    format!("<p class=\"{class}\">{}</p>\n", escaped(text))
}

pub fn table(header: &[&str], rows: impl IntoIterator<Item = Vec<String>>) -> String {
    let line = |tag: &str, cells: &mut dyn Iterator<Item = &str>| {
        cells
            .map(|cell| format!("<{tag}>{}</{tag}>", escaped(cell)))
            .collect::<String>()
    };
    let body: String = rows
        .into_iter()
        .map(|row| {
            format!(
                "<tr>{}</tr>\n",
                line("td", &mut row.iter().map(String::as_str))
            )
        })
        .collect();
    format!(
        "<div class=\"table\"><table>\n<tr>{}</tr>\n{body}</table></div>\n",
        line("th", &mut header.iter().copied())
    )
}

pub fn image(picture: &dyn Picture, description: &str, attributes: &str) -> Result<String> {
    Ok(format!(
        "<figure><img {attributes} alt=\"{}\" src=\"{}\"></figure>\n",
        escaped(description),
        picture.embedded()?
    ))
}

pub fn heading(title: &str) -> String {
    format!("<h2>{title}</h2>\n")
}
