//! The handlers. Replies, the order of checks and error texts are those of Redis 7.0, because
//! clients depend on them.
#![allow(clippy::unit_arg, reason = "a handler ends with `Ok(write the reply)`")]

/// Lines of `name:value`, as INFO has them.
macro_rules! fields {
    ($($name:ident: $value:expr),* $(,)?) => {
        [$(format!("{}:{}\r\n", stringify!($name), $value)),*].concat()
    };
}

pub mod clients;
pub mod cluster;
pub mod config;
pub mod connection;
pub mod expiry;
pub mod info;
pub mod keys;
pub mod server;
pub mod slowlog;
pub mod strings;
