//! The ways in which readings go wrong.

use serde::{Deserialize, Serialize};

use crate::text::{counted, short};

/// A reading as it was written, unless that is long.
fn plain(value: f64) -> String {
    // Adding zero drops the sign of a negative one.
    Some((value + 0.0).to_string())
        .filter(|text| text.len() <= 10)
        .unwrap_or_else(|| short(value))
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Kind {
    /// This number stands for a missing value.
    Code(f64),
    /// One reading, of this value, is far from all else.
    Spike(f64),
    /// Its time lies far from all the others, as with a wrong year.
    Time,
    /// The sensor repeats this value.
    Stuck(f64),
    /// It leaves its neighbours steadily, and ends this far from them.
    Drift(f64),
    /// Its level moves by this much.
    Level(f64),
    /// It varies this many times as much as it should.
    Gain(f64),
    /// It follows the stations that are this far from its position.
    Position(f64),
    /// It is this many steps late.
    Clock(i64),
    /// It has nothing in common with its neighbours.
    Unrelated,
    /// It is about this far from them, for a while.
    Spell(f64),
    /// It gives nothing in broad daylight.
    Outage,
    /// Its frame of a grid is blank, or a copy of the one before.
    Frame,
}

impl Kind {
    pub fn name(self) -> &'static str {
        match self {
            Self::Code(_) => "code",
            Self::Spike(_) => "spike",
            Self::Time => "time",
            Self::Stuck(_) => "stuck",
            Self::Drift(_) => "drift",
            Self::Level(_) => "level",
            Self::Gain(_) => "gain",
            Self::Position(_) => "position",
            Self::Clock(_) => "clock",
            Self::Unrelated => "unrelated",
            Self::Spell(_) => "spell",
            Self::Outage => "outage",
            Self::Frame => "frame",
        }
    }

    /// The same fault of a reading with this value.
    pub fn read_as(self, value: f64) -> Self {
        match self {
            Self::Spike(_) => Self::Spike(value),
            Self::Stuck(_) => Self::Stuck(value),
            other => other,
        }
    }

    /// How much too high the sensor reads on the model's scale, if that is its fault.
    pub fn excess(self) -> Option<f64> {
        match self {
            Self::Drift(size) | Self::Level(size) | Self::Spell(size) => Some(size),
            _ => None,
        }
    }

    /// What the sensor did, with distances in this unit, and any excess in the readings' own.
    pub fn describe(self, unit: &str, excess: f64) -> String {
        let side = if excess > 0.0 { "above" } else { "below" };
        let beside = format!("{} {side}", short(excess.abs()));
        match self {
            Self::Code(value) => format!(
                "gave the value {}, which looks like a code for a missing one",
                plain(value)
            ),
            Self::Spike(value) => format!("gave the value {}, far from all else", plain(value)),
            Self::Time => "gave a time far from all the others, as with a wrong year".into(),
            Self::Stuck(value) => format!("was stuck at {}", plain(value)),
            Self::Drift(_) => format!("drifted to {beside} its usual level"),
            Self::Level(_) | Self::Spell(_) => {
                format!("read about {beside} what its neighbours suggest")
            }
            Self::Gain(ratio) => format!(
                "varied {} times as much as it should, as with a wrong gain or other units",
                short(ratio)
            ),
            Self::Position(distance) => format!(
                "followed the stations {} {unit} away, as if its position were wrong",
                short(distance)
            ),
            Self::Clock(lag) => format!(
                "ran {} {}, as if its clock or its position were wrong",
                counted(lag.abs(), "step"),
                if lag > 0 { "late" } else { "early" }
            ),
            Self::Frame => "were of a frame that is blank, or a copy of the one before".into(),
            Self::Outage => "gave nothing in broad daylight, as in an outage".into(),
            Self::Unrelated => "had nothing in common with its neighbours".into(),
        }
    }

    /// Whether it is the sensor that is at fault, and not just a reading.
    pub fn is_of_sensor(self) -> bool {
        !matches!(
            self,
            Self::Code(_) | Self::Spike(_) | Self::Time | Self::Frame
        )
    }

    /// Whether it goes on until the sensor is seen to be sound again.
    pub fn lasts(self) -> bool {
        self.is_of_sensor() && !matches!(self, Self::Stuck(_) | Self::Spell(_) | Self::Outage)
    }
}
