//! Units of measure, as far as they are needed to read two files as one.

/// The keys of the units of the values, if there is one variable, and of the coordinates.
pub const VALUE: &str = "value";
pub const AXES: [&str; 2] = ["x", "y"];

/// x in a unit is `size × (x + shift)` in the first of its dimension.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Unit {
    dimension: usize,
    size: f64,
    shift: f64,
    pub symbol: &'static str,
}

/// For each dimension, its units: their spellings as [`spelling`] leaves them, size and shift.
/// A kilogram of water on a square metre is a millimetre deep.
const UNITS: [&[(&str, f64, f64)]; 10] = [
    &[
        ("m meter meters metre metres", 1.0, 0.0),
        ("km kilometer kilometers kilometre kilometres", 1e3, 0.0),
        ("cm", 0.01, 0.0),
        ("mm millimeters millimetres kgm-2", 1e-3, 0.0),
        ("ft foot feet", 0.3048, 0.0),
        ("in inch inches", 0.0254, 0.0),
        ("mi mile miles", 1609.344, 0.0),
    ],
    &[
        ("k kelvin", 1.0, 0.0),
        ("c celsius", 1.0, 273.15),
        ("f fahrenheit", 1.0 / 1.8, 459.67),
    ],
    &[
        ("ms-1 msec-1 mps", 1.0, 0.0),
        ("cms-1", 0.01, 0.0),
        ("kmh-1 kmhr-1 kph", 1.0 / 3.6, 0.0),
        ("kn kt kts knot knots", 1852.0 / 3600.0, 0.0),
        ("mph", 0.44704, 0.0),
        ("mms-1 kgm-2s-1", 1e-3, 0.0),
        ("mmh-1 mmhr-1", 1e-3 / 3600.0, 0.0),
        ("mmd-1 mmday-1", 1e-3 / 86_400.0, 0.0),
    ],
    &[
        ("pa", 1.0, 0.0),
        ("hpa mb mbar millibar millibars", 100.0, 0.0),
        ("kpa", 1e3, 0.0),
        ("bar", 1e5, 0.0),
    ],
    &[("w", 1.0, 0.0), ("kw", 1e3, 0.0), ("mw", 1e6, 0.0)],
    &[("wh", 1.0, 0.0), ("kwh", 1e3, 0.0), ("mwh", 1e6, 0.0)],
    &[("wm-2", 1.0, 0.0), ("kwm-2", 1e3, 0.0)],
    &[
        ("jm-2", 1.0, 0.0),
        ("kjm-2", 1e3, 0.0),
        ("jcm-2", 1e4, 0.0),
        ("mjm-2", 1e6, 0.0),
        ("whm-2", 3600.0, 0.0),
        ("kwhm-2", 3.6e6, 0.0),
    ],
    &[
        ("ugm-3", 1.0, 0.0),
        ("ngm-3", 1e-3, 0.0),
        ("mgm-3", 1e3, 0.0),
        ("gm-3", 1e6, 0.0),
        ("kgm-3", 1e9, 0.0),
    ],
    &[
        ("fraction", 1.0, 0.0),
        ("% percent", 0.01, 0.0),
        ("ppm ppmv", 1e-6, 0.0),
        ("ppb ppbv", 1e-9, 0.0),
    ],
];

/// A unit in small letters, with negative powers for any division and no word for degrees.
/// `W/m²` and `W m**-2` both give `wm-2`.
fn spelling(text: &str) -> String {
    let plain = text.to_lowercase();
    let letters = plain.chars().filter_map(|character| match character {
        ' ' | '\u{a0}' | '*' | '^' | '.' | '·' | '_' | '°' | 'º' | '(' | ')' | '[' | ']' => None,
        'µ' | 'μ' => Some('u'),
        '⁻' | '−' => Some('-'),
        '¹' => Some('1'),
        '²' => Some('2'),
        '³' => Some('3'),
        other => Some(other),
    });
    let letters = String::from_iter(letters);
    let mut factors = letters.split('/');
    let first = factors.next().unwrap_or_default();
    let degrees = ["degrees", "degree", "deg"];
    let first = degrees
        .iter()
        .find_map(|word| first.strip_prefix(word))
        .unwrap_or(first);
    factors.fold(first.into(), |unit, divisor| {
        let base = divisor.trim_end_matches(|own: char| own.is_ascii_digit());
        let power = Some(&divisor[base.len()..]).filter(|power| !power.is_empty());
        format!("{unit}{base}-{}", power.unwrap_or("1"))
    })
}

impl Unit {
    pub fn parse(text: &str) -> Option<Self> {
        // Without their case, these would be megawatts and megajoules.
        if text.trim().starts_with("mW") || text.trim().starts_with("mJ") {
            return None;
        }
        let spelt = spelling(text);
        UNITS.iter().enumerate().find_map(|(dimension, units)| {
            let is_it = |unit: &&(&str, f64, f64)| unit.0.split(' ').any(|own| own == spelt);
            let &(spellings, size, shift) = units.iter().find(is_it)?;
            Some(Self {
                dimension,
                size,
                shift,
                symbol: spellings.split(' ').next()?,
            })
        })
    }

    /// Whether two texts name one unit, which need not be known.
    pub fn is_same(a: &str, b: &str) -> bool {
        match [a, b].map(Self::parse) {
            [None, None] => spelling(a) == spelling(b),
            [a, b] => a == b,
        }
    }

    /// Its length in metres, if it is one of length.
    pub fn metres(self) -> Option<f64> {
        (self.dimension == 0).then_some(self.size)
    }

    /// The conversion to another unit, if that is of the same dimension. It drops the last four
    /// digits, so that 12.3 km is the 12300 m of another file.
    pub fn conversion(self, to: Self) -> Option<impl Fn(f64) -> f64> {
        (self.dimension == to.dimension).then_some(move |x: f64| {
            let converted = (x + self.shift) * self.size / to.size - to.shift;
            let digits = converted.abs().max(to.shift).max(1e-100).log10().floor();
            let scale = 10_f64.powi((11 - digits as i32).max(0));
            (converted * scale).round() / scale
        })
    }
}
