//! Measures Larder beside its peers. Tables go to standard output, and progress to standard error.

mod bare;
mod chart;
mod client;
mod comparison;
mod compression;
mod constant;
mod curve;
mod filled;
mod full;
mod keys;
mod load;
mod misses;
mod passes;
mod pauses;
mod process;
mod readers;
mod replay;
mod report;
mod scale;
mod server;
mod simulated;
mod soak;
mod subjects;
mod throughput;
mod trace;
mod values;
mod workloads;

use clap::Parser;

/// The peers allocate for each entry, and are faster and smaller with this than with the system's.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

#[derive(Parser)]
#[command(about)]
enum Command {
    /// Requests a second in a cache that is always full
    Full(full::Options),
    /// Operations a second
    Throughput(throughput::Options),
    /// Gets a second from one thread and from two, on few keys and on many
    Readers(readers::Options),
    /// The time of each call while a cache fills, evicts and expires, and its bytes an entry
    Pauses(pauses::Options),
    /// Bytes and time for each entry, up to hundreds of millions of them
    Scale(scale::Options),
    /// Miss ratios on a folder of traces
    Misses(misses::Options),
    /// The miss curve's error on a folder of traces
    Curve(curve::Options),
    /// What compression saves and costs, on a folder of records
    Compression(compression::Options),
    /// Latency of a running server under a fixed rate of JSON requests
    Load(load::Options),
    /// Everything at once against a server, with every value checked
    Soak(soak::Options),
    /// Serves a constant over HTTP, for comparison with the server
    Constant(constant::Options),
}

fn main() -> anyhow::Result<()> {
    report::start_clock();
    match Command::parse() {
        Command::Full(options) => full::run(&options),
        Command::Throughput(options) => throughput::run(&options),
        Command::Readers(options) => readers::run(&options),
        Command::Pauses(options) => pauses::run(&options),
        Command::Scale(options) => scale::run(&options),
        Command::Misses(options) => misses::run(&options),
        Command::Curve(options) => curve::run(&options),
        Command::Compression(options) => compression::run(&options),
        Command::Load(options) => load::run(&options),
        Command::Soak(options) => soak::run(&options),
        Command::Constant(options) => constant::run(&options),
    }
}
