//! Ports that stay a test's own while its server is down.

use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::ops::Range;
use tokio::net::TcpSocket;

/// Below what kernels hand out for port 0 and for outgoing connections, so that only another claim
/// can compete.
const RANGE: Range<u16> = 10_000..16_000;

/// A claim on a loopback TCP port. The UDP port of the same number is the lock, which holds across
/// processes.
pub struct Port(UdpSocket);

impl Port {
    pub fn claim() -> Self {
        let attempt = |_| {
            let address = SocketAddr::from((Ipv4Addr::LOCALHOST, fastrand::u16(RANGE)));
            let lock = UdpSocket::bind(address).ok()?;
            // It never listens: a child being started by another test may hold a copy of it for a
            // moment.
            let probe = TcpSocket::new_v4().ok()?;
            probe
                .set_reuseaddr(true)
                .and_then(|()| probe.bind(address))
                .ok()?;
            Some(Self(lock))
        };
        RANGE.into_iter().find_map(attempt).expect("a free port")
    }

    pub fn address(&self) -> SocketAddr {
        self.0.local_addr().unwrap()
    }
}
