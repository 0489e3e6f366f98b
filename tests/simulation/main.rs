//! The real controller and agent logic under a fake clock. Only the store, the links and the kernel are models.
#![cfg(test)]

mod lifecycle;
mod node;
mod scenarios;
mod seeds;
mod store;
mod truth;
mod world;
