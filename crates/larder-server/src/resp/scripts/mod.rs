//! Lua scripts.

use super::table::Command;

pub const ROWS: &[Command] = &[];
