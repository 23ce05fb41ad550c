//! GitHub, which speaks plain OAuth and has no ID token.

use super::{Person, Trip, Upstream, email_in};
use anyhow::Context;
use countersign_core::Result;
use serde_json::Value;

impl Upstream {
    /// Returns the endpoint.
    pub(super) fn github_request(&self, query: &mut Vec<(&str, &str)>) -> String {
        query.extend([("scope", "user:email"), ("prompt", "select_account")]);
        format!("{}/login/oauth/authorize", self.settings.issuer())
    }

    fn github_api(&self) -> String {
        let site = self.settings.issuer();
        // An Enterprise Server has its API on its own host.
        if site == "https://github.com" || site.ends_with(".ghe.com") {
            return site.replacen("://", "://api.", 1);
        }
        format!("{site}/api/v3")
    }

    pub(super) async fn github_person(&self, trip: &Trip, code: &str) -> Result<Person> {
        let person = self
            .ask_github(trip, code)
            .await
            .map_err(|error| self.failed(&error))?;
        self.require_domain(person.domain())?;
        Ok(person)
    }

    async fn ask_github(&self, trip: &Trip, code: &str) -> anyhow::Result<Person> {
        let (site, api) = (self.settings.issuer(), self.github_api());
        let tokens = self
            .redeem(
                &format!("{site}/login/oauth/access_token"),
                trip,
                code,
                false,
            )
            .await?;
        let user = self.read_as_user(&format!("{api}/user"), &tokens).await?;
        // Its login name can be changed, and then taken by someone else.
        let id = user["id"].as_u64().context("its user has no id")?;
        let listed = self
            .read_as_user(&format!("{api}/user/emails?per_page=100"), &tokens)
            .await;
        let listed = listed
            .context("cannot read the user's addresses; a GitHub App needs that permission")?;
        let email = self.best_address(&listed);
        Ok(Person {
            key: self.key_of(site, &id.to_string()),
            is_verified: email.is_some(),
            email,
            name: user["name"].as_str().unwrap_or_default().into(),
            auth_time: None,
        })
    }

    /// Of the verified ones, one in an allowed domain, and else the primary one.
    fn best_address(&self, listed: &Value) -> Option<String> {
        let verified = listed
            .as_array()?
            .iter()
            .filter(|one| one["verified"] == true);
        let ranked = verified.filter_map(|one| {
            let email = email_in(&one["email"])?;
            let domain = email.split_once('@')?.1;
            let is_allowed = self.allows_domain(Some(domain));
            let takes_mail = !domain.starts_with("users.noreply.");
            Some(((is_allowed, takes_mail, one["primary"] == true), email))
        });
        Some(ranked.max()?.1)
    }
}
