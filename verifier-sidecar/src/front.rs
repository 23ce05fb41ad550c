//! The ways in. Each only converts; the verifier decides.

pub mod denial;
pub mod grpc;
pub mod http;
