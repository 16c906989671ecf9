//! Hashes, sets and sorted sets.

use super::table::Command;

pub const ROWS: &[Command] = &[];
