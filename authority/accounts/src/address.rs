//! The spellings of an email address.

use countersign_core::Result;
use countersign_shared::reason::Reason;
use unicode_normalization::UnicodeNormalization;

/// The one spelling under which a new account is kept: [`tidy`], with its domain in Unicode.
pub fn normal(text: &str) -> Result<String> {
    let typed = tidy(text)?;
    let in_unicode = typed.rsplit_once('@').and_then(|(name, domain)| {
        let (domain, outcome) = idna::domain_to_unicode(domain);
        outcome
            .ok()
            .and_then(|()| tidy(&format!("{name}@{domain}")).ok())
    });
    // Tidying must not have made it another domain.
    Ok(in_unicode
        .filter(|other| in_ascii(other) == in_ascii(&typed))
        .unwrap_or(typed))
}

/// With its domain in punycode, as browsers send it.
pub fn in_ascii(address: &str) -> String {
    let convert = |(name, domain)| Some(format!("{name}@{}", idna::domain_to_ascii(domain).ok()?));
    address
        .rsplit_once('@')
        .and_then(convert)
        .unwrap_or_else(|| address.into())
}

/// Those under which its account may be kept. The typed one is first, since a store may have an
/// account under each.
pub fn spellings(text: &str) -> Result<Vec<String>> {
    let mut all = vec![tidy(text)?];
    for other in [normal(text)?, in_ascii(&all[0])] {
        if !all.contains(&other) {
            all.push(other);
        }
    }
    Ok(all)
}

/// Trimmed, in NFKC and in lower case.
fn tidy(text: &str) -> Result<String> {
    let normal = |text: &str| {
        text.nfkc()
            .collect::<String>()
            .trim()
            .to_lowercase()
            .nfkc()
            .collect::<String>()
    };
    let email = Some(text).filter(|text| text.len() <= 1024).map(normal);
    // What cannot be seen would let two addresses look like one.
    let is_hidden = |c: char| {
        c.is_control()
            || c.is_whitespace()
            || matches!(c, '\u{ad}' | '\u{200b}'..='\u{200f}' | '\u{202a}'..='\u{202e}' | '\u{2060}'..='\u{2069}' | '\u{feff}')
    };
    let email = email.filter(|email| {
        email.len() <= 254 && !email.contains(is_hidden) && email.parse::<lettre::Address>().is_ok()
    });
    email.ok_or_else(|| {
        Reason::InvalidArgument
            .because("email is not an address like name@example.com, of at most 254 bytes")
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::{prelude::*, test_runner::RngSeed};

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

        #[test]
        fn an_address_has_one_spelling(text in "[a-zéčñ]{1,8}(\\+[a-z])?@[a-zü]{1,8}\\.com", around in "[ \t\u{a0}]{0,2}") {
            let shouted: String = text.to_uppercase().nfd().collect();
            prop_assert_eq!(&normal(&format!("{around}{shouted}{around}")).unwrap(), &text);
            prop_assert_eq!(normal(&in_ascii(&text)).unwrap(), text);
        }
    }
}
