use super::columns::parse_mapping;
use super::date::{self, Date};
use super::export::{Format, Writer};
use super::{account::Account, cell, source::Source};
use countersign_proto::v1 as pb;
use countersign_shared::clock::Time;
use encoding_rs::Encoding;
use proptest::{prelude::*, test_runner::RngSeed};
use std::io::Write;

/// In 2100.
const NOW: Time = Time(2_524_608_000_000);

type Rows = Vec<(u64, Result<Account, String>)>;

fn read(
    bytes: impl AsRef<[u8]>,
    encoding: Option<&'static Encoding>,
    mappings: &str,
) -> anyhow::Result<Rows> {
    let mut file = tempfile::tempfile().unwrap();
    file.write_all(bytes.as_ref()).unwrap();
    let mappings = mappings
        .split_whitespace()
        .map(|text| parse_mapping(text).unwrap())
        .collect();
    let source = Source {
        file,
        encoding,
        mappings,
        firebase: None,
    };
    let survey = source.survey(NOW)?;
    Ok(source.accounts(&survey)?.collect())
}

fn open(bytes: impl AsRef<[u8]>) -> anyhow::Result<Rows> {
    read(bytes, None, "")
}

fn stopped(bytes: impl AsRef<[u8]>) -> String {
    open(bytes)
        .err()
        .map(|error| format!("{error:#}"))
        .unwrap_or_default()
}

fn records(rows: Rows) -> Vec<pb::UserRecord> {
    rows.into_iter()
        .map(|(_, account)| account.unwrap().record)
        .collect()
}

fn accounts(bytes: impl AsRef<[u8]>) -> Vec<pb::UserRecord> {
    records(open(bytes).unwrap())
}

fn bad_lines(bytes: impl AsRef<[u8]>) -> Vec<u64> {
    open(bytes)
        .unwrap()
        .into_iter()
        .filter(|(_, account)| account.is_err())
        .map(|(line, _)| line)
        .collect()
}

#[test]
fn every_way_of_saving_gives_the_same_account() {
    let plain = "id,email,name,password_hash,email_verified\n007,zoe@example.com,Zoë Ng,,true\n";
    let expected = accounts(plain);
    assert_eq!(
        expected[0]
            .user
            .as_ref()
            .map(|user| (&*user.id, &*user.name)),
        Some(("007", "Zoë Ng"))
    );
    for text in [
        plain.trim_end(),
        &plain.replace('\n', "\r"),
        &plain.replace(',', "\t").replace('\n', "\r\n\r\n"),
        &format!("Users, as of May\n\n{}", plain.replace(',', " | ")),
        "sep=;\r\nUser ID;E-Mail Address;Full Name;Password;Verified;\r\n;;;;\r\n=\"007\";zoe@example.com;Zoë Ng;NULL;YES;\r\n",
        "uid,EMAIL,first_name,last_name,hash,confirmed_at,plan\n'007, \"zoe@example.com\",Zoë,Ng,\\N,2024-01-31,pro",
        "\n{\"id\":\"007\",\"Email\":\"zoe@example.com\",\"name\":\"Zoë Ng\",\"hash\":null,\"emailVerified\":1}\n\n",
        "[\n {\"_id\": {\"$oid\": \"007\"}, \"email\": \"zoe@example.com\",\n\"name\": \"Zoë Ng\", \"x\": [\"\\\"]\"], \"verified\": true}\n]",
        "{\n \"roles\": {\"users\": [{}]}, \"Users\": [\n{\"id\": \"007\", \"email\": \"zoe@example.com\", \"name\": \"Zoë Ng\", \"verified\": true}], \"n\": 1}",
        "{\n \"accounts\": [{}],\n \"id\": \"007\", \"email\": \"zoe@example.com\", \"name\": \"Zoë Ng\", \"verified\": true\n}\n",
    ] {
        assert_eq!(
            accounts(encoding_rs::WINDOWS_1252.encode(text).0),
            expected,
            "{text}"
        );
        for text in [text, &format!("\u{feff}{text}")] {
            let utf16 =
                |unit: fn(u16) -> [u8; 2]| Vec::from_iter(text.encode_utf16().flat_map(unit));
            for bytes in [
                text.into(),
                utf16(u16::to_le_bytes),
                utf16(u16::to_be_bytes),
            ] {
                assert_eq!(accounts(bytes), expected, "{text}");
            }
        }
    }
}

#[test]
fn a_character_that_spans_two_chunks_is_read_whole() {
    let start = "email,name\nzoe@example.com,";
    let text = format!("{}{start}ë", "\n".repeat(64 * 1024 - start.len() - 1));
    assert_eq!(accounts(text)[0].user.as_ref().unwrap().name, "ë");
}

#[test]
fn a_bad_row_is_named_by_its_first_line_whatever_the_line_ends() {
    let text = "email,name,disabled\n\na@x.test,\"two\nlines\",no\nb@x.test,short\n\n,nobody,\nc@x.test,,maybe\nd@x.test,,\"\ne@x.test,,\n";
    for end in ["\n", "\r\n", "\r"] {
        assert_eq!(bad_lines(text.replace('\n', end)), [5, 7, 8, 9]);
    }
    assert_eq!(
        bad_lines(
            "{\"email\":\"a@x.test\"}\n{\"email\":\n\n{\"email\":[]}\n{\"email\":\"b@x.test\"}"
        ),
        [2, 4]
    );
    assert_eq!(
        bad_lines("[{\"email\":\"a@x.test\"},\n7,\n{\"email\":\"b@x.test\"}"),
        [2, 3]
    );
    assert_eq!(
        bad_lines(b"email,name\na@x.test,\xc3\xab\nb@x.test,\xeb\nc@x.test,\n"),
        [3]
    );
    assert_eq!(bad_lines("id,email\n1.23457E+17,a@x.test\n"), [2]);
    assert_eq!(
        bad_lines(format!(
            "email,name\na@x.test,\"{}\"\n",
            "long\n".repeat(20_000)
        )),
        [2]
    );
}

#[test]
fn a_stray_byte_in_utf8_is_reported_and_a_named_encoding_is_obeyed() {
    assert_eq!(
        bad_lines(b"email,name\na@x.test,\xeb\nb@x.test,\xc3\xab\n"),
        [2]
    );
    let named = read(
        b"email,name\na@x.test,\xe8",
        Some(encoding_rs::WINDOWS_1250),
        "",
    )
    .unwrap();
    assert_eq!(records(named)[0].user.as_ref().unwrap().name, "č");
}

#[test]
fn western_names_are_read_as_windows_1252_and_others_ask_for_their_encoding() {
    use encoding_rs::*;
    let file = |encoding: &'static Encoding, name| {
        encoding
            .encode(&format!("email,name\na@x.test,{name}\n"))
            .0
            .into_owned()
    };
    let western = "José Muñoz,Zoë,François Lefèvre,Jürgen Weiß,Søren Ågård,João Conceição,Päivi Määttä,Renée O’Neil,Niccolò,Sigríður";
    for name in western.split(',') {
        assert_eq!(
            open(file(WINDOWS_1252, name)).map(records).expect(name)[0]
                .user
                .as_ref()
                .unwrap()
                .name,
            name
        );
    }
    for (encoding, name) in [
        (WINDOWS_1251, "Иван Петров"),
        (WINDOWS_1253, "Γιώργος"),
        (WINDOWS_1250, "Łukasz Wałęsa"),
        (WINDOWS_1250, "Jiří Dvořák"),
        (WINDOWS_1254, "Ayşe Yılmaz"),
        (SHIFT_JIS, "山田太郎"),
        (GBK, "王芳"),
    ] {
        assert!(
            stopped(file(encoding, name)).contains("--encoding"),
            "{name}"
        );
    }
}

#[test]
fn a_file_of_the_wrong_shape_gets_one_message() {
    for (text, words) in [
        ("a@x.test,Ann\n", "no header"),
        ("email,E-mail\na,b\nc,d\n", "named twice"),
        ("PK\x03\x04", "workbook"),
        (
            "{\"contact\":\"a@x.test\"}\n{\"contact\":\"b@x.test\"}",
            "would read one: contact",
        ),
        (
            "email,password\na@x.test,hunter2\nb@x.test,hunter3\n",
            "none of its 2 rows",
        ),
        (
            "[{\"realm\": \"a\", \"users\": []}]",
            "several of Keycloak's realms",
        ),
    ] {
        assert!(stopped(text).contains(words), "{text}: {}", stopped(text));
    }
    assert!(read("email\na@x.test", None, "typo=name").is_err());
}

#[test]
fn every_column_that_bars_a_user_counts() {
    let is_disabled = |columns: &str, cells: &str, mappings| {
        records(read(format!("email,{columns}\na@x.test,{cells}"), None, mappings).unwrap())[0]
            .disabled
    };
    for (columns, cells, mappings, expected) in [
        ("blocked,banned", "false,true", "", true),
        ("is_active,enabled", "1,0", "", true),
        ("is_active", "NULL", "", true),
        ("deleted_at", "2020-01-01", "", true),
        ("deleted_at", "0000-00-00 00:00:00", "", false),
        ("banned_until", "infinity", "", true),
        ("banned_until", "2124-01-01 00:00:00+00", "", true),
        ("banned_until", "2024-01-01 00:00:00+00", "", false),
        ("banned,banExpires", "t,2024-01-01", "", false),
        ("banned,banExpires", "t,2124-01-01", "", true),
        ("banned,ban_expires", "t,0", "", true),
        ("banned,ban_expires", "t,0000-00-00 00:00:00", "", true),
        (
            "banned,ban_expires",
            "t,2124-01-01",
            "ban_expires=ignore",
            true,
        ),
        ("banned_until", "12/31/99", "", true),
        ("status", "Locked out", "", true),
        ("status", "ACTIVE", "", false),
        ("status", "7", "status=status", true),
        ("on_hold", "yes", "on_hold=disabled", true),
        ("otp_secret", "MFXG4", "otp_secret=disabled_if_set", true),
        ("otp_secret", "MFXG4", "otp_secret=ignore", false),
    ] {
        assert_eq!(
            is_disabled(columns, cells, mappings),
            expected,
            "{columns}: {cells}"
        );
    }
}

#[test]
fn an_unread_column_that_looks_as_if_it_matters_stops_the_import() {
    let problem = |case: &str| {
        let (name, value) = case.split_once('=').unwrap();
        stopped(format!(
            "{{\"email\":\"a@x.test\"}}\n{}",
            serde_json::json!({"email": "b@x.test", name: value})
        ))
    };
    for case in [
        "is_frozen=1",
        "accountExpires=2030-01-01",
        "approved=false",
        "approved_at=",
        "can_login=0",
        "credentialsNonExpired=false",
        "status=pending",
        "account_state=2",
        "role=banned",
        "role=disabled",
        "state=pending_approval",
        "state=0",
        "password_disabled=true",
        "temporary_password=true",
        "prohibit_login=1",
        "no_login=1",
        "ban_reason=fraud",
        "state=inactive",
        "state=ldap_blocked",
        "active_flag=N",
        "enabled_yn=0",
        "is_disable=1",
        "disable_login=1",
        "password_needs_reset=true",
        "app_metadata={\"blocked\":true}",
        "pwd=abc",
        "password_salt=abc",
        "otp_secret=MFXG4",
        "TwoFactorEnabled=1",
        "cognito:mfa_enabled=TRUE",
        "backup_codes=[\"a\"]",
        "legacy=$P$B29eBX23x/nDPTcSyLThzHRFWhbgZG/",
    ] {
        assert!(
            problem(case).contains("(line 2)"),
            "{case}: {}",
            problem(case)
        );
    }
    for case in [
        "is_frozen=0",
        "approved=true",
        "totp=false",
        "totp_secret=",
        "LockoutEnabled=1",
        "reset_password_token=abc",
        "state=Ohio",
        "password_changed_at=2024-01-31",
        "last_active_at=",
        "newsletter_enabled=false",
        "bank=First",
        "banner=a.png",
        "passport=X1",
        "marital_status=single",
        "lock_version=3",
        "password_hasher=bcrypt",
    ] {
        assert_eq!(problem(case), "", "{case}");
    }
}

#[test]
fn a_comma_that_shifts_a_firebase_row_does_not_lose_its_ban() {
    let row = |image| {
        format!(
            "id1,a@x.test,true,,,Ann,{image}{},1709285400000,,,true,\n",
            ",".repeat(16)
        )
    };
    assert!(accounts(row("https://x.test/a.png"))[0].disabled);
    for image in [
        "https://x.test/w_1,h_1/a.png",
        "https://x.test/w_1,h_1,c/a.png",
    ] {
        let file = row("") + &row(image).replace("id1,a@", "id2,b@");
        assert_eq!(bad_lines(file), [2], "{image}");
    }
}

#[test]
fn a_bad_optional_cell_costs_only_itself() {
    let rows =
        open("email,image,created_at,verified\na@x.test,me.png,yesterday,perhaps\n").unwrap();
    let Account { record, notes } = rows.into_iter().next().unwrap().1.unwrap();
    assert_eq!(
        (record.user, notes.len()),
        (
            Some(pb::User {
                email: "a@x.test".into(),
                ..Default::default()
            }),
            3
        )
    );
}

#[test]
fn times_are_read_in_every_usual_spelling() {
    for text in [
        "2024-01-31T12:00:00Z",
        "2024-01-31 13:00:00.000+01",
        "2024/01/31 06:30 -0530",
        "1706702400",
        "1706702400000",
        "1.7067024E9",
        "1706702400000000",
        "20240131120000",
        "20240131T120000Z",
        "45322.5",
        "1/31/2024 12:00 PM",
        "31/01/24 12:00",
        "31.1.2024 12:00:00",
        "Wed, 31 Jan 2024 12:00:00 GMT",
        "January 31, 2024 at 1:00:00 PM UTC+1",
        "2024-01-31 12:00:00.0000000 +00:00",
    ] {
        assert_eq!(
            date::read(text).and_then(|date| date.time(None)),
            Some(Time::from_seconds(1_706_702_400)),
            "{text}"
        );
    }
    for text in [
        "2024",
        "2024-02-30",
        "13/13/2024",
        "2024-01-31 12:00 EST",
        "20241399000000",
        "soon",
    ] {
        assert_eq!(date::read(text), None, "{text}");
    }
}

#[test]
fn a_day_and_a_month_are_told_apart_only_where_the_file_shows_their_order() {
    let created = |other: &str| {
        let first = accounts(format!(
            "email,created_at\na@x.test,3/4/2024\nb@x.test,{other}\n"
        ))
        .remove(0);
        first
            .user
            .unwrap()
            .created_at
            .map(|time| date::write(time.into())[..10].to_owned())
    };
    assert_eq!(
        ["3/25/2024", "25/3/2024", "5/6/2024"].map(created),
        [Some("2024-03-04".into()), Some("2024-04-03".into()), None]
    );
}

#[test]
fn what_a_spreadsheet_would_change_is_guarded() {
    for text in [
        "=1+1",
        "+1 555",
        "-x",
        "@SUM(A1)",
        "\t=1",
        "007",
        "12345678901234567890",
        "1e5",
        "MAR-1",
        "TRUE",
    ] {
        assert_eq!(cell::write(text, false), format!("'{text}"));
    }
    for text in [
        "Ann",
        "'t Hooft",
        "ann7@example.com",
        "2024-01-31T12:00:00.000Z",
    ] {
        assert_eq!(
            (&*cell::write(text, false), cell::read(text, false)),
            (text, text)
        );
    }
}

fn awkward() -> impl Strategy<Value = String> {
    "'{0,2}(NULL|None|true|=\"[0-9]\"|[0-9]{1,20}|\\PC{1,12}|[-=+@'\",;| \t\r\n\u{feff}\\\\Na0é]{1,8})"
}

prop_compose! {
    fn record()(
        (id, name) in (awkward(), awkward()),
        email in "[-=+'a-z0-9]{1,6}@[a-zü]{1,6}\\.test",
        image in "(https://[a-z,\"]{1,9})?",
        (email_verified, disabled) in any::<(bool, bool)>(),
        millis in 1..2_500_000_000_000_i64,
        password_hash in "(\\$2b\\$04\\$[a-zA-Z0-9./]{21}u[a-zA-Z0-9./]{30}u|\\$argon2id\\$v=19\\$m=19456,t=2,p=1\\$[a-z+/]{21}A\\$[a-z+/]{42}A)?",
    ) -> pb::UserRecord {
        let name = name.trim().into();
        let created_at = Some(Time(millis).into());
        let user = pb::User { id, email, name, image, email_verified, created_at, ..Default::default() };
        pb::UserRecord { user: Some(user), disabled, password_hash, must_reset: false, ..Default::default() }
    }
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

    #[test]
    fn an_export_reads_back_exactly(records in prop::collection::vec(record(), 0..6)) {
        for format in [Format::Csv, Format::Jsonl] {
            let mut bytes = Vec::new();
            let mut writer = Writer::new(format, &mut bytes).unwrap();
            for record in records.iter() { writer.write(record.clone()).unwrap(); }
            writer.finish().unwrap();
            prop_assert_eq!(&accounts(bytes), &records);
        }
    }

    #[test]
    fn no_date_panics_or_is_out_of_range(text in "([0-9]{1,5}|[-+/.:, tzé]|jan|pm|e9){0,12}") {
        prop_assert!(date::read(&text).map(Date::latest).is_none_or(|time| time >= Time(0)));
    }

    #[test]
    fn no_json_panics_or_is_read_for_ever(text in "[\\[{]([\\[\\]{}:,\n\\\\]|\"users\"|\"email\"|\"a@x\\.test\"|\"){0,16}") {
        prop_assert!(open(&text).map_or(0, |rows| rows.len()) <= text.len());
    }
}
