//! GeoTIFF, with the tags that GDAL adds. Bands that are described by dates are times, and any
//! others are variables, at the time in the file's name.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::BufReader;
use std::rc::Rc;

use tiff::decoder::{Decoder, DecodingResult, Limits};
use tiff::tags::Tag;

use super::{EPOCH, Raster, time_in};
use crate::error::{Error, Result, input, require};
use crate::io::guard::guarded;
use crate::memory::{Memory, READ_LESS};

const GDAL_METADATA: Tag = Tag::Unknown(42112);
/// GeoTIFF's keys: the kind of coordinates, whether a pixel is an area, the projection and its unit.
const MODEL_TYPE: u16 = 1024;
const RASTER_TYPE: u16 = 1025;
const PROJECTION: u16 = 3072;
const LINEAR_UNIT: u16 = 3076;

fn damaged(cause: impl std::fmt::Display) -> Error {
    input!(
        "the TIFF file cannot be read ({cause}): write it again, with deflate, LZW or no compression"
    )
}

struct Tiff(Decoder<BufReader<File>>);

impl Tiff {
    fn numbers(&mut self, tag: Tag) -> Vec<f64> {
        self.0.get_tag_f64_vec(tag).unwrap_or_default()
    }

    fn key(&mut self, key: u16) -> Option<u16> {
        let directory = self.0.get_tag_u16_vec(Tag::GeoKeyDirectoryTag).ok()?;
        directory
            .as_chunks::<4>()
            .0
            .iter()
            .skip(1)
            .find(|own| own[0] == key)
            .map(|own| own[3])
    }

    /// The centres of the columns and of the rows.
    fn axes(&mut self, shape: [usize; 2]) -> Result<[Vec<f64>; 2]> {
        let tags = [
            Tag::ModelTiepointTag,
            Tag::ModelPixelScaleTag,
            Tag::ModelTransformationTag,
        ];
        let [ties, scales, matrix] = tags.map(|tag| self.numbers(tag));
        let lines = match (&ties[..], &scales[..], &matrix[..]) {
            (&[i, j, _, x, y, _], &[dx, dy, ..], _) => [[x - i * dx, dx], [y + j * dy, -dy]],
            (.., &[dx, 0.0, _, x, 0.0, dy, _, y, ..]) => [[x, dx], [y, dy]],
            _ => {
                return Err(input!(
                    "the image has no georeference, or its grid is turned: warp it to one whose rows run east"
                ));
            }
        };
        let half = if self.key(RASTER_TYPE) == Some(2) {
            0.0
        } else {
            0.5
        };
        Ok([0, 1].map(|axis| {
            (0..shape[axis])
                .map(|k| lines[axis][0] + lines[axis][1] * (k as f64 + half))
                .collect()
        }))
    }

    /// What GDAL says of each band, by its number and the item's role.
    fn items(&mut self) -> BTreeMap<(usize, String), String> {
        let text = self
            .0
            .get_tag_ascii_string(GDAL_METADATA)
            .unwrap_or_default();
        let Ok(document) = roxmltree::Document::parse(&text) else {
            return BTreeMap::new();
        };
        let item = |node: roxmltree::Node| {
            Some((
                (
                    node.attribute("sample")?.parse().ok()?,
                    node.attribute("role")?.into(),
                ),
                node.text()?.into(),
            ))
        };
        document.descendants().filter_map(item).collect()
    }

    /// Every sample, with the distances among them from one cell to the next and from one band to the next.
    fn samples(&mut self, cells: usize, bands: usize) -> Result<(Vec<f64>, [usize; 2])> {
        fn widened<T: Into<f64>>(samples: Vec<T>) -> Vec<f64> {
            samples.into_iter().map(Into::into).collect()
        }
        let mut decoded = DecodingResult::U8(Vec::new());
        let layout = guarded(|| self.0.read_image_to_buffer(&mut decoded)).map_err(damaged)?;
        let samples = match decoded {
            DecodingResult::U8(own) => widened(own),
            DecodingResult::U16(own) => widened(own),
            DecodingResult::U32(own) => widened(own),
            DecodingResult::I8(own) => widened(own),
            DecodingResult::I16(own) => widened(own),
            DecodingResult::I32(own) => widened(own),
            DecodingResult::F16(own) => widened(own),
            DecodingResult::F32(own) => widened(own),
            DecodingResult::F64(own) => own,
            DecodingResult::U64(own) => own.into_iter().map(|x| x as f64).collect(),
            DecodingResult::I64(own) => own.into_iter().map(|x| x as f64).collect(),
        };
        if samples.len() != cells * bands {
            return Err(damaged("its samples are packed"));
        }
        Ok((
            samples,
            if layout.planes > 1 {
                [1, cells]
            } else {
                [bands, 1]
            },
        ))
    }
}

/// Adds the grid mapping `crs`, if an EPSG code is of a UTM zone.
fn add_zone(raster: &mut Raster, code: u16) {
    let (zone, northing) = match code {
        32601..=32660 | 25828..=25838 | 26901..=26923 => (code % 100, "0"),
        32701..=32760 => (code % 100, "10000000"),
        _ => return,
    };
    let meridian = (6 * i32::from(zone) - 183).to_string();
    let attributes = [
        ["grid_mapping_name", "transverse_mercator"],
        ["longitude_of_central_meridian", &meridian],
        ["scale_factor_at_central_meridian", "0.9996"],
        ["false_easting", "500000"],
        ["false_northing", northing],
    ];
    raster.array("crs", &[], &attributes, |_| Ok(vec![0.0]));
}

pub fn open(source: &str, file: File, memory: Memory) -> Result<Raster<'static>> {
    let decoder = guarded(|| Decoder::new(BufReader::new(file))).map_err(damaged)?;
    let mut tiff = Tiff(decoder);
    let (width, height) = tiff.0.dimensions().map_err(damaged)?;
    let bands = tiff
        .0
        .get_tag_unsigned(Tag::SamplesPerPixel)
        .unwrap_or(1_usize);
    let cells = width as usize * height as usize;
    memory.check(
        16.0 * cells as f64 * bands as f64,
        "reading this image",
        READ_LESS,
    )?;
    let mut raster = Raster::new();
    let unit = match (tiff.key(MODEL_TYPE), tiff.key(LINEAR_UNIT)) {
        (Some(2), _) => None,
        (Some(1), None | Some(9001)) => Some("m"),
        _ => Some(""),
    };
    raster.axes(tiff.axes([width as usize, height as usize])?, unit);
    add_zone(&mut raster, tiff.key(PROJECTION).unwrap_or(0));

    let items = tiff.items();
    let item = |band: usize, role: &str| items.get(&(band, role.into())).map_or("", String::as_str);
    let missing = tiff
        .0
        .get_tag_ascii_string(Tag::GdalNodata)
        .ok()
        .and_then(|own| own.trim().parse::<f32>().ok());
    let packings = Vec::from_iter((0..bands).map(|band| {
        [("scale", 1.0), ("offset", 0.0)]
            .map(|(role, usual)| item(band, role).parse().unwrap_or(usual))
    }));
    let mut limits = Limits::default();
    limits.decoding_buffer_size = 8 * cells * bands + (1 << 20);
    let (samples, strides) = Tiff(tiff.0.with_limits(limits)).samples(cells, bands)?;
    let image = Rc::new(move |band: usize| {
        let [scale, offset]: [f64; 2] = packings[band];
        let stored = (0..cells).map(|cell| samples[cell * strides[0] + band * strides[1]]);
        Ok(stored
            .map(|own| {
                if Some(own as f32) == missing {
                    f64::NAN
                } else {
                    scale * own + offset
                }
            })
            .collect())
    });

    let dates: Option<Vec<f64>> = (0..bands)
        .map(|band| time_in(item(band, "description")))
        .collect();
    let name = source.rsplit(['/', '\\']).next().unwrap_or(source);
    if let Some(times) = dates
        .clone()
        .or_else(|| time_in(name).map(|time| vec![time]))
    {
        raster.axis("time", times, &[["units", EPOCH]]);
    }
    let variables = if dates.is_some() { 1 } else { bands };
    for band in 0..variables {
        let name = match item(band, "description") {
            _ if variables == 1 && (dates.is_some() || item(band, "description").is_empty()) => {
                "value".into()
            }
            "" => format!("band_{}", band + 1),
            own => own.replace('/', "_"),
        };
        require!(
            raster.root.variable(&name).is_none(),
            "two bands, or a band and an axis, are called `{name}`: describe each band by its date, or by a name of its own"
        );
        let image = image.clone();
        let attributes = [["units", item(band, "unittype")], ["grid_mapping", "crs"]];
        raster.array(&name, &["time", "y", "x"], &attributes, move |step| {
            image(band + step)
        });
    }
    Ok(raster)
}
