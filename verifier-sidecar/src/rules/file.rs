//! Rules as the configuration file has them.

use super::{Access, Demand, Pattern, PublicUrls, Route, Rules, method};
use crate::sign_in::{self, SignIn};
use crate::{identity, options, resource::Resource};
use countersign_shared::browser;
use countersign_shared::ids;
use countersign_shared::settings::{Error, File, Texts};
use http::HeaderName;
use serde::Deserialize;
use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

const MOST_ROUTES: usize = 10_000;
const MOST_HEADERS: usize = 64;
const MOST_LEVELS: usize = 8;
const LONGEST_AGE: Duration = Duration::from_secs(366 * 86_400);
/// Headers that say how a request is carried, or that the proxy sets.
const TRANSPORT: &[&str] = &[
    "host",
    "connection",
    "content-length",
    "content-type",
    "transfer-encoding",
    "te",
    "trailer",
    "upgrade",
    "keep-alive",
    "expect",
    "authorization",
    "cookie",
    "dpop",
    "forwarded",
    "x-forwarded-for",
    "x-forwarded-host",
    "x-forwarded-proto",
];

/// In TOML, a key that is written after a table's heading is that table's.
const SETTINGS: &[&str] = &[
    "token_cookie",
    "token_query",
    "resource_url",
    "public_url",
    "max_staleness",
    "public_path",
    "forward_auth",
    "state_dir",
];

static SERIALS: AtomicU64 = AtomicU64::new(1);

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Written {
    token_cookie: Option<String>,
    token_query: Option<String>,
    #[serde(default)]
    strip_token: bool,
    resource_url: Option<String>,
    public_url: Option<Texts>,
    sign_in: Option<sign_in::Written>,
    #[serde(default)]
    trusted_origins: Vec<String>,
    #[serde(default)]
    cors_origins: Vec<String>,
    #[serde(default)]
    claim_headers: BTreeMap<String, String>,
    #[serde(default)]
    routes: Vec<WrittenRoute>,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
struct WrittenRoute {
    path: String,
    #[serde(default)]
    exact: bool,
    methods: Option<Texts>,
    #[serde(default)]
    access: Access,
    scopes: Option<Texts>,
    #[serde(default)]
    claims: BTreeMap<String, Texts>,
    path_claims: Option<BTreeMap<String, String>>,
    acr: Option<Texts>,
    max_auth_age: Option<String>,
    close_at_expiry: Option<bool>,
    #[serde(default)]
    cut_responses: bool,
    max_staleness: Option<String>,
}

impl WrittenRoute {
    fn demand(&self) -> Result<Demand, (&'static str, String)> {
        let acr = self.acr.as_ref().map(|all| all.0.clone());
        if acr
            .as_ref()
            .is_some_and(|all| !(1..=MOST_LEVELS).contains(&all.len()))
        {
            return Err(("acr", "must name 1 to 8 levels, like \"aal2\"".into()));
        }
        let acr = acr.unwrap_or_default();
        let checked = acr.iter().try_for_each(|level| ids::check_scope(level));
        checked.map_err(|problem| ("acr", problem))?;
        let max_age = self.max_auth_age.as_deref().map(options::at_least_a_second);
        let max_age = max_age
            .transpose()
            .map_err(|problem| ("max_auth_age", problem))?;
        if max_age > Some(LONGEST_AGE) {
            return Err(("max_auth_age", "must be at most 366d".into()));
        }
        Ok(Demand { acr, max_age })
    }
}

impl Rules {
    /// From text like the configuration file's, without the keys that are flags.
    pub fn from_toml(text: &str) -> Result<Self, Error> {
        Self::from_file(&File::parse("the rules".as_ref(), text)?, &[])
    }

    /// Refuses a route that would outlast the sidecar's own `max_staleness`, which none can.
    pub fn check_staleness(&self, file: &File, sidecars: Duration) -> Result<(), Error> {
        let Some(route) = self
            .routes
            .iter()
            .find(|route| route.max_staleness > Some(sidecars))
        else {
            return Ok(());
        };
        let problem = format!(
            "the max_staleness of {route} is above the sidecar's {sidecars:?}; it can only be shorter"
        );
        Err(file.error("routes", problem))
    }

    /// From the keys that [`settings::layer`] left, and the prefixes of `--public-path`.
    pub fn from_file(file: &File, public: &[String]) -> Result<Self, Error> {
        let Written {
            token_cookie,
            token_query,
            strip_token,
            resource_url,
            public_url,
            sign_in,
            trusted_origins,
            cors_origins,
            claim_headers,
            routes,
        } = file.deserialize()?;
        if token_cookie
            .as_deref()
            .is_some_and(|name| name.parse::<HeaderName>().is_err())
        {
            return Err(file.error(
                "token_cookie",
                "must be a cookie's name, like \"access_token\"",
            ));
        }
        if !trusted_origins
            .iter()
            .all(|origin| browser::is_origin(origin))
            || (token_cookie.is_none() && sign_in.is_none() && !trusted_origins.is_empty())
        {
            return Err(file.error(
                "trusted_origins",
                "needs `token_cookie` or [sign_in], and origins like \"https://app.example.com\"",
            ));
        }
        let is_word = |name: &String| {
            name.bytes()
                .all(|byte| byte.is_ascii_alphanumeric() || b"_-.".contains(&byte))
        };
        if token_query
            .as_ref()
            .is_some_and(|name| name.is_empty() || !is_word(name))
        {
            return Err(file.error(
                "token_query",
                "must be a query parameter's name, like \"access_token\"",
            ));
        }
        if !cors_origins
            .iter()
            .all(|origin| origin == "*" || browser::is_origin(origin))
        {
            return Err(file.error(
                "cors_origins",
                "must be like [\"https://app.example.com\"], or [\"*\"]",
            ));
        }
        if routes.len() > MOST_ROUTES || claim_headers.len() > MOST_HEADERS {
            return Err(file.error(
                "routes",
                format!("there may be {MOST_ROUTES} routes and {MOST_HEADERS} claim_headers"),
            ));
        }
        let sign_in = sign_in.map(SignIn::new).transpose();
        let sign_in =
            sign_in.map_err(|(key, problem)| file.error(&format!("sign_in.{key}"), problem))?;
        let no_url = || {
            let problem = "must be like \"https://mcp.example.com/mcp\", with no query";
            file.error("resource_url", problem)
        };
        let resource = resource_url.map(|url| Resource::new(&url).ok_or_else(no_url));
        let resource = resource.transpose()?;
        let public_urls = match public_url {
            Some(urls) => PublicUrls::new(&urls.0).map_err(|why| file.error("public_url", why))?,
            None => PublicUrls::implied_by(sign_in.as_ref(), resource.as_ref()),
        };
        let serial = SERIALS.fetch_add(1, Relaxed);
        let mut rules = Self {
            serial,
            token_cookie,
            token_query,
            strip_token,
            sign_in: sign_in.map(Into::into),
            resource,
            public_urls,
            trusted_origins,
            cors_origins,
            ..Self::default()
        };
        for (header, claim) in claim_headers {
            if SETTINGS.contains(&header.as_str()) {
                let problem =
                    "is a setting, and would be taken for a header; move it above [claim_headers]";
                return Err(file.error(&format!("claim_headers.{header}"), problem));
            }
            let name = header.parse::<HeaderName>().ok().filter(|name| {
                !TRANSPORT.contains(&name.as_str())
                    && !rules.own_headers().any(|own| identity::is_alike(own, name))
            });
            let problem =
                "must be a header's name that has no other use; write `\"x-auth-role\" = \"role\"`";
            let name =
                name.ok_or_else(|| file.error(&format!("claim_headers.{header}"), problem))?;
            let place = rules.claim_place(claim);
            rules.claim_headers.push((name, place));
        }
        for (at, route) in routes.into_iter().enumerate() {
            rules
                .add(route)
                .map_err(|(key, problem)| file.error(&format!("routes[{at}].{key}"), problem))?;
        }
        for path in public {
            let route = WrittenRoute {
                path: path.clone(),
                access: Access::Public,
                ..WrittenRoute::default()
            };
            rules
                .add(route)
                .map_err(|(_, problem)| Error(format!("--public-path {path:?} {problem}")))?;
        }
        // Of those alike, one for HEAD itself comes before one that has it through GET.
        rules.routes.sort_by_key(|route| {
            let has_head = route.methods.iter().any(|method| method == "HEAD");
            std::cmp::Reverse((
                route.pattern.rank(),
                route.exact,
                !route.methods.is_empty(),
                has_head,
            ))
        });
        rules.index = Default::default();
        for (place, route) in rules.routes.iter().enumerate() {
            rules.index.add(&route.pattern, place);
        }
        Ok(rules)
    }

    /// Every header that carries identity, and so may come only from us.
    pub(crate) fn own_headers(&self) -> impl Iterator<Item = &HeaderName> {
        identity::HEADERS
            .iter()
            .chain(self.claim_headers.iter().map(|(name, _)| name))
    }

    fn claim_place(&mut self, name: String) -> usize {
        self.claims
            .iter()
            .position(|known| *known == name)
            .unwrap_or_else(|| {
                self.claims.push(name);
                self.claims.len() - 1
            })
    }

    fn add(&mut self, written: WrittenRoute) -> Result<(), (&'static str, String)> {
        let demand = written.demand()?;
        let pattern = Pattern::parse(&written.path).map_err(|problem| ("path", problem))?;
        let methods = written
            .methods
            .iter()
            .flat_map(|all| &all.0)
            .map(|written| method::parse(written));
        let methods = methods
            .collect::<Result<Vec<_>, _>>()
            .map_err(|problem| ("methods", problem))?;
        let scopes = written.scopes.map(|all| all.0).unwrap_or_default();
        scopes
            .iter()
            .try_for_each(|scope| ids::check_scope(scope))
            .map_err(|problem| ("scopes", problem))?;
        let mut path_claims = Vec::new();
        let drops_path_claims = written.path_claims.as_ref().is_some_and(BTreeMap::is_empty);
        for (name, claim) in written.path_claims.unwrap_or_default() {
            let missing = || {
                (
                    "path_claims",
                    format!("names `{name}`, but the path has no `{{{name}}}` or `:{name}`"),
                )
            };
            path_claims.push((
                pattern.place(&name).ok_or_else(missing)?,
                self.claim_place(claim),
            ));
        }
        let is_about_streams = written.close_at_expiry.is_some() || written.cut_responses;
        if written.access == Access::Public && is_about_streams {
            return Err((
                "access",
                "is \"public\", so there is no token to close a stream with".into(),
            ));
        }
        let overlaps = |other: &Route| match methods.is_empty() {
            true => other.methods.is_empty(),
            false => other.methods.iter().any(|method| methods.contains(method)),
        };
        let is_twin =
            |other: &Route| other.exact == written.exact && other.pattern.refines(&pattern);
        let general = self.index.refined_by(&pattern);
        let mut general = general.iter().map(|place| &self.routes[*place]);
        if general.any(|other| is_twin(other) && overlaps(other)) {
            return Err((
                "path",
                "has a route for the same method already; keep one".into(),
            ));
        }
        let claims = written
            .claims
            .into_iter()
            .map(|(name, values)| (self.claim_place(name), values.0))
            .collect();
        let close_at_expiry = written.close_at_expiry != Some(false);
        let exact = written.exact;
        let access = written.access;
        let max_staleness = written
            .max_staleness
            .as_deref()
            .map(options::at_least_a_second)
            .transpose();
        let max_staleness = max_staleness.map_err(|problem| ("max_staleness", problem))?;
        let path = written.path.trim_end_matches('/').into();
        let route = Route {
            path,
            pattern,
            exact,
            methods,
            access,
            scopes,
            claims,
            path_claims,
            drops_path_claims,
            demand,
            close_at_expiry,
            cut_responses: written.cut_responses,
            max_staleness,
        };
        let keeps_some_out = route.is_choosy() || !route.demand.is_none();
        if access != Access::Protected && keeps_some_out {
            let problem = "must be \"protected\" for `scopes`, `claims`, `path_claims`, `acr` or `max_auth_age` to keep anyone out";
            return Err(("access", problem.into()));
        }
        self.has_demands |= keeps_some_out || route.max_staleness.is_some();
        self.index.add(&route.pattern, self.routes.len());
        self.routes.push(route);
        Ok(())
    }
}
