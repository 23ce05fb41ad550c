//! A URL as a proof's `htu` is compared.

use crate::browser;
use percent_encoding::percent_decode;

/// Without its query, its fragment, a default port, or capitals in its host.
pub struct Url<'a> {
    pub origin: String,
    path: &'a str,
}

impl<'a> Url<'a> {
    pub fn parse(url: &'a str) -> Option<Self> {
        let url = url.split(['?', '#']).next()?;
        let after_scheme = url.find("://")? + "://".len();
        let host_bytes = url[after_scheme..].find('/');
        let (origin, path) = url.split_at(host_bytes.map_or(url.len(), |at| after_scheme + at));
        Some(Self {
            origin: browser::split_url(origin)?.0,
            path: if path.is_empty() { "/" } else { path },
        })
    }

    pub fn is(&self, other: &Url) -> bool {
        self.origin == other.origin && self.has_path("", other.path.as_bytes())
    }

    /// Whether its path is `prefix` and then that of `target`, which may have a query.
    pub fn has_path(&self, prefix: &str, target: &[u8]) -> bool {
        let path = target.split(|&byte| byte == b'?').next().unwrap_or(target);
        let Some(own) = self.path.strip_prefix(prefix) else {
            return false;
        };
        let own = if own.is_empty() { "/" } else { own }.as_bytes();
        own == path || segments(own) == segments(path)
    }
}

/// Clients differ in which characters they escape.
fn segments(path: &[u8]) -> Vec<Vec<u8>> {
    let all = path.split(|&byte| byte == b'/');
    all.map(|one| percent_decode(one).collect()).collect()
}
