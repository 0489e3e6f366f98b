//! The berth command and its client code.
