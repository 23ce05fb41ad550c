//! What a browser takes back to an application.

use crate::{Denial, Parameters};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum ResponseMode {
    Query,
    Fragment,
    FormPost,
}

/// Where and how to answer. The URI is one that the application has registered.
#[derive(Clone, Debug)]
pub struct Response {
    pub uri: String,
    pub mode: ResponseMode,
    pub parameters: Parameters,
}

impl Response {
    pub(crate) fn with(&self, name: &str, value: &str) -> Self {
        Self {
            parameters: self.parameters.clone().with(name, value),
            ..self.clone()
        }
    }

    pub(crate) fn refusing(&self, denial: &Denial) -> Self {
        self.with("error", denial.code.unwrap_or("invalid_request"))
            .with(
                "error_description",
                &error_description(&denial.refusal.detail),
            )
    }

    /// For the modes that redirect.
    pub fn location(&self) -> String {
        let encoded = self.parameters.encode();
        let joint = match self.mode {
            _ if encoded.is_empty() => "",
            ResponseMode::Fragment => "#",
            _ if self.uri.contains('?') => "&",
            _ => "?",
        };
        format!("{}{joint}{encoded}", self.uri)
    }
}

/// The standard allows only printable ASCII, with no quote or backslash.
pub fn error_description(text: &str) -> String {
    text.replace(['"', '\\'], "'")
        .replace(|c| !(' '..='~').contains(&c), "?")
}
