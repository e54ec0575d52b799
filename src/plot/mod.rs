//! Figures, drawn with plotters as SVG or PNG, and the report that holds them.

mod axes;
mod coasts;
mod course;
mod estimates;
mod field;
mod gallery;
mod html;
mod map;
mod mesh;
mod page;
mod projection;
mod record;
mod scores;
mod sheet;
mod variogram;

use std::path::Path;

use plotters::coord::Shift;
use plotters::prelude::*;

use crate::error::{Error, Result, input};
use crate::io;
use crate::mesh::Bounds;

const FONT: &str = "sans-serif";
const INK: RGBColor = RGBColor(40, 40, 40);

type Area<B> = DrawingArea<B, Shift>;
type Drawn<B> = std::result::Result<(), DrawingAreaErrorKind<<B as DrawingBackend>::ErrorType>>;

/// A figure of any kind, ready to be saved or put in a page.
trait Picture {
    fn save(&self, path: &Path) -> Result<()>;

    /// As the source of an image in HTML.
    fn embedded(&self) -> Result<String>;
}

/// Something that can be drawn on any back end.
trait Figure {
    /// Width and height in pixels.
    fn size(&self) -> (u32, u32);

    fn draw<B: DrawingBackend>(&self, area: &Area<B>) -> Drawn<B>;

    fn render<B: DrawingBackend>(&self, backend: B) -> Result<()> {
        // The font is compiled in, so that figures need nothing from the
        // system.
        static REGISTERED: std::sync::Once = std::sync::Once::new();
        REGISTERED.call_once(|| {
            drop(plotters::style::register_font(
                FONT,
                FontStyle::Normal,
                dejavu::sans::regular(),
            ))
        });
        let area = backend.into_drawing_area();
        let drawn = area
            .fill(&WHITE)
            .and_then(|()| self.draw(&area))
            .and_then(|()| area.present());
        drawn.map_err(|cause| Error::Numerical(format!("the figure cannot be drawn: {cause}")))
    }

    fn svg(&self) -> Result<String> {
        let mut text = String::new();
        self.render(SVGBackend::with_string(&mut text, self.size()))?;
        // XML allows no control characters.
        Ok(crate::text::printable(&text))
    }

    /// Red, green and blue for each pixel.
    fn pixels(&self) -> Result<Vec<u8>> {
        let (width, height) = self.size();
        let mut pixels = vec![0; 3 * (width * height) as usize];
        self.render(BitMapBackend::with_buffer(&mut pixels, (width, height)))?;
        Ok(pixels)
    }

    fn write(&self, path: &Path) -> Result<()> {
        let bytes = match check_figure(path)?.as_str() {
            // XML has no way to write most control characters, which a user's
            // name may hold.
            "svg" => self
                .svg()?
                .replace(|c: char| c.is_control() && c != '\n', " ")
                .into_bytes(),
            _ => png(&self.pixels()?, self.size()),
        };
        io::write(path, |out| out.write_all(&bytes))
    }
}

impl<F: Figure> Picture for F {
    fn save(&self, path: &Path) -> Result<()> {
        self.write(path)
    }

    fn embedded(&self) -> Result<String> {
        use base64::Engine;
        Ok(format!(
            "data:image/png;base64,{}",
            base64::engine::general_purpose::STANDARD.encode(png(&self.pixels()?, self.size()))
        ))
    }
}

/// The format that a figure's name asks for.
fn check_figure(path: &Path) -> Result<String> {
    Some(io::extension(path))
        .filter(|format| ["png", "svg"].contains(&format.as_str()))
        .ok_or_else(|| {
            input!(
                "{}: a figure's name must end in .png or .svg",
                path.display()
            )
        })
}

fn png(pixels: &[u8], (width, height): (u32, u32)) -> Vec<u8> {
    let mut bytes = Vec::new();
    let mut encoder = png::Encoder::new(&mut bytes, width, height);
    encoder.set_color(png::ColorType::Rgb);
    encoder
        .write_header()
        .and_then(|mut writer| writer.write_image_data(pixels))
        .expect("the pixels fill the image");
    bytes
}

/// The length of a unit along x in the middle of a box, over that of one along y.
fn longitude_scale(bounds: Bounds, geographic: bool) -> f64 {
    match geographic {
        true => bounds.centre()[1].to_radians().cos(),
        false => 1.0,
    }
}

/// The height over the width that shows a box at its true shape, within reason.
fn aspect(bounds: Bounds, geographic: bool) -> f64 {
    let shrink = longitude_scale(bounds, geographic);
    (bounds.sides()[1] / (bounds.sides()[0] * shrink)).clamp(0.25, 2.0)
}

/// A tick's label, without the noise in its last digits. `length` is any
/// typical one along its axis.
fn tick(value: f64, length: f64) -> String {
    let rounded: f64 = if value.abs() < 1e-9 * length {
        0.0
    } else {
        format!("{value:.9e}").parse().unwrap_or(value)
    };
    if rounded == 0.0 || (1e-4..1e8).contains(&rounded.abs()) {
        rounded.to_string()
    } else {
        format!("{rounded:e}")
    }
}
