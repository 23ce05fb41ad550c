//! The ways in. Handlers only convert: what is on the wire becomes checked values here.

mod field;
pub mod grpc;
pub mod http;

use countersign_shared::metrics::Tally;

pub static REQUESTS: Tally<2> = Tally::new(["operation", "outcome"]);
