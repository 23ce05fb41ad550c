//! Bounds on what callers send. `docs/api.md` lists them for users.

use std::time::Duration;

/// The longest token, in bytes.
pub const TOKEN_BYTES: usize = 16 * 1024;
/// The most that a caller's claims may take, as JSON.
pub const CLAIMS_BYTES: usize = 4 * 1024;
/// How deep a caller's claims may nest, counting the claims object itself.
pub const CLAIMS_DEPTH: usize = 8;
/// The longest subject, device id, audience or other id, in bytes.
pub const ID_BYTES: usize = 256;
/// The longest name of a realm, client or profile.
pub const NAME_BYTES: usize = 64;
/// The largest gRPC request.
pub const REQUEST_BYTES: usize = 256 * 1024;
/// The most that a request's headers may take: the longest token, with room for cookies.
pub const HEADER_BYTES: usize = 64 * 1024;
/// How long a peer may take to send a request's headers.
pub const HEADER_TIMEOUT: Duration = Duration::from_secs(10);
/// How long a gRPC call may take, the arrival of its request included.
pub const CALL_TIMEOUT: Duration = Duration::from_secs(30);
/// Concurrent streams on one HTTP/2 connection.
pub const STREAMS: u32 = 1024;
/// Open connections on one listener. Further ones wait in the kernel's backlog.
pub const CONNECTIONS: usize = 32 * 1024;
/// How long requests in flight get to finish after a signal to stop.
pub const DRAIN: Duration = Duration::from_secs(20);
/// The earlier runs that a sidecar may report as dead.
pub const DEAD_PROCESSES: usize = 256;
