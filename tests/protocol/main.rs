//! Speaks the wire protocol, rightly and wrongly, to the real daemons.
#![cfg(test)]

mod agents;
mod bad_frames;
mod durability;
mod rig;
mod scale;
mod terminals;
