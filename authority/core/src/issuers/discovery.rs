//! Finds an issuer's keys from its metadata: OpenID's, or else that of RFC 8414.

use crate::fetch::Fetcher;
use crate::{config::Issuer, secrets::foreign};
use anyhow::{Context, ensure};

pub async fn jwks_url(fetcher: &Fetcher, issuer: &Issuer, iss: &str) -> anyhow::Result<String> {
    let base = iss.trim_end_matches('/');
    let openid = format!("{base}/.well-known/openid-configuration");
    let (origin, path) = base.split_at(
        base.match_indices('/')
            .nth(2)
            .map_or(base.len(), |(at, _)| at),
    );
    let metadata = match fetcher.json(&openid).await {
        Ok(metadata) => metadata,
        Err(failure) => {
            let oauth = fetcher
                .json(&format!(
                    "{origin}/.well-known/oauth-authorization-server{path}"
                ))
                .await;
            oauth.map_err(|_| failure.context(openid))?
        }
    };
    let named = metadata["issuer"].as_str().unwrap_or_default();
    let is_ours = issuer
        .iss
        .iter()
        .any(|iss| foreign::is_same_issuer(named, iss));
    ensure!(
        is_ours,
        "its metadata is that of another issuer, {named:.256}; set `iss` to what its tokens have"
    );
    if !named.contains("{tenantid}") && !issuer.iss.iter().any(|iss| iss == named) {
        tracing::warn!(
            realm = issuer.realm,
            ?named,
            "its metadata spells `iss` otherwise; a token's must match exactly"
        );
    }
    let url = metadata["jwks_uri"]
        .as_str()
        .context("its metadata has no `jwks_uri`")?;
    // Otherwise metadata from afar could point at this machine's own ports.
    let keeps_tls = url.starts_with("https://") || !iss.starts_with("https://");
    ensure!(
        keeps_tls && issuer.may_fetch(url),
        "the `jwks_uri` of its metadata is not https; set `jwks_url` instead"
    );
    Ok(url.into())
}
