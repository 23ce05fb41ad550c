use super::export::{Format, Writer};
use super::{cell, decode::Text, rows::Rows};
use countersign_proto::v1 as pb;
use countersign_shared::clock::Time;
use proptest::{prelude::*, test_runner::RngSeed};

fn open(bytes: impl AsRef<[u8]>) -> anyhow::Result<Rows> {
    Rows::open(Text::new(Box::new(std::io::Cursor::new(bytes.as_ref().to_vec())), None))
}

fn accounts(bytes: impl AsRef<[u8]>) -> Vec<pb::UserRecord> {
    open(bytes).unwrap().map(|row| row.account.unwrap()).collect()
}

fn bad_lines(bytes: impl AsRef<[u8]>) -> Vec<u64> {
    open(bytes).unwrap().filter(|row| row.account.is_err()).map(|row| row.line).collect()
}

#[test]
fn every_way_of_saving_gives_the_same_account() {
    let plain = "id,email,name,password_hash,email_verified\n007,zoe@example.com,Zoë Ng,,true\n";
    let expected = accounts(plain);
    assert_eq!(expected[0].user.as_ref().map(|user| (&*user.id, &*user.name)), Some(("007", "Zoë Ng")));
    for text in [
        plain.trim_end(),
        &plain.replace('\n', "\r"),
        &plain.replace(',', "\t").replace('\n', "\r\n\r\n"),
        &format!("Users, as of May\n\n{}", plain.replace(',', " | ")),
        "sep=;\r\nUser ID;E-Mail Address;Full Name;Password;Verified;\r\n;;;;\r\n=\"007\";zoe@example.com;Zoë Ng;NULL;YES;\r\n",
        "uid,EMAIL,first_name,last_name,hash,confirmed_at,plan\n'007, \"zoe@example.com\",Zoë,Ng,\\N,2024-01-31,pro",
        "\n{\"id\":\"007\",\"Email\":\"zoe@example.com\",\"name\":\"Zoë Ng\",\"hash\":null,\"emailVerified\":1}\n\n",
        "[\n {\"_id\": {\"$oid\": \"007\"}, \"email\": \"zoe@example.com\",\n\"name\": \"Zoë Ng\", \"x\": [\"\\\"]\"], \"verified\": true}\n]",
    ] {
        assert_eq!(accounts(encoding_rs::WINDOWS_1252.encode(text).0), expected, "{text}");
        for text in [text, &format!("\u{feff}{text}")] {
            let utf16 = |unit: fn(u16) -> [u8; 2]| Vec::from_iter(text.encode_utf16().flat_map(unit));
            for bytes in [text.into(), utf16(u16::to_le_bytes), utf16(u16::to_be_bytes)] {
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
    assert_eq!(bad_lines("{\"email\":\"a@x.test\"}\n{\"email\":\n\n{\"email\":[]}\n{\"email\":\"b@x.test\"}"), [2, 4]);
    assert_eq!(bad_lines("[{\"email\":\"a@x.test\"},\n7,\n{\"email\":\"b@x.test\"}"), [2, 3]);
    assert_eq!(bad_lines(b"email,name\na@x.test,\xc3\xab\nb@x.test,\xeb\nc@x.test,\n"), [3]);
    assert_eq!(bad_lines("id,email\n1.23457E+17,a@x.test\n"), [2]);
    assert_eq!(bad_lines(format!("email,name\na@x.test,\"{}\"\n", "long\n".repeat(20_000))), [2]);
}

#[test]
fn a_stray_byte_in_utf8_is_reported_and_a_named_encoding_is_obeyed() {
    assert_eq!(bad_lines(b"email,name\na@x.test,\xeb\nb@x.test,\xc3\xab\n"), [2]);
    let text = Text::new(Box::new(&b"email,name\na@x.test,\xe8"[..]), Some(encoding_rs::WINDOWS_1250));
    assert_eq!(Rows::open(text).unwrap().next().unwrap().account.unwrap().user.unwrap().name, "č");
}

#[test]
fn a_file_with_no_usable_header_is_refused() {
    for text in ["a@x.test,Ann\n", "email,E-mail\n", "PK\x03\x04"] {
        assert!(open(text).is_err(), "{text}");
    }
}

#[test]
fn times_are_read_only_where_they_are_not_ambiguous() {
    for text in ["2024-01-31T12:00:00Z", "2024-01-31 13:00:00.000+01", "2024/01/31 06:30 -0530", "1706702400"] {
        assert_eq!(cell::time(text), Some(Time::from_seconds(1_706_702_400)), "{text}");
    }
    for text in ["01/02/2024", "45322", "2024-02-30", "2024-01-31 01:00:00 PM"] {
        assert_eq!(cell::time(text), None, "{text}");
    }
}

#[test]
fn what_a_spreadsheet_would_change_is_guarded() {
    for text in ["=1+1", "+1 555", "-x", "@SUM(A1)", "\t=1", "007", "12345678901234567890", "1e5", "MAR-1", "TRUE"] {
        assert_eq!(cell::write(text, false), format!("'{text}"));
    }
    for text in ["Ann", "'t Hooft", "ann7@example.com", "2024-01-31T12:00:00.000Z"] {
        assert_eq!((&*cell::write(text, false), cell::read(text, false)), (text, text));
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
        millis in 1..4_000_000_000_000_i64,
        password_hash in "(\\$2b\\$04\\$[a-zA-Z0-9./]{53}|\\$argon2id\\$v=19\\$m=19456,t=2,p=1\\$[a-z+/]{22})?",
    ) -> pb::UserRecord {
        let (name, created_at) = (name.trim().into(), Some(Time(millis).into()));
        let user = pb::User { id, email, name, image, email_verified, created_at, ..Default::default() };
        pb::UserRecord { user: Some(user), disabled, password_hash }
    }
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

    #[test]
    fn an_export_reads_back_exactly(records in prop::collection::vec(record(), 0..6)) {
        for format in [Format::Csv, Format::Jsonl] {
            let mut bytes = Vec::new();
            let mut writer = Writer::new(format, &mut bytes).unwrap();
            records.iter().for_each(|record| writer.write(record.clone()).unwrap());
            writer.finish().unwrap();
            prop_assert_eq!(&accounts(bytes), &records);
        }
    }
}
