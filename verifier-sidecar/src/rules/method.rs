//! The methods that a route names.

use http::Method;

const USUAL: [&str; 9] = [
    "GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS", "TRACE", "CONNECT",
];
/// Words that other tools read as one method or several. No client sends them.
const WORDS: [&str; 12] = [
    "ALL",
    "ANY",
    "READ",
    "WRITE",
    "CREATE",
    "DEL",
    "WS",
    "WSS",
    "WEBSOCKET",
    "SSE",
    "GRPC",
    "MATCH",
];

/// In upper case. A route for a misspelt method would leave the real one unguarded.
pub fn parse(written: &str) -> Result<String, String> {
    let method = written.to_ascii_uppercase();
    if method.contains(['*', '|']) || WORDS.contains(&&*method) || method.parse::<Method>().is_err()
    {
        return Err("must be a list like [\"GET\", \"POST\"]; leave it out for all".into());
    }
    let is_near = |usual: &&str| strsim::damerau_levenshtein(usual, &method) == 1;
    // IIS has TRACK.
    match USUAL
        .into_iter()
        .find(is_near)
        .filter(|_| method != "TRACK")
    {
        Some(usual) => Err(format!(
            "has {method}, which would never match; did you mean {usual}?"
        )),
        None => Ok(method),
    }
}
