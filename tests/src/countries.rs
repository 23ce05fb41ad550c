//! A database in MaxMind's format, which puts some IPv4 networks of eight bits in countries.

/// Each node of a full tree over the first byte.
const NODES: usize = 255;

fn text(text: &str) -> Vec<u8> {
    [&[0x40 | text.len() as u8], text.as_bytes()].concat()
}

fn map(members: &[(&str, Vec<u8>)]) -> Vec<u8> {
    let pairs = members
        .iter()
        .flat_map(|(name, value)| [text(name), value.clone()].concat());
    [0xe0 | members.len() as u8]
        .into_iter()
        .chain(pairs)
        .collect()
}

/// `member` is `country` in a real one.
pub fn database(member: &str, networks: &[(u8, &str)]) -> Vec<u8> {
    let mut data = Vec::new();
    let mut leaves = [NODES; 256];
    for (first_byte, country) in networks {
        leaves[usize::from(*first_byte)] = NODES + 16 + data.len();
        data.extend(map(&[(member, map(&[("iso_code", text(country))]))]));
    }
    let children = (1..NODES).chain(leaves);
    let tree = children.flat_map(|child| (child as u32).to_be_bytes().into_iter().skip(1));
    let short = |number: u8| vec![0xa1, number];
    let metadata = map(&[
        ("binary_format_major_version", short(2)),
        ("binary_format_minor_version", short(0)),
        ("build_epoch", vec![0x01, 0x02, 1]),
        ("database_type", text("Test-Country")),
        ("description", map(&[("en", text("made up"))])),
        ("ip_version", short(4)),
        ("languages", vec![0x00, 0x04]),
        ("node_count", vec![0xc1, NODES as u8]),
        ("record_size", short(24)),
    ]);
    let marker = b"\xab\xcd\xefMaxMind.com".to_vec();
    [tree.collect(), vec![0; 16], data, marker, metadata].concat()
}
