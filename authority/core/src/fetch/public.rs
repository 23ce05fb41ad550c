//! Keeps a URL that a stranger has named from reaching the operator's own network.

use hyper_util::client::legacy::connect::{HttpConnector, dns::Name};
use ipnet::IpNet;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::pin::Pin;
use std::task::{Context, Poll};
use std::{io, vec};

const fn v4(address: [u8; 4], bits: u8) -> IpNet {
    IpNet::new_assert(IpAddr::V4(Ipv4Addr::from_octets(address)), bits)
}

const fn v6(first: u16, second: u16, bits: u8) -> IpNet {
    let address = Ipv6Addr::new(first, second, 0, 0, 0, 0, 0, 0);
    IpNet::new_assert(IpAddr::V6(address), bits)
}

/// Every other IPv6 address is local, or stands for an IPv4 one.
const GLOBAL_V6: IpNet = v6(0x2000, 0, 3);
/// From IANA's registries of special-purpose addresses.
const SPECIAL: [IpNet; 19] = [
    v4([0, 0, 0, 0], 8),
    v4([10, 0, 0, 0], 8),
    v4([100, 64, 0, 0], 10),
    v4([127, 0, 0, 0], 8),
    // Azure's way to a machine's host.
    v4([168, 63, 129, 16], 32),
    v4([169, 254, 0, 0], 16),
    v4([172, 16, 0, 0], 12),
    v4([192, 0, 0, 0], 24),
    v4([192, 0, 2, 0], 24),
    v4([192, 88, 99, 0], 24),
    v4([192, 168, 0, 0], 16),
    v4([198, 18, 0, 0], 15),
    v4([198, 51, 100, 0], 24),
    v4([203, 0, 113, 0], 24),
    v4([224, 0, 0, 0], 3),
    v6(0x2001, 0, 23),
    v6(0x2001, 0xdb8, 32),
    v6(0x2002, 0, 16),
    v6(0x3fff, 0, 20),
];

fn is_public(address: IpAddr) -> bool {
    let is_global = address.is_ipv4() || GLOBAL_V6.contains(&address);
    is_global && !SPECIAL.iter().any(|range| range.contains(&address))
}

fn not_public() -> io::Error {
    io::Error::other("its host has no public address")
}

/// Connects only to the addresses that it has checked, so a name cannot change its answer between.
/// `host` is the URL's. One that is an address is not looked up, and so is checked here.
pub fn connector(host: &str) -> io::Result<HttpConnector<PublicResolver>> {
    let literal = host.trim_start_matches('[').trim_end_matches(']').parse();
    if literal.is_ok_and(|address| !is_public(address)) {
        return Err(not_public());
    }
    let mut connector = HttpConnector::new_with_resolver(PublicResolver);
    connector.enforce_http(false);
    Ok(connector)
}

#[derive(Clone)]
pub struct PublicResolver;

impl tower::Service<Name> for PublicResolver {
    type Response = vec::IntoIter<SocketAddr>;
    type Error = io::Error;
    type Future = Pin<Box<dyn Future<Output = io::Result<Self::Response>> + Send>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, name: Name) -> Self::Future {
        Box::pin(async move {
            // An unknown name gets the same answer as a private one, which gives away neither.
            let found = tokio::net::lookup_host((name.as_str(), 0)).await;
            let found: Vec<_> = found.map_err(|_| not_public())?.collect();
            if !found.iter().all(|address| is_public(address.ip())) {
                return Err(not_public());
            }
            Ok(found.into_iter())
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::{prelude::*, test_runner::RngSeed};

    #[test]
    fn only_addresses_of_the_open_internet_are_public() {
        let private = "0.0.0.0 10.1.2.3 100.100.100.200 127.0.0.1 168.63.129.16 169.254.169.254 \
            172.31.255.255 192.0.0.192 192.168.1.1 198.19.0.1 224.0.0.1 255.255.255.255 \
            :: ::1 fe80::1 fd00:ec2::254 ff02::1 2001:db8::1 64:ff9b::a00:1 2001::1";
        for address in private.split(' ') {
            assert!(!is_public(address.parse().unwrap()), "{address}");
        }
        for address in ["1.1.1.1", "172.32.0.1", "100.128.0.1", "2606:4700::1111"] {
            assert!(is_public(address.parse().unwrap()), "{address}");
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

        #[test]
        fn no_ipv6_spelling_of_an_ipv4_address_is_public(bits: u32) {
            let address = Ipv4Addr::from(bits);
            let six_to_four = Ipv6Addr::from((0x2002 << 112) | (u128::from(bits) << 80));
            for spelling in [address.to_ipv6_mapped(), address.to_ipv6_compatible(), six_to_four] {
                prop_assert!(!is_public(spelling.into()));
            }
        }
    }
}
