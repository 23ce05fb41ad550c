//! Flags that also come from the environment and a TOML file. A flag beats the environment, which
//! beats the file.

mod hints;

use crate::text;
use clap::{Arg, ArgAction, Command};
use serde::{Deserialize, Deserializer, de::DeserializeOwned, de::Error as _};
use std::collections::HashMap;
use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::time::Duration;
use toml::{Table, Value};

/// A mistake in the file or the environment. The message names the place, the key and the fix.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Error(pub String);

/// The keys of a configuration file that are not flags.
#[derive(Clone, Debug, Default)]
pub struct File {
    path: PathBuf,
    rest: Table,
    flags: Vec<String>,
}

impl File {
    pub fn read(path: &Path) -> Result<Self, Error> {
        let unreadable = match text::read(path) {
            Ok(text) => return Self::parse(path, &text),
            Err(error) => Error(error.to_string()),
        };
        // If it makes no difference what the bytes that are not UTF-8 stand for, they are all in
        // comments.
        let reading = |stand_in| Self::parse(path, &text::read_patched(path, stand_in)?).ok();
        let both = reading('¿')
            .zip(reading('¡'))
            .filter(|(one, other)| one.rest == other.rest);
        both.map(|(file, _)| file).ok_or(unreadable)
    }

    pub fn parse(path: &Path, text: &str) -> Result<Self, Error> {
        let rest = text.parse().map_err(|error: toml::de::Error| {
            // The library's own message quotes the line, which may hold a password.
            let before = error
                .span()
                .and_then(|span| text.get(..span.start))
                .unwrap_or_default();
            let line = 1 + before.matches('\n').count();
            let pasted = text.lines().nth(line - 1).and_then(hints::pasted_character);
            let problem = pasted.map_or_else(
                || error.message().into(),
                |pasted| format!("{}; {pasted}", error.message()),
            );
            Error(format!(
                "{}: line {line} is not valid TOML: {problem}",
                path.display()
            ))
        })?;
        Ok(Self {
            path: path.into(),
            rest,
            flags: Vec::new(),
        })
    }

    pub fn deserialize<T: DeserializeOwned>(&self) -> Result<T, Error> {
        serde_path_to_error::deserialize(self.rest.clone()).map_err(|error| {
            let key = error.path().to_string();
            let mut problem = error.inner().message().to_owned();
            if problem.starts_with("unknown field") {
                problem = problem.replacen("unknown field", "unknown key", 1);
                if error.path().iter().count() <= 1 && !self.flags.is_empty() {
                    problem += &format!(", or a flag: `{}`", self.flags.join("`, `"));
                }
                let mut quoted = problem.split('`').skip(1).step_by(2);
                let unknown = quoted.next().unwrap_or_default();
                if let Some(meant) = hints::nearest(unknown, quoted) {
                    problem = format!("unknown key `{unknown}`; did you mean `{meant}`?");
                }
            }
            self.error(&key, problem)
        })
    }

    pub fn error(&self, key: &str, problem: impl std::fmt::Display) -> Error {
        Error(format!(
            "{}: `{}`: {problem}",
            self.path.display(),
            text::printable(key)
        ))
    }

    /// The keys of one of its tables.
    pub fn keys_of(&self, table: &str) -> impl Iterator<Item = &str> {
        self.rest
            .get(table)
            .and_then(Value::as_table)
            .into_iter()
            .flat_map(Table::keys)
            .map(String::as_str)
    }

    /// Removes the flag's key, in either spelling, and returns its values.
    fn take(&mut self, flag: &Arg, long: &str) -> Result<Option<Vec<String>>, Error> {
        let key = long.replace('-', "_");
        self.flags.push(key.clone());
        let items = match (self.rest.remove(&key), self.rest.remove(long)) {
            (None, None) => return Ok(None),
            (Some(_), Some(_)) => {
                return Err(self.error(&key, format!("is also set as `{long}`; keep one")));
            }
            (Some(Value::Array(items)), _) | (_, Some(Value::Array(items))) if is_list(flag) => {
                items
            }
            (Some(one), _) | (_, Some(one)) => vec![one],
        };
        if items.is_empty() {
            return Err(self.error(
                &key,
                "is an empty list; name at least one, or remove the key",
            ));
        }
        let values = items.into_iter().map(|item| match item {
            Value::String(text) => Ok(text),
            Value::Integer(_) | Value::Boolean(_) => Ok(item.to_string()),
            other => Err(format!(
                "takes a string, a whole number or a boolean, not this {}",
                other.type_str()
            )),
        });
        let checked = values.map(|value| value.and_then(|value| check(flag, value)));
        checked
            .collect::<Result<_, _>>()
            .map(Some)
            .map_err(|problem| self.error(&key, problem))
    }
}

/// Makes the environment and the file named by `--config` the defaults of `command`'s flags.
pub fn layer(
    mut command: Command,
    args: &[OsString],
    environment: &HashMap<String, String>,
) -> Result<(Command, File), Error> {
    let path =
        config_flag(args).or_else(|| environment.get("COUNTERSIGN_CONFIG").map(PathBuf::from));
    let path = path.filter(|path| !path.as_os_str().is_empty());
    let mut file = path
        .map(|path| File::read(&path))
        .transpose()?
        .unwrap_or_default();
    let flags: Vec<Arg> = command
        .get_arguments()
        .filter(|flag| flag.get_id() != "config")
        .cloned()
        .collect();
    for flag in flags {
        let Some(long) = flag.get_long() else {
            continue;
        };
        let variable = format!("COUNTERSIGN_{}", long.replace('-', "_").to_uppercase());
        let mut values = file.take(&flag, long)?;
        if let Some(text) = environment.get(&variable).filter(|text| !text.is_empty()) {
            let items = if is_list(&flag) {
                text.split(',').map(str::trim).collect()
            } else {
                vec![text.as_str()]
            };
            let checked: Result<_, _> = items
                .into_iter()
                .map(|item| check(&flag, item.into()))
                .collect();
            values = Some(checked.map_err(|problem| Error(format!("{variable}: {problem}")))?);
        }
        if let Some(values) = values {
            // Hidden, since `--help` would otherwise print a password that is part of a URL.
            let hidden = flag.get_action().takes_values();
            let set = |flag: Arg| {
                flag.default_values(values)
                    .required(false)
                    .hide_default_value(hidden)
            };
            command = command.mut_arg(flag.get_id().clone(), set);
        }
    }
    Ok((command, file))
}

/// This process's `COUNTERSIGN_*` variables.
pub fn environment() -> HashMap<String, String> {
    let text = |value: OsString| value.to_string_lossy().into_owned();
    let all = std::env::vars_os().map(|(name, value)| (text(name), text(value)));
    all.filter(|(name, _)| name.starts_with("COUNTERSIGN_"))
        .collect()
}

fn is_list(flag: &Arg) -> bool {
    matches!(flag.get_action(), ArgAction::Append)
}

fn config_flag(args: &[OsString]) -> Option<PathBuf> {
    args.iter()
        .enumerate()
        .find_map(|(at, arg)| match arg.to_str()? {
            "--config" => args.get(at + 1).map(PathBuf::from),
            other => other.strip_prefix("--config=").map(PathBuf::from),
        })
}

/// Runs the flag's own parser now, while it is still known where the value came from.
fn check(flag: &Arg, value: String) -> Result<String, String> {
    let parser = if flag.get_action().takes_values() {
        flag.get_value_parser().clone()
    } else {
        clap::value_parser!(bool)
    };
    let probe = Command::new("")
        .no_binary_name(true)
        .arg(Arg::new("value").value_parser(parser));
    let Err(error) = probe.try_get_matches_from(["--", &value]) else {
        return Ok(value);
    };
    let choices = error
        .get(clap::error::ContextKind::ValidValue)
        .map(|choices| format!("use one of: {choices}"));
    let cause = std::error::Error::source(&error).map(ToString::to_string);
    Err(cause
        .or(choices)
        .unwrap_or_else(|| error.kind().to_string()))
}

/// Parses `30s`, `15m` or `7d`.
pub fn parse_duration(text: &str) -> Result<Duration, String> {
    humantime::parse_duration(text).map_err(|_| {
        format!("{text:?} is not a duration; write it like \"30s\", \"15m\" or \"7d\"")
    })
}

/// [`parse_duration`], for `#[serde(deserialize_with)]`.
pub fn duration<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Duration, D::Error> {
    match Value::deserialize(deserializer)? {
        Value::String(text) => parse_duration(&text),
        other => parse_duration(&other.to_string()),
    }
    .map_err(D::Error::custom)
}

/// Parses an address range, or one address.
pub fn parse_network(text: &str) -> Result<ipnet::IpNet, String> {
    let range = text
        .parse()
        .or_else(|_| text.parse::<std::net::IpAddr>().map(ipnet::IpNet::from));
    range.map_err(|_| format!("{text:?} is not a range; write it like \"10.0.0.0/8\""))
}

/// A string, number or boolean of the file, or a list of them, as text.
#[derive(Clone, Debug, PartialEq)]
pub struct Texts(pub Vec<String>);

impl<'de> Deserialize<'de> for Texts {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let text = |value: Value| match value {
            Value::String(text) => Ok(text),
            Value::Integer(_) | Value::Boolean(_) => Ok(value.to_string()),
            Value::Table(_) => Err(D::Error::custom(
                "takes a value, not a table; put a name that has dots in quotes",
            )),
            other => Err(D::Error::custom(format!(
                "takes a string, a whole number or a boolean, not this {}",
                other.type_str()
            ))),
        };
        match Value::deserialize(deserializer)? {
            Value::Array(items) if items.is_empty() => Err(D::Error::custom(
                "is an empty list; name at least one, or remove the key",
            )),
            Value::Array(items) => items
                .into_iter()
                .map(text)
                .collect::<Result<_, _>>()
                .map(Self),
            one => text(one).map(|one| Self(vec![one])),
        }
    }
}

/// Parses `0`, `512KiB`, `32MiB` or `1GB` into bytes.
pub fn parse_size(text: &str) -> Result<u64, String> {
    let (number, unit) = text.split_at(
        text.find(|c: char| !c.is_ascii_digit())
            .unwrap_or(text.len()),
    );
    let unit = match unit.trim().to_ascii_lowercase().as_str() {
        "" | "b" => Some(1),
        "kib" => Some(1 << 10),
        "mib" => Some(1 << 20),
        "gib" => Some(1 << 30),
        "kb" => Some(1_000),
        "mb" => Some(1_000_000),
        "gb" => Some(1_000_000_000),
        _ => None,
    };
    let bytes = number
        .parse::<u64>()
        .ok()
        .zip(unit)
        .and_then(|(number, unit)| number.checked_mul(unit));
    bytes.ok_or_else(|| format!("{text:?} is not a size; write it like \"32MiB\" or \"0\""))
}

#[cfg(test)]
mod tests {
    use super::*;
    use clap::{CommandFactory, FromArgMatches, Parser};

    #[derive(Debug, Parser)]
    struct Flags {
        #[arg(long)]
        config: Option<PathBuf>,
        #[arg(long, required = true)]
        audience: Vec<String>,
        #[arg(long, value_parser = parse_duration, default_value = "5m")]
        max_staleness: Duration,
        #[arg(long)]
        loud: bool,
    }

    #[derive(Deserialize)]
    #[serde(deny_unknown_fields)]
    struct Nothing {}

    fn load(file: &str, environment: &[(&str, &str)], args: &[&str]) -> Result<Flags, String> {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("c.toml");
        std::fs::write(&path, file).unwrap();
        let args: Vec<OsString> = ["x", "--config", path.to_str().unwrap()]
            .iter()
            .chain(args)
            .map(Into::into)
            .collect();
        let environment = environment
            .iter()
            .map(|(name, value)| (name.to_string(), value.to_string()))
            .collect();
        let (command, file) =
            layer(Flags::command(), &args, &environment).map_err(|error| error.0)?;
        file.deserialize::<Nothing>().map_err(|error| error.0)?;
        Ok(Flags::from_arg_matches(&command.try_get_matches_from(args).unwrap()).unwrap())
    }

    #[test]
    fn a_flag_beats_the_environment_which_beats_the_file() {
        let file = "audience = ['f']\nmax-staleness = '1s'\nloud = true";
        let environment = [("COUNTERSIGN_AUDIENCE", "e1, e2")];
        let flags = load(file, &[], &[]).unwrap();
        assert_eq!(
            (flags.audience, flags.max_staleness.as_secs(), flags.loud),
            (vec!["f".into()], 1, true)
        );
        assert_eq!(
            load(file, &environment, &[]).unwrap().audience,
            ["e1", "e2"]
        );
        assert_eq!(
            load(file, &environment, &["--audience", "a"])
                .unwrap()
                .audience,
            ["a"]
        );
    }

    #[test]
    fn an_error_names_the_place_the_key_and_the_fix() {
        for (file, expected) in [
            (
                "max_staleness = 5",
                "c.toml: `max_staleness`: \"5\" is not a duration; write it like",
            ),
            ("loud = 'yes'", "c.toml: `loud`: use one of: true, false"),
            ("audiences = ['a']", "c.toml: `audiences`: unknown key"),
            ("audiences = ['a']", "did you mean `audience`?"),
            ("colour = 'red'", "or a flag: `audience`"),
            ("\naudience = “api”", "a curly quote (U+201C)"),
            ("\naudience = api", "c.toml: line 2 is not valid TOML"),
        ] {
            let error = load(file, &[], &[]).unwrap_err();
            assert!(error.contains(expected), "{error}");
        }
        let error = load("", &[("COUNTERSIGN_MAX_STALENESS", "soon")], &[]).unwrap_err();
        assert!(error.starts_with("COUNTERSIGN_MAX_STALENESS: "), "{error}");
    }

    #[test]
    fn sizes_have_units_and_do_not_overflow() {
        assert_eq!(
            [parse_size("0"), parse_size("32MiB"), parse_size("2 kb")],
            [Ok(0), Ok(32 << 20), Ok(2000)]
        );
        assert!(
            ["", "MiB", "-1", "1.5GiB", "99999999999999GiB"]
                .iter()
                .all(|text| parse_size(text).is_err())
        );
    }
}
