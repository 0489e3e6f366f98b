//! What berth's programs share: frames, ids, configuration, TLS and QUIC settings.
//!
//! No Rust item of berth's crates is a stable interface; the commands, JSON, frames and keys are.

pub mod api;
#[cfg(feature = "tokio")]
pub mod bridge;
pub mod config;
pub mod document;
pub mod files;
pub mod frame;
pub mod grant;
pub mod hostlist;
pub mod ids;
pub mod log;
pub mod outputs;
pub mod overlay;
pub mod quic;
#[cfg(feature = "tokio")]
pub mod reader;
mod slurm;
pub mod systemd;
pub mod tls;
pub mod token;
pub mod units;
pub mod viewer;
pub mod wire;

#[cfg(test)]
fn seeded() -> proptest::test_runner::Config {
    use proptest::test_runner::{Config, RngSeed};
    Config { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() }
}
