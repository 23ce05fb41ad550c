//! What both programs need in order to run: settings, listeners, connections and refusals.

pub mod browser;
pub mod connect;
pub mod dial;
pub mod introspection;
pub mod limits;
pub mod listen;
pub mod pool;
pub mod process;
pub mod reason;
pub mod settings;
pub mod text;
pub mod tls;
