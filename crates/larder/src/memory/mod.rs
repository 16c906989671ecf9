//! Memory from the system, and the processor's help in reading it. All `unsafe` code is below here.

mod arena;
mod chunk;
#[allow(unsafe_code)]
pub(crate) mod cpu;
#[allow(unsafe_code)]
mod extent;
mod max_tree;
#[cfg(not(larder_shuttle))]
#[allow(unsafe_code)]
pub(crate) mod mutex;
#[allow(unsafe_code)]
pub(crate) mod os;
mod pool;
#[allow(unsafe_code)]
mod shelf;

pub(crate) use arena::NextPage;
pub(crate) use extent::{Extent, Line};
pub(crate) use pool::{Charge, Claim, Pool, Refusal};
pub(crate) use shelf::Shelf;

/// Extents begin and end on multiples of this many bytes.
pub(crate) const UNIT: usize = 512;
