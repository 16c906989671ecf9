//! Measures Larder beside its peers. Tables go to standard output, and progress to standard error.

mod constant;
mod fill;
mod keys;
mod load;
mod misses;
mod report;
mod simulated;
mod subjects;
mod throughput;
mod workloads;

use clap::Parser;

/// The peers allocate for each entry, and are faster and smaller with this than with the system's.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

#[derive(Parser)]
#[command(about)]
enum Command {
    /// Operations a second
    Throughput(throughput::Options),
    /// Resident bytes an entry, and the time of each call, while filling from empty
    Fill(fill::Options),
    /// Miss ratios on a folder of traces
    Misses(misses::Options),
    /// Latency of a running server under a fixed rate of JSON requests
    Load(load::Options),
    /// Serves a constant over HTTP, for comparison with the server
    Constant(constant::Options),
}

fn main() -> anyhow::Result<()> {
    match Command::parse() {
        Command::Throughput(options) => throughput::run(&options),
        Command::Fill(options) => fill::run(&options),
        Command::Misses(options) => misses::run(&options),
        Command::Load(options) => load::run(&options),
        Command::Constant(options) => constant::run(&options),
    }
}
