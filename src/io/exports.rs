//! The exports of the services that solar forecasters use: NSRDB, PVGIS, CAMS and DWD.
//!
//! Each holds one site, and says where and in which zone outside its table. It is rewritten line for
//! line as a plain table, so that a message still names the file's own row.

use std::path::Path;

use super::csv::{self, Context};
use crate::data::{Options, Request, Table};
use crate::error::{Result, input};

/// This many of a file's first bytes tell its service.
pub const HEAD: u64 = 512;

#[derive(Clone, Copy, PartialEq)]
pub enum Service {
    Nsrdb,
    Pvgis,
    Cams,
    /// The German weather service's readings, its list of stations, and one station's positions.
    Dwd,
    DwdStations,
    DwdPositions,
}

/// Whether a file of a DWD archive only describes its instruments and gaps.
pub fn is_paperwork(name: &str) -> bool {
    name.starts_with("Metadaten_") && !name.starts_with("Metadaten_Geographie")
}

/// What follows the colon in the first line that starts so.
fn stated<'a>(text: &'a str, start: &str) -> Option<&'a str> {
    let line = text.lines().find(|line| line.starts_with(start))?;
    Some(line.rsplit_once(':')?.1.trim_matches([' ', '\t', ',']))
}

/// The table within a file: from its header, for as long as the lines start with a digit.
fn plain(
    text: &str,
    header_start: &str,
    header: impl Fn(&str) -> String,
    row: impl Fn(&str) -> String,
) -> Option<String> {
    let first = text
        .lines()
        .position(|line| line.starts_with(header_start))?;
    let mut lines = text.lines().skip(first);
    let header = "\n".repeat(first) + &header(lines.next()?);
    let rows = lines
        .take_while(|line| line.starts_with(|own: char| own.is_ascii_digit()))
        .map(row);
    Some(Vec::from_iter([header].into_iter().chain(rows)).join("\n"))
}

/// A line's first cell, and the rest with its delimiter.
fn first_cell(line: &str, delimiter: char) -> (&str, &str) {
    line.split_at(line.find(delimiter).unwrap_or(line.len()))
}

/// A site's table as text, with its longitude and latitude, and any name.
type Site<'a> = (String, Option<[&'a str; 2]>, Option<&'a str>);

fn nsrdb(text: &str) -> Option<Site<'_>> {
    let [keys, values] =
        [0, 1].map(|line| Vec::from_iter(text.lines().nth(line).unwrap_or_default().split(',')));
    let field = |key: &str| {
        values
            .get(keys.iter().position(|own| *own == key)?)
            .copied()
    };
    let minutes = (60.0 * field("Time Zone")?.parse::<f64>().ok()?) as i32;
    let zone = format!(
        "{}{:02}:{:02}",
        if minutes < 0 { '-' } else { '+' },
        minutes.abs() / 60,
        minutes.abs() % 60
    );
    let row = |line: &str| match Vec::from_iter(line.splitn(6, ','))[..] {
        [year, month, day, hour, minute, rest] => {
            format!("{year}-{month:0>2}-{day:0>2}T{hour:0>2}:{minute:0>2}{zone},{rest}")
        }
        _ => line.into(),
    };
    const PARTS: &str = "Year,Month,Day,Hour,Minute";
    let table = plain(text, PARTS, |line| line.replacen(PARTS, "time", 1), row)?;
    Some((
        table,
        Some([field("Longitude")?, field("Latitude")?]),
        field("Location ID"),
    ))
}

fn pvgis(text: &str) -> Option<Site<'_>> {
    // 20200331:1410 is in universal time.
    let row = |line: &str| {
        let (time, rest) = first_cell(line, ',');
        let part = |range| time.get(range).unwrap_or_default();
        format!(
            "{}-{}-{}T{}:{}Z{rest}",
            part(0..4),
            part(4..6),
            part(6..8),
            part(9..11),
            part(11..13)
        )
    };
    let table = plain(
        text,
        "time",
        |line| format!("time{}", first_cell(line, ',').1),
        row,
    )?;
    Some((
        table,
        Some([stated(text, "Longitude")?, stated(text, "Latitude")?]),
        None,
    ))
}

fn cams(text: &str) -> Option<Site<'_>> {
    // A period is stamped with its start. True solar time belongs to no zone.
    let zone = if stated(text, "# Time reference")?.contains("UT") {
        "Z"
    } else {
        ""
    };
    let row = |line: &str| {
        let (period, rest) = first_cell(line, ';');
        format!(
            "{}{zone}{rest}",
            first_cell(period, '/').0.trim_end_matches(".0")
        )
    };
    let table = plain(
        text,
        "# Observation period;",
        |line| format!("time{}", first_cell(line, ';').1),
        row,
    )?;
    Some((
        table,
        Some([stated(text, "# Longitude")?, stated(text, "# Latitude")?]),
        None,
    ))
}

fn dwd(text: &str, options: &Options) -> Option<Site<'static>> {
    let is_named = |given: &Option<String>, header: &str| given.as_deref() == Some(header.trim());
    // Its times are universal, and −999 is a missing value.
    let cell = |(k, cell): (usize, &str)| match (k, cell.trim()) {
        (0, "STATIONS_ID") if !is_named(&options.station, cell) => "station".into(),
        (0, number) => number.trim_start_matches('0').into(),
        (1, "MESS_DATUM") if !is_named(&options.time, cell) => "time".into(),
        (1, time) => time.replace(':', ""),
        (_, "-999" | "-999.0") => String::new(),
        (_, other) => other.into(),
    };
    let line =
        |line: &str| Vec::<String>::from_iter(line.split(';').enumerate().map(cell)).join(";");
    Some((
        Vec::from_iter(text.lines().filter(|own| own.contains(';')).map(line)).join("\n"),
        None,
        None,
    ))
}

/// A list of stations, from each one's number, height, latitude and longitude.
fn dwd_list<'a>(rows: impl Iterator<Item = Option<[&'a str; 4]>>) -> Option<Site<'static>> {
    let row = |cells: [&str; 4]| {
        cells
            .map(str::trim)
            .join(",")
            .trim_start_matches('0')
            .to_owned()
    };
    let rows = Vec::from_iter(rows.flatten().map(row));
    Some((
        format!("station,elevation,lat,lon\n{}", rows.join("\n")),
        None,
        None,
    ))
}

impl Service {
    pub fn of(head: &[u8]) -> Option<Self> {
        let head = String::from_utf8_lossy(head);
        let head = head.trim_start_matches('\u{feff}');
        let marks = [
            ("Source,Location ID,", "", Self::Nsrdb),
            ("Latitude (decimal degrees):", "", Self::Pvgis),
            ("# Coding:", "CAMS", Self::Cams),
            ("STATIONS_ID;MESS_DATUM;", "", Self::Dwd),
            (
                "Stations_id von_datum bis_datum Stationshoehe",
                "",
                Self::DwdStations,
            ),
            (
                "Stations_id;Stationshoehe;Geogr.Breite;",
                "",
                Self::DwdPositions,
            ),
        ];
        marks
            .into_iter()
            .find(|(start, word, _)| head.starts_with(start) && head.contains(word))
            .map(|own| own.2)
    }

    pub fn read(self, source: &str, text: &str, request: Option<&Request>) -> Result<Table> {
        let text = text.trim_start_matches('\u{feff}');
        let site = match self {
            Self::Nsrdb => nsrdb(text),
            Self::Pvgis => pvgis(text),
            Self::Cams => cams(text),
            Self::Dwd => dwd(text, request.map_or(&Options::default(), |own| own.options)),
            Self::DwdStations => dwd_list(text.lines().skip(2).map(|line| {
                match Vec::from_iter(line.split_whitespace())[..] {
                    [number, _, _, height, lat, lon, ..] => Some([number, height, lat, lon]),
                    _ => None,
                }
            })),
            // The last position is today's.
            Self::DwdPositions => {
                let last = text
                    .lines()
                    .skip(1)
                    .filter(|line| line.contains(';'))
                    .last();
                dwd_list(
                    last.map(|line| Vec::from_iter(line.split(';')).first_chunk().copied())
                        .into_iter(),
                )
            }
        };
        let damaged = || {
            input!(
                "{source}: it starts as a data service's export does, but lacks its site or its table: export it again"
            )
        };
        let (plain, position, number) = site.ok_or_else(damaged)?;
        let mut table = csv::read(source, plain.as_bytes(), Context::default())?;
        if let Some(position) = position {
            let file = Path::new(source)
                .file_name()
                .unwrap_or_default()
                .to_string_lossy();
            let stem = file.split(".csv").next().unwrap_or_default();
            // NSRDB names a file by its site's number and its year.
            let name = number
                .filter(|&number| stem.contains(number))
                .unwrap_or(stem);
            let rows = table.rows();
            table = table.with_text("station", vec![name; rows])?;
            for (axis, cell) in ["lon", "lat"].into_iter().zip(position) {
                table =
                    table.with_numbers(axis, vec![cell.parse().map_err(|_| damaged())?; rows])?;
            }
        }
        // Unless another is asked for, the value is the power, or else the global irradiance.
        const USUAL: [&str; 6] = ["P", "GHI", "G(i)", "G(h)", "GS_10", "FG_LBERG"];
        let usual = USUAL
            .iter()
            .find_map(|&usual| table.names().position(|name| name == usual));
        if let Some(column) =
            usual.filter(|_| request.is_some_and(|own| own.values && own.options.value.is_none()))
        {
            let name = std::mem::replace(&mut table.columns[column].0, "value".into());
            table
                .notes
                .push(format!("the values are taken from column `{name}`"));
        }
        Ok(table)
    }
}
