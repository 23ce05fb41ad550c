//! Decisions, as pure functions of state and time.

pub mod admission;
pub mod anomaly;
pub mod assertion;
pub mod clocks;
pub mod exchange;
pub mod horizon;
pub mod key_sets;
pub mod ledger;
pub mod login;
pub mod refresh;
pub mod schedule;
