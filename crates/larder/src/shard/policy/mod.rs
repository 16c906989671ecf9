//! The eviction policy.

pub(super) mod ghosts;
