//! Cubic interpolation over many octaves, for a function of a positive number
//! that is smooth except at zero.

/// Each octave is cut into equal pieces, and each piece has four even knots. It
/// shares the outer ones with its neighbours.
#[derive(Clone, Copy, Debug)]
pub struct Knots {
    /// The bits of a number that lie below those which name its piece.
    shift: u32,
    first: u64,
    pieces: usize,
}

/// The first of four knots, and where a number lies among them.
#[derive(Clone, Copy)]
pub struct Stencil {
    pub first: usize,
    /// From 0 to 3.
    position: f64,
    spacing: f64,
}

impl Knots {
    /// The pieces in an octave are a power of two.
    pub fn new([low, high]: [f64; 2], pieces_in_octave: u32) -> Self {
        let shift = f64::MANTISSA_DIGITS - 1 - pieces_in_octave.ilog2();
        let [first, last] = [low, high].map(|x| x.to_bits() >> shift);
        Self {
            shift,
            first,
            pieces: (last + 1 - first) as usize,
        }
    }

    pub fn count(&self) -> usize {
        3 * self.pieces + 1
    }

    #[inline(always)]
    fn start(&self, piece: usize) -> f64 {
        f64::from_bits((self.first + piece as u64) << self.shift)
    }

    pub fn value(&self, knot: usize) -> f64 {
        let [start, end] = [0, 1].map(|next| self.start(knot / 3 + next));
        start + (end - start) * (knot % 3) as f64 / 3.0
    }

    /// A number beyond the knots is moved to the nearest.
    #[inline(always)]
    pub fn around(&self, x: f64) -> Stencil {
        let piece =
            ((x.to_bits() >> self.shift).saturating_sub(self.first) as usize).min(self.pieces - 1);
        let start = self.start(piece);
        let spacing = (self.start(piece + 1) - start) * (1.0 / 3.0);
        Stencil {
            first: 3 * piece,
            position: ((x - start) / spacing).clamp(0.0, 3.0),
            spacing,
        }
    }
}

impl Stencil {
    /// From each knot.
    #[inline(always)]
    fn distances(&self) -> [f64; 4] {
        [
            self.position,
            self.position - 1.0,
            self.position - 2.0,
            self.position - 3.0,
        ]
    }
    /// Lagrange's.
    #[inline(always)]
    pub fn weights(&self) -> [f64; 4] {
        const SIXTH: f64 = 1.0 / 6.0;
        let [a, b, c, d] = self.distances();
        [
            -SIXTH * b * c * d,
            0.5 * a * c * d,
            -0.5 * a * b * d,
            SIXTH * a * b * c,
        ]
    }

    /// Their derivatives.
    #[inline(always)]
    pub fn slopes(&self) -> [f64; 4] {
        let [a, b, c, d] = self.distances();
        let scale = (6.0 * self.spacing).recip();
        let of = |x: f64, y: f64, z: f64| (x * y + y * z + z * x) * scale;
        [
            -of(b, c, d),
            3.0 * of(a, c, d),
            -3.0 * of(a, b, d),
            of(a, b, c),
        ]
    }
}
