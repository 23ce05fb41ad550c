//! Rules that work, but probably not as their author thinks.

use super::{Access, Route, Rules};

impl Rules {
    pub fn warnings(&self) -> Vec<String> {
        let mut warnings = Vec::new();
        for (place, specific) in self.routes.iter().enumerate() {
            if let Some(segment) = specific.pattern.doubtful_segment() {
                warnings.push(format!(
                    "{specific} matches {segment} only as it is; a parameter is written {{id}} or :id"
                ));
            }
            // Of two routes that both take a request, the earlier decides.
            let refined = self.index.refined_by(&specific.pattern);
            let later = refined.into_iter().filter(|other| *other > place);
            let later = later.map(|other| &self.routes[other]);
            for general in later.filter(|general| takes_from(specific, general)) {
                for key in lost_keys(specific, general) {
                    warnings.push(format!(
                        "{specific} does not inherit the {key} of {general}; give it its own"
                    ));
                }
            }
        }
        warnings
    }
}

/// `specific` refines `general`.
fn takes_from(specific: &Route, general: &Route) -> bool {
    let shares_a_path = !general.exact || specific.pattern.rank().0 == general.pattern.rank().0;
    let shares_a_method = specific.methods.is_empty()
        || specific
            .methods
            .iter()
            .any(|method| general.has_method(method));
    shares_a_path && shares_a_method
}

fn lost_keys(specific: &Route, general: &Route) -> Vec<&'static str> {
    let mut keys = Vec::new();
    if general.max_staleness.is_some() && specific.max_staleness.is_none() {
        keys.push("max_staleness");
    }
    if general.cut_responses && !specific.cut_responses && specific.access != Access::Public {
        keys.push("cut_responses");
    }
    if specific.access == Access::Protected {
        if !general.demand.acr.is_empty() && specific.demand.acr.is_empty() {
            keys.push("acr");
        }
        if general.demand.max_age.is_some() && specific.demand.max_age.is_none() {
            keys.push("max_auth_age");
        }
    }
    // A route that is public, or has demands of its own, shows that its author has thought of them.
    if specific.access != Access::Protected || specific.is_choosy() {
        return keys;
    }
    if !general.scopes.is_empty() {
        keys.push("scopes");
    }
    if !general.claims.is_empty() {
        keys.push("claims");
    }
    if !specific.drops_path_claims
        && general
            .path_claims
            .iter()
            .any(|(segment, _)| !specific.inherits(*segment))
    {
        keys.push("path_claims");
    }
    keys
}
