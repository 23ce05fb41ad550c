//! The wrappers in which frameworks write their hashes.

use super::{Hash, Prehash, Scrypt, Sha, phpass};
use countersign_shared::jws::decode_any as base64;
use std::str::FromStr;

pub fn any(text: &str) -> Option<Hash> {
    if let Some((name, rest)) = text.strip_prefix('{').and_then(|text| text.split_once('}')) {
        return spring(name, rest);
    }
    let parts: Vec<_> = text.split('$').collect();
    match parts[..] {
        ["", "2a" | "2b" | "2y", ..] => bcrypt(Prehash::None, text),
        ["", "wp", ..] => bcrypt(Prehash::WordPress, &text["$wp".len()..]),
        ["", "P" | "H", rest] => phpass::Hash::parse(rest).map(Hash::Phpass),
        ["", "argon2id" | "argon2i" | "argon2d", ..] => argon2(text),
        ["", "bcrypt-sha256", cost, salt, output] => passlib_bcrypt(cost, salt, output),
        ["", "scrypt", cost, salt, output] => Some(Hash::Scrypt {
            cost: scrypt_cost(cost, "ln")?,
            salt: dotted(salt)?,
            output: dotted(output)?,
        }),
        ["", "fbscrypt", cost, salt, output] => firebase(cost, salt, output),
        // The PHC form names its parameters. Passlib's has the rounds alone.
        ["", name, cost, salt, output] => {
            let digest = name
                .strip_prefix("pbkdf2")?
                .strip_prefix('-')
                .or((name == "pbkdf2").then_some("sha1"))?;
            pbkdf2(
                digest,
                parameter(cost, "i").unwrap_or(cost),
                dotted(salt)?,
                dotted(output)?,
            )
        }
        [only] => better_auth(only).or_else(|| asp_net(&base64(only)?)),
        _ => django(text, &parts).or_else(|| werkzeug(&parts)),
    }
}

fn django(text: &str, parts: &[&str]) -> Option<Hash> {
    let (name, rest) = text.split_once('$')?;
    match (name, &parts[1..]) {
        ("argon2", _) => argon2(&format!("${rest}")),
        ("bcrypt", _) => bcrypt(Prehash::None, rest),
        ("bcrypt_sha256", _) => bcrypt(Prehash::Sha256InHex, rest),
        ("scrypt", [n, salt, r, p, output]) => Some(Hash::Scrypt {
            cost: whole_cost(n, r, p)?,
            salt: salt.as_bytes().into(),
            output: base64(output)?,
        }),
        (_, [rounds, salt, output]) => pbkdf2(
            name.strip_prefix("pbkdf2_")?,
            rounds,
            salt.as_bytes().into(),
            base64(output)?,
        ),
        _ => None,
    }
}

fn werkzeug(parts: &[&str]) -> Option<Hash> {
    let [method, salt, output] = parts else {
        return None;
    };
    let salt = salt.as_bytes().into();
    let output = hex::decode(output).ok()?;
    match method.split(':').collect::<Vec<_>>()[..] {
        ["pbkdf2", digest, rounds] => pbkdf2(digest, rounds, salt, output),
        ["scrypt", n, r, p] => Some(Hash::Scrypt {
            cost: whole_cost(n, r, p)?,
            salt,
            output,
        }),
        _ => None,
    }
}

fn spring(name: &str, rest: &str) -> Option<Hash> {
    // Its PBKDF2 hashes do not hold their parameters, so these are its defaults.
    let salted = |digest, rounds, salt_bytes| {
        let bytes = hex::decode(rest)
            .ok()
            .filter(|bytes| bytes.len() == salt_bytes + 32)?;
        pbkdf2(
            digest,
            rounds,
            bytes[..salt_bytes].into(),
            bytes[salt_bytes..].into(),
        )
    };
    match name {
        "bcrypt" => bcrypt(Prehash::None, rest),
        "argon2" | "argon2@SpringSecurity_v5_8" => argon2(rest),
        "pbkdf2" => salted("sha1", "185000", 8),
        "pbkdf2@SpringSecurity_v5_8" => salted("sha256", "310000", 16),
        "scrypt" | "scrypt@SpringSecurity_v5_8" => {
            let ["", cost, salt, output] = rest.split('$').collect::<Vec<_>>()[..] else {
                return None;
            };
            let [0, log_n, r, p] = u32::from_str_radix(cost, 16).ok()?.to_be_bytes() else {
                return None;
            };
            Some(Hash::Scrypt {
                cost: Scrypt {
                    log_n,
                    r: r.into(),
                    p: p.into(),
                },
                salt: base64(salt)?,
                output: base64(output)?,
            })
        }
        _ => None,
    }
}

/// Its salt is the hexadecimal text itself.
fn better_auth(text: &str) -> Option<Hash> {
    let (salt, output) = text
        .split_once(':')
        .filter(|(salt, output)| (salt.len(), output.len()) == (32, 128))?;
    hex::decode(salt).ok()?;
    Some(Hash::Scrypt {
        cost: Scrypt {
            log_n: 14,
            r: 16,
            p: 1,
        },
        salt: salt.into(),
        output: hex::decode(output).ok()?,
    })
}

/// Versions 2 and 3 of ASP.NET Identity's.
fn asp_net(bytes: &[u8]) -> Option<Hash> {
    let number = |at: usize| Some(u32::from_be_bytes(bytes.get(at..at + 4)?.try_into().ok()?));
    match bytes {
        [0, rest @ ..] if rest.len() == 48 => {
            pbkdf2("sha1", "1000", rest[..16].into(), rest[16..].into())
        }
        [1, ..] => {
            let digest = ["sha1", "sha256", "sha512"].get(number(1)? as usize)?;
            let (salt, output) = bytes.get(13..)?.split_at_checked(number(9)? as usize)?;
            pbkdf2(digest, &number(5)?.to_string(), salt.into(), output.into())
        }
        _ => None,
    }
}

/// As Supabase writes it: `v=1,n=14,r=8,p=1,ss=SEPARATOR,sk=SIGNER_KEY`.
fn firebase(settings: &str, salt: &str, output: &str) -> Option<Hash> {
    let signer_key = base64(parameter(settings, "sk")?)?;
    let output = base64(output)?;
    let salt = [base64(salt)?, base64(parameter(settings, "ss")?)?].concat();
    (signer_key.len() == output.len()).then_some(Hash::Firebase {
        cost: scrypt_cost(settings, "n")?,
        salt,
        signer_key,
        output,
    })
}

fn passlib_bcrypt(settings: &str, salt: &str, output: &str) -> Option<Hash> {
    let (prehash, kind, cost) = match parameter(settings, "v") {
        Some("2") => (
            Prehash::HmacOfSalt(salt.into()),
            parameter(settings, "t")?,
            parameter(settings, "r")?,
        ),
        Some(_) => return None,
        None => settings
            .split_once(',')
            .map(|(kind, cost)| (Prehash::Sha256InBase64, kind, cost))?,
    };
    bcrypt(prehash, &format!("${kind}${cost:0>2}${salt}{output}"))
}

fn bcrypt(prehash: Prehash, text: &str) -> Option<Hash> {
    let is_digit = |byte: u8| byte.is_ascii_alphanumeric() || b"./".contains(&byte);
    let is_whole = matches!(text.get(..4)?, "$2a$" | "$2b$" | "$2y$") && text.len() == 60;
    (is_whole && text.bytes().skip(7).all(is_digit)).then(|| Hash::Bcrypt(prehash, text.into()))
}

fn argon2(text: &str) -> Option<Hash> {
    let hash = argon2::PasswordHash::new(text).ok()?;
    argon2::Algorithm::from_str(hash.algorithm.as_str()).ok()?;
    Some(Hash::Argon2(Box::new(hash)))
}

fn pbkdf2(digest: &str, rounds: &str, salt: Vec<u8>, output: Vec<u8>) -> Option<Hash> {
    let digest = match digest {
        "sha1" => Sha::One,
        "sha256" => Sha::Two256,
        "sha384" => Sha::Two384,
        "sha512" => Sha::Two512,
        _ => return None,
    };
    Some(Hash::Pbkdf2 {
        digest,
        rounds: rounds.parse().ok()?,
        salt,
        output,
    })
}

/// From a list like `a=1,b=2`.
fn parameter<'a>(list: &'a str, name: &str) -> Option<&'a str> {
    list.split(',')
        .find_map(|pair| pair.strip_prefix(name)?.strip_prefix('='))
}

/// `log_n` is the name of the cost's logarithm.
fn scrypt_cost(list: &str, log_n: &str) -> Option<Scrypt> {
    let number = |name| parameter(list, name)?.parse().ok();
    Some(Scrypt {
        log_n: parameter(list, log_n)?.parse().ok()?,
        r: number("r")?,
        p: number("p")?,
    })
}

fn whole_cost(n: &str, r: &str, p: &str) -> Option<Scrypt> {
    let n = n.parse::<u64>().ok().filter(|n| n.is_power_of_two())?;
    Some(Scrypt {
        log_n: n.ilog2().try_into().ok()?,
        r: r.parse().ok()?,
        p: p.parse().ok()?,
    })
}

/// Passlib's base64 has `.` for `+`.
fn dotted(text: &str) -> Option<Vec<u8>> {
    base64(&text.replace('.', "+"))
}
