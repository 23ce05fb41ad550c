//! `[accounts.outside_applications]`: applications that no admin has registered.

use countersign_core::config::require;
use countersign_shared::ids;
use serde::Deserialize;
use std::path::PathBuf;

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct OutsideApplications {
    pub metadata_documents: bool,
    pub dynamic_registration: bool,
    pub audiences: Vec<String>,
    pub scopes: Vec<String>,
    /// If there are any, documents may be on no other.
    pub document_hosts: Vec<String>,
    /// Hosts whose documents are fetched even from an address that is not public.
    pub private_document_hosts: Vec<String>,
    pub ca_file: Option<PathBuf>,
}

impl OutsideApplications {
    pub fn are_on(&self) -> bool {
        self.metadata_documents || self.dynamic_registration
    }

    pub(crate) fn check(&self) -> Result<(), (&'static str, String)> {
        let is_audience = |name: &String| ids::check_id(name).is_ok() && name != "*";
        require(
            self.audiences.len() <= 32
                && self.audiences.iter().all(is_audience)
                && !(self.are_on() && self.audiences.is_empty()),
            "outside_applications.audiences",
            "must name the 1 to 32 services that they may ask for",
        )?;
        require(
            self.scopes.len() <= 124 && self.scopes.iter().all(|it| ids::check_scope(it).is_ok()),
            "outside_applications.scopes",
            "must be up to 124 scopes, each with no space, quote or backslash",
        )?;
        let is_host = |host: &String| {
            let is_plain =
                |c: char| c.is_ascii_lowercase() || c.is_ascii_digit() || ".-".contains(c);
            self.metadata_documents && !host.is_empty() && host.chars().all(is_plain)
        };
        for (key, hosts) in [
            ("outside_applications.document_hosts", &self.document_hosts),
            (
                "outside_applications.private_document_hosts",
                &self.private_document_hosts,
            ),
        ] {
            require(
                hosts.iter().all(is_host),
                key,
                "needs `metadata_documents = true`, and names like \"tools.example.com\"",
            )?;
        }
        require(
            self.ca_file.is_none() || self.metadata_documents,
            "outside_applications.ca_file",
            "needs `metadata_documents = true`",
        )
    }
}
