//! Reverse-mode derivatives: a gradient in any number of inputs, from one pass
//! back over a record of the arithmetic.

use std::cell::RefCell;

use super::real::{Real, operators};

thread_local! {
    /// For each result, its two operands and its partial derivatives in them.
    /// Entry 0 stands for every constant.
    static TAPE: RefCell<Vec<([u32; 2], [f64; 2])>> = const { RefCell::new(Vec::new()) };
}

/// A number and its place on this thread's tape.
#[derive(Clone, Copy, Debug, Default)]
pub struct Traced {
    value: f64,
    entry: u32,
}

impl From<f64> for Traced {
    fn from(value: f64) -> Self {
        Self { value, entry: 0 }
    }
}

impl Real for Traced {
    fn value(self) -> f64 {
        self.value
    }

    fn chain(self, value: f64, derivative: f64) -> Self {
        self.join(Self::default(), value, [derivative, 0.0])
    }

    #[inline]
    fn join(self, other: Self, value: f64, partials: [f64; 2]) -> Self {
        match ([self.entry, other.entry], partials) {
            ([0, 0], _) => value.into(),
            ([entry, 0], [1.0, _]) | ([0, entry], [_, 1.0]) => Self { value, entry },
            record => TAPE.with_borrow_mut(|tape| {
                tape.push(record);
                Self {
                    value,
                    entry: tape.len() as u32 - 1,
                }
            }),
        }
    }
}

operators!(Traced);

/// The gradient of Σ weight × output, where `outputs` lists those pairs. It
/// must stay on the calling thread.
pub fn gradient<E>(
    at: &[f64],
    outputs: impl FnOnce(&[Traced]) -> Result<Vec<(f64, Traced)>, E>,
) -> Result<Vec<f64>, E> {
    TAPE.set(vec![Default::default(); at.len() + 1]);
    let inputs: Vec<Traced> = (1..)
        .zip(at)
        .map(|(entry, &value)| Traced { value, entry })
        .collect();
    let outputs = outputs(&inputs)?;
    let tape = TAPE.take();
    let mut adjoints = vec![0.0; tape.len()];
    outputs
        .iter()
        .for_each(|(weight, output)| adjoints[output.entry as usize] += weight);
    for (entry, (operands, partials)) in tape.iter().enumerate().skip(at.len() + 1).rev() {
        let adjoint = adjoints[entry];
        if adjoint != 0.0 {
            // ∂f/∂operand gains ∂f/∂result × ∂result/∂operand.
            (0..2).for_each(|k| adjoints[operands[k] as usize] += adjoint * partials[k]);
        }
    }
    Ok(adjoints[1..=at.len()].to_vec())
}
