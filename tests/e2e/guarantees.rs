//! The guarantees, by name. Where a test needs exact times, it runs the programs' code on a frozen
//! clock.

mod at_rest;
mod bounded;
mod confirmed;
mod durable;
mod lineage;
mod local;
mod ordered;
mod rotation;
