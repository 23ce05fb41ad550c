//! Failures that users of other token systems have reported, one test for each.

mod formats;
mod headers;
mod outages;
mod sessions;
mod tokens;
