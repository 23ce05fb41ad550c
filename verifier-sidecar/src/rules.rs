//! Which requests need a token, and what it must say. Every way in goes by these.

mod demand;
mod file;
mod index;
mod method;
mod path;
mod pattern;
mod public_urls;
#[cfg(test)]
mod tests;
mod warnings;

pub(crate) use demand::{Demand, Shown};

use crate::{resource::Resource, sign_in::SignIn};
use countersign_shared::reason::{Reason, Refusal};
use http::HeaderName;
use index::Index;
use pattern::Pattern;
use public_urls::PublicUrls;
use serde::Deserialize;
use std::{collections::BTreeSet, fmt, sync::Arc, time::Duration};

/// A set of rules. The default one protects everything, and asks for nothing but a good token.
#[derive(Debug, Default)]
pub struct Rules {
    /// Tells it from every other set that has claims, so that what is worked out from them can be
    /// cached.
    pub(crate) serial: u64,
    /// The most specific first.
    routes: Vec<Route>,
    index: Index,
    /// Whether some route asks for more than a good token.
    pub(crate) has_demands: bool,
    pub(crate) token_cookie: Option<String>,
    pub(crate) token_query: Option<String>,
    /// The service is not sent the token.
    pub(crate) strip_token: bool,
    pub(crate) sign_in: Option<Arc<SignIn>>,
    pub(crate) resource: Option<Resource>,
    pub(crate) public_urls: PublicUrls,
    pub(crate) trusted_origins: Vec<String>,
    pub(crate) cors_origins: Vec<String>,
    /// The claims that routes or headers name.
    pub(crate) claims: Vec<String>,
    /// Each with its place in `claims`.
    pub(crate) claim_headers: Vec<(HeaderName, usize)>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Access {
    Public,
    Optional,
    #[default]
    Protected,
}

#[derive(Debug)]
pub(crate) struct Route {
    /// As it was written, with no slash at the end.
    path: String,
    pattern: Pattern,
    exact: bool,
    /// Empty means all.
    methods: Vec<String>,
    access: Access,
    pub scopes: Vec<String>,
    /// A claim's place in `Rules::claims`, and the values of which it must have one.
    pub claims: Vec<(usize, Vec<String>)>,
    /// A segment's place in the path, and the place of the claim that it must equal.
    path_claims: Vec<(usize, usize)>,
    /// It says `path_claims = {}`.
    drops_path_claims: bool,
    pub demand: Demand,
    pub close_at_expiry: bool,
    /// Any response ends with its token, as a stream does.
    pub cut_responses: bool,
    max_staleness: Option<Duration>,
}

/// What the rules ask of one request.
#[derive(Debug, Default)]
pub(crate) struct Ruling<'a> {
    pub access: Access,
    /// All must be met. There are several only if the request could be read in several ways.
    pub routes: Vec<&'a Route>,
    /// A claim's place, and the segment that it must equal. None can equal a segment that servers
    /// disagree on.
    pub segments: Vec<(usize, Option<String>)>,
}

/// A path that no rule can be trusted on, and why.
#[derive(Debug)]
pub(crate) struct BadPath(&'static str);

impl Ruling<'_> {
    /// Separated by spaces.
    pub fn scope(&self) -> String {
        let scopes = self.routes.iter().flat_map(|route| &route.scopes);
        let scopes: BTreeSet<_> = scopes.map(String::as_str).collect();
        Vec::from_iter(scopes).join(" ")
    }

    /// Those of its routes that have one.
    pub fn demands(&self) -> impl Iterator<Item = &Demand> {
        let all = self.routes.iter().map(|route| &route.demand);
        all.filter(|demand| !demand.is_none())
    }

    pub fn max_staleness(&self) -> Option<Duration> {
        self.routes
            .iter()
            .filter_map(|route| route.max_staleness)
            .min()
    }
}

impl BadPath {
    pub fn refusal(self, reason: Reason) -> Refusal {
        reason.because(format!("the path {}", self.0))
    }
}

impl Route {
    fn has_method(&self, method: &str) -> bool {
        let is_named = |name: &String| {
            name.eq_ignore_ascii_case(method)
                || (name == "GET" && method.eq_ignore_ascii_case("HEAD"))
        };
        self.methods.is_empty() || self.methods.iter().any(is_named)
    }

    /// Whether a more general route's claim for this segment still applies. Losing it would open
    /// other tenants' paths.
    fn inherits(&self, segment: usize) -> bool {
        let has_own = self.path_claims.iter().any(|(own, _)| *own == segment);
        self.access == Access::Protected
            && self.pattern.is_parameter(segment)
            && !has_own
            && !self.drops_path_claims
    }

    /// Whether it asks for anything of a token but that it be good.
    fn is_choosy(&self) -> bool {
        !(self.scopes.is_empty() && self.claims.is_empty() && self.path_claims.is_empty())
    }
}

impl Rules {
    pub(crate) fn has_routes(&self) -> bool {
        !self.routes.is_empty()
    }

    pub(crate) fn all_scopes(&self) -> BTreeSet<&String> {
        self.routes.iter().flat_map(|route| &route.scopes).collect()
    }

    /// The shortest `max_staleness` of any route.
    pub(crate) fn strictest_staleness(&self) -> Option<Duration> {
        self.routes
            .iter()
            .filter_map(|route| route.max_staleness)
            .min()
    }

    /// `methods` are the request's own, and any that it asks a server to use instead.
    pub(crate) fn ruling<'a>(
        &self,
        methods: impl Iterator<Item = &'a str>,
        target: &[u8],
    ) -> Result<Ruling<'_>, BadPath> {
        if self.routes.is_empty() {
            return Ok(Ruling::default());
        }
        let reading = path::read(target).map_err(BadPath)?;
        let mut ruling = Ruling {
            access: Access::Public,
            ..Ruling::default()
        };
        let places = self.index.candidates(&reading);
        for method in methods {
            let first = ruling.routes.len();
            let mut is_settled = false;
            let candidates = places.iter().map(|place| &self.routes[*place]);
            let candidates = candidates.filter(|route| route.has_method(method));
            // Routes that only a forgiving server would take it for count too.
            for route in candidates.filter(|route| route.pattern.might_take(&reading, route.exact))
            {
                let is_sure = |route: &Route| route.pattern.surely_takes(&reading, route.exact);
                // Routers differ on `/a/{x}` against `/{y}/b`, so only a route that refines another
                // replaces it.
                let replaces = |met: &&Route| met.pattern.refines(&route.pattern) && is_sure(met);
                if let Some(heir) = ruling.routes[first..].iter().copied().find(replaces) {
                    for &(segment, claim) in route
                        .path_claims
                        .iter()
                        .filter(|(segment, _)| heir.inherits(*segment))
                    {
                        ruling
                            .segments
                            .push((claim, pattern::segment_at(&reading, segment)));
                    }
                    continue;
                }
                ruling.access = ruling.access.max(route.access);
                ruling.routes.push(route);
                for &(segment, claim) in &route.path_claims {
                    ruling
                        .segments
                        .push((claim, pattern::segment_at(&reading, segment)));
                }
                if is_sure(route) {
                    is_settled = true;
                    // It refines all that are left.
                    if !route.pattern.has_parameters() {
                        break;
                    }
                }
            }
            if !is_settled {
                ruling.access = Access::Protected;
            }
        }
        Ok(ruling)
    }

    /// Says, for a person, what a request meets.
    pub fn explain(&self, method: &str, target: &str) -> String {
        let ruling = match self.ruling([method].into_iter(), target.as_bytes()) {
            Ok(ruling) => ruling,
            Err(path) => {
                return format!("refused: {}", path.refusal(Reason::InvalidArgument).detail);
            }
        };
        let mut lines = vec![match ruling.access {
            Access::Public => "public: it needs no token, and gets no identity".to_owned(),
            Access::Optional => {
                "optional: it needs no token, but one that it brings must be good".into()
            }
            Access::Protected => "protected: it needs a good token".into(),
        }];
        for route in &ruling.routes {
            let scopes = route
                .scopes
                .iter()
                .map(|scope| format!(", needs the scope {scope}"));
            let claims = route.claims.iter().map(|(at, values)| {
                format!(
                    ", needs `{}` to be {}",
                    self.claims[*at],
                    values.join(" or ")
                )
            });
            let Demand { acr, max_age } = &route.demand;
            let acr =
                (!acr.is_empty()).then(|| format!(", needs `acr` to be {}", acr.join(" or ")));
            let age = max_age.map(|most| format!(", needs a sign-in within {most:?}"));
            let claims = claims.chain(acr).chain(age);
            let staleness = route
                .max_staleness
                .map(|most| format!(", is refused {most:?} after the authority is lost"));
            lines.push(format!(
                "meets the route {route}{}",
                scopes.chain(claims).chain(staleness).collect::<String>()
            ));
        }
        for (at, segment) in &ruling.segments {
            lines.push(match segment {
                Some(segment) => format!(
                    "needs `{}` to be {segment}, as in the path",
                    self.claims[*at]
                ),
                None => format!(
                    "is refused, as servers disagree on the segment for `{}`",
                    self.claims[*at]
                ),
            });
        }
        match ruling.routes.iter().map(|route| route.access).max() {
            None => lines.push("meets no route, so the default holds".into()),
            Some(access) if access < ruling.access || ruling.routes.len() > 1 => {
                lines.push("servers may read this path in different ways, so it must satisfy every reading".into());
            }
            Some(_) => {}
        }
        lines.join("\n")
    }
}

impl fmt::Display for Route {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let methods = if self.methods.is_empty() {
            "any method".into()
        } else {
            self.methods.join(", ")
        };
        let path = if self.path.is_empty() {
            "/"
        } else {
            &self.path
        };
        let exact = if self.exact { "exactly, " } else { "" };
        write!(
            f,
            "{path} ({exact}{methods}): {}",
            format!("{:?}", self.access).to_lowercase()
        )
    }
}
