//! Memory from the system, and safe ways to share it. All `unsafe` code is below here.
//!
//! Three rules make it sound for readers to look at memory that they have not locked:
//!
//! 1. An address stays readable until the [`Pool`] is dropped, whether it is in use or not.
//! 2. Every write is made of atomic byte stores, by the one owner of an [`Extent`]. No `&mut [u8]`
//!    ever points into the pool.
//! 3. Anyone but the owner reads through a [`Window`], with atomic byte loads.
//!
//! That no two extents overlap, and that no page under one is discarded, rests on the bookkeeping of
//! the pool and the arena. It has no unsafe code, but it is part of the argument.
//!
//! So a read through a window is never a data race, though it may see stale or mixed bytes. It is
//! for the shard's sequence lock to say whether they mean anything.

mod address;
mod arena;
mod bitmap;
mod books;
mod charge;
#[allow(unsafe_code)]
pub(crate) mod cpu;
#[allow(unsafe_code)]
mod extent;
#[cfg(feature = "compression")]
#[allow(unsafe_code)]
pub(crate) mod lz4;
#[cfg(not(larder_shuttle))]
#[allow(unsafe_code)]
pub(crate) mod mutex;
#[allow(unsafe_code)]
pub(crate) mod os;
mod pool;
#[allow(unsafe_code)]
mod regions;
mod request;
mod run_tree;
mod space;
#[cfg(feature = "compression")]
#[allow(unsafe_code)]
pub(crate) mod zdict;

pub(crate) use address::Address;
pub(crate) use charge::{Charge, RareList};
pub(crate) use extent::{Extent, Line, Lines};
pub(crate) use pool::{Exemption, NextPage, Pool, Ticket};
pub(crate) use regions::{Regions, Window};
pub(crate) use request::{Claim, Demand, Refusal, Request};

/// Extents begin and end on multiples of this many bytes.
pub(crate) const UNIT: usize = 256;
/// The size of a cache line.
pub(crate) const LINE: usize = 64;
