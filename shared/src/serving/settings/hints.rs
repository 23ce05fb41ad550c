//! What the author of a bad file probably meant.

/// Characters that come with text pasted from a page or a word processor.
const PASTED: [(&str, &str); 5] = [
    ("\u{a0}\u{202f}", "a no-break space"),
    ("\u{2002}\u{2003}\u{2009}\u{3000}", "a typographic space"),
    (
        "\u{200b}\u{200c}\u{200d}\u{200e}\u{200f}\u{2060}\u{feff}\u{ad}",
        "an invisible character",
    ),
    ("‘’“”„", "a curly quote"),
    ("–—−", "a long dash"),
];

/// Names such a character in a line that is not valid TOML.
pub fn pasted_character(line: &str) -> Option<String> {
    line.chars().find_map(|c| {
        let (_, name) = PASTED.iter().find(|(all, _)| all.contains(c))?;
        Some(format!(
            "it has {name} (U+{:04X}); type that part again",
            u32::from(c)
        ))
    })
}

/// The one of `known` that `key` is a slip for.
pub fn nearest<'a>(key: &str, known: impl Iterator<Item = &'a str>) -> Option<&'a str> {
    let key = key.to_lowercase().replace('-', "_");
    let distances = known.map(|name| (strsim::damerau_levenshtein(&key, name), name));
    distances
        .min()
        .filter(|(distance, name)| *distance <= 2 && *distance * 3 <= name.len())
        .map(|(_, name)| name)
}
