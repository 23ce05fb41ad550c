//! Settings: where they come from, how files may be saved, and what a mistake looks like.

use crate::prelude::*;

/// The text as editors and shells on Windows save it.
fn as_saved_on_windows(text: &str) -> [Vec<u8>; 3] {
    let marked = format!("\u{feff}{}\r\n", text.replace('\n', "\r\n"));
    let utf16 = |unit: fn(u16) -> [u8; 2]| marked.encode_utf16().flat_map(unit).collect();
    [
        utf16(u16::to_le_bytes),
        utf16(u16::to_be_bytes),
        marked.clone().into(),
    ]
}

#[tokio::test]
async fn a_mistake_in_the_authoritys_file_names_the_file_the_key_and_the_fix() {
    for (config, key, fix) in [
        ("clock_leway = '1s'", "`clock_leway`", "`clock_leeway`"),
        (
            "[profiles.web]\nacess_ttl = '1m'",
            "`profiles.web.acess_ttl`",
            "`access_ttl`",
        ),
        (
            "[profiles.web]\naccess_ttl = 900",
            "`profiles.web.access_ttl`",
            "\"15m\"",
        ),
        (
            "[profiles.web]\naccess_ttl = '0s'",
            "`profiles.web.access_ttl`",
            "1s",
        ),
        (
            "[keys]\njwks_max_age = 'soon'",
            "`keys.jwks_max_age`",
            "\"15m\"",
        ),
        ("http_listen = 'everywhere'", "`http_listen`", "127.0.0.1:"),
        ("\nissuer = unquoted", "line 2", "TOML"),
    ] {
        let authority = Authority::builder().config(config).build();
        let error = run(&mut authority.command()).await.failure();
        assert!(
            ["countersign.toml", key, fix]
                .iter()
                .all(|part| error.contains(part)),
            "{config}: {error}"
        );
        assert!(!authority.data_dir().exists());
    }
}

#[tokio::test]
async fn a_mistake_in_the_sidecars_settings_names_the_place_and_the_fix() {
    let nowhere = Port::claim();
    let sidecar = SidecarBuilder::new(nowhere.address().to_string(), "csk_any").build();
    let file = sidecar.write("sidecar.toml", "cache = '1MiB'");

    let error = run(sidecar.command().arg("--config").arg(file))
        .await
        .failure();
    assert!(
        ["sidecar.toml", "`cache`", "`cache_size`"]
            .iter()
            .all(|part| error.contains(part)),
        "{error}"
    );
    let error = run(sidecar.command().env("COUNTERSIGN_CACHE_SIZE", "lots"))
        .await
        .failure();
    assert!(
        error.contains("COUNTERSIGN_CACHE_SIZE") && error.contains("32MiB"),
        "{error}"
    );
    sidecar.write("api.key", "\n");
    let error = run(&mut sidecar.command()).await.failure();
    assert!(
        error.contains("api.key") && error.contains("empty"),
        "{error}"
    );
}

#[tokio::test]
async fn a_flag_beats_the_environment_which_beats_the_file() {
    let authority = Authority::start().await;
    let builder = Sidecar::builder(&authority)
        .flag("--config", authority.write("sidecar.toml", "name = 'file'"));
    let sidecars = [
        builder.clone().build(),
        builder.clone().build(),
        builder.flag("--name", "flag").build(),
    ];
    let _running = [
        Process::spawn(&mut sidecars[0].command()),
        Process::spawn(sidecars[1].command().env("COUNTERSIGN_NAME", "environment")),
        Process::spawn(sidecars[2].command().env("COUNTERSIGN_NAME", "environment")),
    ];

    let all_three = async || {
        Some(authority.admin().verifiers().await.unwrap().verifiers).filter(|all| all.len() == 3)
    };
    let mut names: Vec<_> = until("three leases", all_three)
        .await
        .into_iter()
        .map(|lease| lease.name)
        .collect();
    names.sort();
    assert_eq!(names, ["environment", "file", "flag"]);
}

#[tokio::test]
async fn files_saved_with_a_bom_crlf_or_utf_16_are_read() {
    let mut authority = Authority::start().await;
    let master_file = authority.data_dir().join("master.key");
    let configs = as_saved_on_windows("# č\n[profiles.default]\naccess_ttl = '77s'");
    let master_keys = as_saved_on_windows(std::fs::read_to_string(&master_file).unwrap().trim());
    let api_keys = as_saved_on_windows(&authority.admin_key());

    for n in 0..3 {
        authority.stop().await;
        authority.configure(&configs[n]);
        std::fs::write(&master_file, &master_keys[n]).unwrap();
        authority.restart().await;
        let mut sidecar = Sidecar::builder(&authority).build();
        sidecar.write("api.key", &api_keys[n]);
        sidecar.respawn().await;

        let token = authority.admin().sign_in("ann").await.access_token;
        let seconds = |claim: &str| jwt::payload(&token)[claim].as_i64().unwrap();
        assert_eq!(seconds("exp") - seconds("iat"), 77);
        sidecar.comes_to(Ok(()), &token).await;
    }
}
