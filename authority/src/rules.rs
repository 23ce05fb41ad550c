//! Decisions, as pure functions of state and time.

pub mod horizon;
pub mod ledger;
pub mod login;
pub mod refresh;
