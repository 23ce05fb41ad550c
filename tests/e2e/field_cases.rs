//! Failures that users of other token systems have reported, one test for each.

mod headers;
mod outages;
mod sessions;
mod tokens;
