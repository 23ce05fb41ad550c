//! Finds the few routes that could concern a path, so that their number does not matter.

use super::path::Reading;
use super::pattern::{self, Pattern};
use std::{borrow::Cow, collections::HashMap};

/// A tree with a level for each segment. It holds the routes' places in their list.
#[derive(Debug, Default)]
pub struct Index {
    /// Those whose pattern ends here.
    routes: Vec<usize>,
    /// By the next segment, in lower case.
    names: HashMap<Vec<u8>, Index, ahash::RandomState>,
    parameter: Option<Box<Index>>,
}

fn lower_case(name: &[u8]) -> Cow<'_, [u8]> {
    if name.iter().any(u8::is_ascii_uppercase) {
        name.to_ascii_lowercase().into()
    } else {
        name.into()
    }
}

impl Index {
    pub fn add(&mut self, pattern: &Pattern, place: usize) {
        let end = pattern.names().fold(self, |node, name| match name {
            Some(name) => node.names.entry(lower_case(name).into()).or_default(),
            None => node.parameter.get_or_insert_default(),
        });
        end.routes.push(place);
    }

    /// In order, every route that [might take](Pattern::might_take) the path, and perhaps others.
    pub fn candidates(&self, reading: &Reading) -> Vec<usize> {
        let given = pattern::segments(&reading.loose).map(Some);
        self.find(given, reading.agreed)
    }

    /// In order, every route that the pattern [refines](Pattern::refines).
    pub fn refined_by(&self, pattern: &Pattern) -> Vec<usize> {
        self.find(pattern.names(), usize::MAX)
    }

    fn find<'a>(
        &self,
        names: impl Iterator<Item = Option<&'a [u8]>> + Clone,
        agreed: usize,
    ) -> Vec<usize> {
        let mut found = Vec::new();
        self.walk(names, agreed, &mut found);
        found.sort_unstable();
        found
    }

    /// `agreed` counts the segments that are left before servers disagree.
    fn walk<'a>(
        &self,
        mut names: impl Iterator<Item = Option<&'a [u8]>> + Clone,
        agreed: usize,
        found: &mut Vec<usize>,
    ) {
        found.extend(&self.routes);
        let next = names.next();
        let below = agreed.saturating_sub(1);
        match &self.parameter {
            // It could stand for any number of segments.
            Some(node) if agreed == 0 => node.gather(found),
            Some(node) if next.is_some() => node.walk(names.clone(), below, found),
            _ => {}
        }
        if let Some(name) = next.flatten()
            && let Some(node) = self.names.get(&*lower_case(name))
        {
            node.walk(names, below, found);
        }
    }

    fn gather(&self, found: &mut Vec<usize>) {
        found.extend(&self.routes);
        for node in self.names.values().chain(self.parameter.as_deref()) {
            node.gather(found);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::rules::path;
    use proptest::{collection::vec, prelude::*, test_runner::RngSeed};

    const PATTERN: &str = "(/(a|b|B)){0,2}(/\\{x\\})?(/(a|b))?(/:y)?(/a)?/";
    const PATH: &str = "(/(a|A|b|c|;v|a;v|a%2Fb|%61|)){1,6}";

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

        #[test]
        fn it_misses_no_route_that_a_scan_finds(written in vec(PATTERN, 1..30), paths in vec(PATH, 20)) {
            let patterns: Vec<_> = written.iter().map(|text| Pattern::parse(text).unwrap()).collect();
            let mut index = Index::default();
            patterns.iter().enumerate().for_each(|(place, pattern)| index.add(pattern, place));
            let scan = |test: &dyn Fn(&Pattern) -> bool| Vec::from_iter((0..patterns.len()).filter(|at| test(&patterns[*at])));

            for path in &paths {
                let reading = path::read(path.as_bytes()).unwrap();
                let mut found = index.candidates(&reading);
                found.retain(|at| patterns[*at].might_take(&reading, false));
                prop_assert_eq!(found, scan(&|pattern| pattern.might_take(&reading, false)), "{}", path);
            }
            for own in &patterns {
                prop_assert_eq!(index.refined_by(own), scan(&|other| own.refines(other)));
            }
        }
    }
}
