//! Rules that work, but probably not as their author thinks.

use super::{Route, Rules};

impl Rules {
    /// One for each route that takes requests away from a route with a `max_staleness`, and has none.
    pub fn warnings(&self) -> Vec<String> {
        let mut warnings = Vec::new();
        for (place, strict) in self.routes.iter().enumerate().filter(|(_, route)| route.max_staleness.is_some()) {
            // Of two routes that both take a request, the earlier decides.
            for lax in &self.routes[..place] {
                if lax.max_staleness.is_none() && takes_from(lax, strict) {
                    warnings
                        .push(format!("{lax} does not inherit the max_staleness of {strict}; give it one of its own"));
                }
            }
        }
        warnings
    }
}

fn takes_from(specific: &Route, general: &Route) -> bool {
    let shares_a_path = !general.exact || specific.pattern.rank().0 == general.pattern.rank().0;
    let shares_a_method =
        specific.methods.is_empty() || specific.methods.iter().any(|method| general.has_method(method));
    specific.pattern.refines(&general.pattern) && shares_a_path && shares_a_method
}
