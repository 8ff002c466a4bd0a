//! Colour and the wording of times.

use std::env;
use std::fmt::Display;
use std::io::{self, IsTerminal};
use std::time::Duration;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stream {
    Out,
    Err,
}

/// The values are the terminal's own codes.
#[derive(Clone, Copy, Debug)]
pub enum Colour {
    Bold = 1,
    Faint = 2,
    Red = 31,
    Green = 32,
    Yellow = 33,
}

impl Stream {
    /// Whether a terminal that can move its cursor is at the other end.
    pub(super) fn is_screen(self) -> bool {
        let terminal = match self {
            Self::Out => io::stdout().is_terminal(),
            Self::Err => io::stderr().is_terminal(),
        };
        terminal && env::var_os("TERM").is_some_and(|name| name != "dumb")
    }

    pub(super) fn has_colour(self) -> bool {
        self.is_screen() && env::var_os("NO_COLOR").is_none_or(|value| value.is_empty())
    }

    pub fn paint(self, colour: Colour, text: impl Display) -> String {
        if self.has_colour() {
            format!("\x1b[{}m{text}\x1b[0m", colour as u8)
        } else {
            text.to_string()
        }
    }
}

/// A time in its one or two largest units.
pub fn duration(time: Duration) -> String {
    match time.as_secs() {
        0..10 => format!("{:.1} s", time.as_secs_f64()),
        seconds @ 10..60 => format!("{seconds} s"),
        seconds @ 60..3600 => format!("{} min {} s", seconds / 60, seconds % 60),
        seconds => format!("{} h {} min", seconds / 3600, seconds / 60 % 60),
    }
}

#[test]
fn times_use_their_largest_units() {
    let shown = [1_240, 59_900, 61_000, 90_061_000].map(|ms| duration(Duration::from_millis(ms)));
    assert_eq!(shown, ["1.2 s", "59 s", "1 min 1 s", "25 h 1 min"]);
}
