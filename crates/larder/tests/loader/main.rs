//! The loader handle, over a backend and a spawner that the tests control.

mod absence;
mod batches;
#[path = "../common/mod.rs"]
mod common;
#[cfg(feature = "compression")]
mod compressed;
mod invalidation;
mod refresh;
mod rig;
mod sharing;
#[cfg(feature = "serde")]
mod typed;
