//! Reads the labels, repositories and views of the CSCS uenv tool. It mounts nothing and writes nothing.
//!
//! `--uenv` goes through [`parse_list`]; `resolve` (feature `repository`) turns a label into an image; the image's
//! [`Meta`] gives its mount point and views; and [`activate`] applies `--view` to an environment.

mod activate;
mod description;
mod error;
mod expand;
mod label;
#[cfg(feature = "repository")]
mod locate;
mod meta;
mod path;
#[cfg(feature = "repository")]
mod repository;
mod view;

pub use activate::{Mounted, activate};
pub use description::{Description, Source, parse_list};
pub use error::Error;
pub use label::Label;
#[cfg(feature = "repository")]
pub use locate::user_repositories;
pub use meta::{META_LIMIT, Meta};
#[cfg(feature = "repository")]
pub use repository::resolve;
