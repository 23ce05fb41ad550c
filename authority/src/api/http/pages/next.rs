//! Where a user goes once signed in. It is one of three pages of ours, whatever a link says.

use super::{ACCOUNT, Visit, site::Forms};
use countersign_openid::{Parameters, paths};

pub struct Next {
    path: &'static str,
    query: Parameters,
}

impl Next {
    pub fn new(path: &'static str, query: Parameters) -> Self {
        Self { path, query }
    }

    pub fn account() -> Self {
        Self::new(ACCOUNT, Parameters::default())
    }

    pub fn of(visit: &Visit) -> Self {
        Self::parse(visit.field("next"))
    }

    pub fn parse(text: &str) -> Self {
        let (path, query) = text.split_once('?').unwrap_or((text, ""));
        match path {
            paths::AUTHORIZE => Self::new(paths::AUTHORIZE, Parameters::parse(query)),
            paths::DEVICE => Self::new(paths::DEVICE, Parameters::parse(query)),
            _ => Self::account(),
        }
    }

    pub fn path(&self) -> String {
        match self.query.encode() {
            query if query.is_empty() => self.path.into(),
            query => format!("{}?{query}", self.path),
        }
    }

    /// The path of another page, which will lead on here.
    pub fn through(&self, page: &str) -> String {
        if self.path == ACCOUNT {
            return page.into();
        }
        let query = Parameters::default().with("next", &self.path());
        format!("{page}?{}", query.encode())
    }

    /// The application's request, if that is what the user is signing in for.
    pub fn request(&self) -> Option<&Parameters> {
        (self.path == paths::AUTHORIZE).then_some(&self.query)
    }

    pub fn wants_a_recent_sign_in(&self) -> bool {
        let prompts = self.query.all("prompt").flat_map(str::split_whitespace);
        self.query.all("max_age").next().is_some() || Vec::from_iter(prompts).contains(&"login")
    }

    pub fn forms(&self) -> Forms {
        match self.request() {
            Some(_) => Forms::LeadAway,
            None => Forms::StayHere,
        }
    }
}
