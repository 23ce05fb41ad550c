//! The ways in. Each converts a request, asks the gate or the verifier, and converts the answer.

pub mod denial;
mod envoy;
pub mod grpc;
pub mod http;
pub mod layer;
pub mod proxy;
mod unary;
