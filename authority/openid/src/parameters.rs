//! A query or a form.

use countersign_core::Result;
use countersign_shared::reason::{Reason, Refusal};

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Parameters(Vec<(String, String)>);

pub(crate) fn invalid(name: &str, problem: impl std::fmt::Display) -> Refusal {
    Reason::InvalidArgument.because(format!("{name} {problem}"))
}

impl Parameters {
    /// A parameter with no value counts as absent.
    pub fn parse(encoded: impl AsRef<[u8]>) -> Self {
        let pairs = form_urlencoded::parse(encoded.as_ref()).into_owned();
        Self(pairs.filter(|(_, value)| !value.is_empty()).collect())
    }

    pub fn encode(&self) -> String {
        let mut encoder = form_urlencoded::Serializer::new(String::new());
        encoder.extend_pairs(&self.0).finish()
    }

    pub fn pairs(&self) -> &[(String, String)] {
        &self.0
    }

    /// Replaces any of that name. An empty value only removes them.
    pub fn with(mut self, name: &str, value: &str) -> Self {
        self.0.retain(|(given, _)| given != name);
        if !value.is_empty() {
            self.0.push((name.into(), value.into()));
        }
        self
    }

    pub fn all<'a>(&'a self, name: &str) -> impl Iterator<Item = &'a str> {
        let named = self.0.iter().filter(move |(given, _)| given == name);
        named.map(|(_, value)| value.as_str())
    }

    pub fn optional(&self, name: &str) -> Result<Option<&str>> {
        let mut values = self.all(name);
        let first = values.next();
        match values.next() {
            Some(_) => Err(invalid(name, "is repeated")),
            None => Ok(first),
        }
    }

    pub fn text(&self, name: &str) -> Result<&str> {
        self.optional(name)?
            .ok_or_else(|| invalid(name, "is missing"))
    }

    /// One of up to `most` bytes.
    pub(crate) fn bounded(&self, name: &str, most: usize) -> Result<Option<&str>> {
        match self.optional(name)? {
            Some(long) if long.len() > most => Err(invalid(name, format!("is over {most} bytes"))),
            value => Ok(value),
        }
    }

    /// A list with spaces between its items. Repeats are dropped.
    pub(crate) fn words(&self, name: &str) -> Result<Vec<String>> {
        const MOST_WORDS: usize = 256;
        let mut words = Vec::new();
        for word in self.optional(name)?.unwrap_or_default().split_whitespace() {
            if words.len() == MOST_WORDS {
                return Err(invalid(name, format!("has over {MOST_WORDS} items")));
            }
            if !words.iter().any(|known| known == word) {
                words.push(word.to_owned());
            }
        }
        Ok(words)
    }

    /// Of the names and values, decoded.
    pub(crate) fn bytes(&self) -> usize {
        let sizes = self.0.iter().map(|(name, value)| name.len() + value.len());
        sizes.sum()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::{prelude::*, test_runner::RngSeed};

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

        #[test]
        fn a_request_is_the_same_after_its_way_through_the_pages(query in "[a-c=&%+2é ]{0,40}") {
            let parameters = Parameters::parse(&query);
            prop_assert_eq!(Parameters::parse(parameters.encode()), parameters);
        }

        #[test]
        fn no_value_adds_a_parameter(value in ".{1,40}") {
            let encoded = Parameters::default().with("state", &value).encode();
            let read = Parameters::parse(encoded);
            prop_assert_eq!(read.pairs(), [("state".to_owned(), value)]);
        }
    }
}
