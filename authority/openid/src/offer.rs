//! What an application asks for, and what of that a user can give.

use crate::{Application, Denial, Parameters, Provider};
use countersign_accounts::SignedIn;
use countersign_core::Result;
use countersign_shared::{claims::Object, ids};
use serde::{Deserialize, Serialize};

/// OpenID's own, which any application may ask for.
pub(crate) const STANDARD_SCOPES: [&str; 4] = ["openid", "profile", "email", "offline_access"];

/// Of those that a request names, the most that are remembered.
const MOST_WITHHELD: usize = 16;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Wish {
    pub scopes: Vec<String>,
    /// Scopes that the application lacks.
    pub withheld: Vec<String>,
    pub audience: Vec<String>,
}

/// What an application would get.
pub struct Offer {
    pub scopes: Vec<String>,
    pub audience: Vec<String>,
    /// Empty for a user who is in none.
    pub organization: String,
    pub(crate) claims: Object,
    pub(crate) withheld: Vec<String>,
}

fn is_standard(scope: &str) -> bool {
    STANDARD_SCOPES.contains(&scope)
}

/// URL libraries add a slash and lower the host's case, and MCP clients send the URL as their user
/// typed it, query and all.
fn is_same_resource(registered: &str, given: &str) -> bool {
    let normal = |text| {
        let url = url::Url::parse(text).ok().filter(url::Url::has_host)?;
        Some(url.as_str().trim_end_matches('/').to_owned())
    };
    let given = given.split('?').next().unwrap_or_default();
    registered == given || normal(registered).is_some_and(|url| Some(url) == normal(given))
}

/// Those of `known` that a request names (RFC 8707). `None` if it names none.
pub(crate) fn resources(
    parameters: &Parameters,
    known: &[String],
) -> std::result::Result<Option<Vec<String>>, Denial> {
    let mut named = Vec::new();
    for given in parameters.all("resource").chain(parameters.all("audience")) {
        let exact = known.iter().find(|name| *name == given);
        let found = exact.or_else(|| known.iter().find(|name| is_same_resource(name, given)));
        let Some(name) = found else {
            let given: String = given.chars().take(256).collect();
            let problem =
                format!("the resource {given:?} is not among the application's audiences");
            return Err(Denial::new("invalid_target", problem));
        };
        if !named.contains(name) {
            named.push(name.clone());
        }
    }
    Ok(Some(named).filter(|named| !named.is_empty()))
}

impl Application {
    /// Many MCP clients name none of a server's scopes, and would get a token that it refuses.
    pub(crate) fn asks_by_default(&self, asked: &[String]) -> bool {
        let mut own = self
            .registration
            .scopes
            .iter()
            .filter(|scope| !is_standard(scope));
        self.outside.is_some()
            && own.clone().next().is_some()
            && !own.any(|scope| asked.contains(scope))
    }
}

impl Provider {
    /// Scopes that the application lacks are left out, as OpenID asks.
    pub(crate) fn read_wish(
        &self,
        application: &Application,
        parameters: &Parameters,
    ) -> std::result::Result<Wish, Denial> {
        let registered = &application.registration;
        let is_known = |scope: &String| is_standard(scope) || registered.scopes.contains(scope);
        let asked = parameters.words("scope")?.into_iter();
        let (mut scopes, mut withheld): (Vec<_>, Vec<_>) = asked.partition(is_known);
        if application.asks_by_default(&scopes) {
            scopes.extend(registered.scopes.iter().cloned());
        }
        withheld.retain(|scope| ids::check_scope(scope).is_ok());
        withheld.truncate(MOST_WITHHELD);
        let audience = resources(parameters, &registered.audiences)?;
        let audience = audience.unwrap_or_else(|| registered.audiences.clone());
        let profile = self.core.config.profile(&self.accounts.settings.profile)?;
        let mut purposes = profile.purposes("", "");
        if audience.len() > 1 && purposes.any(|purpose| purpose.algorithm.is_secret()) {
            let problem = "resource must name just one service, as tokens use JWE or HS256";
            return Err(Denial::new("invalid_target", problem));
        }
        Ok(Wish {
            scopes,
            withheld,
            audience,
        })
    }

    /// Those of `scopes` that the application has now, and the role in `claims` too.
    pub(crate) fn allowed_scopes(
        &self,
        application: &Application,
        scopes: &[String],
        claims: &Object,
    ) -> Vec<String> {
        let mut allowed = application.registration.scopes.clone();
        let by_role = &self.accounts.settings.role_scopes;
        by_role.limit(&mut allowed, claims);
        let is_allowed = |scope: &&String| is_standard(scope) || allowed.contains(scope);
        scopes.iter().filter(is_allowed).cloned().collect()
    }

    pub(crate) fn offer(
        &self,
        application: &Application,
        wish: &Wish,
        me: &SignedIn,
        organization: &str,
    ) -> Result<Offer> {
        let mut claims = self.accounts.claims(&me.user, organization)?;
        let scopes = self.allowed_scopes(application, &wish.scopes, &claims);
        if application.registration.is_third_party && !scopes.iter().any(|scope| scope == "email") {
            claims.remove("email");
        }
        let mut withheld = wish.withheld.clone();
        withheld.extend(
            wish.scopes
                .iter()
                .filter(|it| !scopes.contains(it))
                .cloned(),
        );
        Ok(Offer {
            withheld,
            scopes,
            audience: wish.audience.clone(),
            organization: organization.into(),
            claims,
        })
    }
}
