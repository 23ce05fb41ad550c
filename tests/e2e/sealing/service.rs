use super::*;

#[tokio::test]
async fn seal_encrypts_afresh_to_the_subjects_key_and_stores_nothing() {
    let authority = Authority::start().await;
    let api = authority.admin();
    let ((ann, key), (_, bobs_key)) = (
        Vault::keyed(&api, "ann").await,
        Vault::keyed(&api, "bob").await,
    );
    for plaintext in [vec![], b"hello".to_vec(), vec![7; KIB_64]] {
        let (payload, again) = (
            ann.seal(&plaintext).await.unwrap(),
            ann.seal(&plaintext).await.unwrap(),
        );
        assert_eq!(payload.len(), OVERHEAD + plaintext.len());
        assert_eq!(*key.open(&payload).unwrap(), plaintext);
        assert!(bobs_key.open(&payload).is_err());
        assert!(payload[..32] != again[..32] && payload[32..48] != again[32..48]);
    }
    assert_eq!(ann.names().await, [""; 0]);
}

#[tokio::test]
async fn values_are_stored_listed_replaced_and_deleted_by_name() {
    let clock = frozen_clock();
    let authority = Authority::builder().clock(&clock).start().await;
    let (ann, key) = Vault::keyed(&authority.admin(), "ann").await;
    let public_key = key.public_key().as_bytes().to_vec();
    let own = key.public_key().seal(b"sealed at home").unwrap();

    ann.put("notes/č", b"first").await.unwrap();
    let notes = ann.put("notes/č", b"second").await.unwrap();
    let stored_at = Some(clock.now().into());
    assert_eq!(
        notes,
        pb::SealedValue {
            name: "notes/č".into(),
            size: 6,
            public_key: public_key.clone(),
            stored_at
        }
    );
    let values = vec![
        ann.put_payload("backup", &own).await.unwrap(),
        ann.put("empty", b"").await.unwrap(),
        notes,
    ];
    assert_eq!(
        ann.list().await.unwrap(),
        pb::ListSealedValuesResponse { values, public_key }
    );
    assert_eq!(
        *key.open(&ann.get("notes/č").await.unwrap()).unwrap(),
        b"second"
    );
    assert_eq!(ann.get("backup").await.unwrap(), own);

    ann.delete("backup").await.unwrap();
    assert_eq!(
        [
            refusal(ann.get("backup").await),
            refusal(ann.delete("backup").await)
        ],
        [Reason::NotFound; 2]
    );
    assert_eq!(ann.names().await, ["empty", "notes/č"]);
}

#[tokio::test]
async fn a_new_key_leaves_old_values_as_they_were_and_the_list_says_which_key_each_has() {
    let authority = Authority::start().await;
    let (ann, old) = Vault::keyed(&authority.admin(), "ann").await;
    ann.put("a", b"a").await.unwrap();
    let (ann, new) = Vault::keyed(&authority.admin(), "ann").await;
    ann.put("b", b"b").await.unwrap();

    let [a, b] = ann.list().await.unwrap().values.try_into().unwrap();
    for (value, key) in [(a, old), (b, new)] {
        assert_eq!(value.public_key, key.public_key().as_bytes());
        assert_eq!(
            *key.open(&ann.get(&value.name).await.unwrap()).unwrap(),
            value.name.as_bytes()
        );
    }
}

#[tokio::test]
async fn nothing_is_sealed_or_stored_for_a_subject_with_no_key() {
    let authority = Authority::start().await;
    let ann = Vault::of(&authority.admin(), "ann");
    let payload = SecretKey::generate().public_key().seal(b"").unwrap();
    assert_eq!(refusal(ann.seal(b"x").await), Reason::FailedPrecondition);
    assert_eq!(
        refusal(ann.put("a", b"x").await),
        Reason::FailedPrecondition
    );
    assert_eq!(
        refusal(ann.put_payload("a", &payload).await),
        Reason::FailedPrecondition
    );
    assert_eq!(
        ann.list().await.unwrap(),
        pb::ListSealedValuesResponse::default()
    );
}

#[tokio::test]
async fn bad_keys_names_and_payloads_are_refused_and_change_nothing() {
    let authority = Authority::start().await;
    let (ann, key) = Vault::keyed(&authority.admin(), "ann").await;
    ann.put("a", b"kept").await.unwrap();
    let before = ann.list().await.unwrap();

    let mut reasons = vec![refusal(ann.store("a", None).await)];
    for bad in low_order_keys() {
        reasons.push(refusal(ann.set_key(&bad).await));
        reasons.push(refusal(
            ann.put_payload("a", &[bad, vec![0; 40]].concat()).await,
        ));
    }
    for length in [0, 31, 33] {
        reasons.push(refusal(ann.set_key(&vec![9; length]).await));
    }
    for length in [0, OVERHEAD - 1] {
        reasons.push(refusal(
            ann.put_payload("a", &key.public_key().seal(b"").unwrap()[..length])
                .await,
        ));
    }
    for name in ["", "a\0", &"x".repeat(257)] {
        reasons.push(refusal(ann.put(name, b"x").await));
    }
    assert!(
        reasons
            .iter()
            .all(|reason| *reason == Reason::InvalidArgument),
        "{reasons:?}"
    );
    assert_eq!(ann.list().await.unwrap(), before);
}

#[tokio::test]
async fn a_value_may_be_64_kib_and_no_more() {
    let authority = Authority::start().await;
    let (ann, key) = Vault::keyed(&authority.admin(), "ann").await;
    let (most, more) = (vec![1; KIB_64], vec![1; KIB_64 + 1]);
    let sealed = |plaintext: &[u8]| key.public_key().seal(plaintext).unwrap();

    ann.put("a", &most).await.unwrap();
    assert_eq!(*key.open(&ann.get("a").await.unwrap()).unwrap(), most);
    assert_eq!(
        ann.put_payload("b", &sealed(&most)).await.unwrap().size,
        65_536
    );
    assert_eq!(refusal(ann.seal(&more).await), Reason::InvalidArgument);
    assert_eq!(refusal(ann.put("c", &more).await), Reason::InvalidArgument);
    assert_eq!(
        refusal(ann.put_payload("c", &sealed(&more)).await),
        Reason::InvalidArgument
    );
}

#[tokio::test]
async fn racing_puts_stop_at_256_values_and_none_is_lost() {
    let authority = Authority::start().await;
    let (ann, _) = Vault::keyed(&authority.admin(), "ann").await;
    let names: Vec<_> = (0..280).map(|n| format!("{n:03}")).collect();
    let mut stored = Vec::new();
    // The last wave crosses the limit.
    for wave in names.chunks(40) {
        for (name, outcome) in wave
            .iter()
            .zip(join_all(wave.iter().map(|name| ann.put(name, b"x"))).await)
        {
            if outcome.is_ok() {
                stored.push(name.clone());
            } else {
                assert_eq!(refusal(outcome), Reason::FailedPrecondition);
                assert_eq!(refusal(ann.get(name).await), Reason::NotFound);
            }
        }
    }
    assert_eq!((stored.len(), ann.names().await), (256, stored));

    ann.put("000", b"a replacement needs no room")
        .await
        .unwrap();
    ann.delete("001").await.unwrap();
    ann.put("new", b"x").await.unwrap();
    assert_eq!(
        refusal(ann.put("newer", b"x").await),
        Reason::FailedPrecondition
    );
}

#[tokio::test]
async fn a_vault_is_open_only_to_issuers_of_its_realm() {
    let authority = Authority::start().await;
    let admin = authority.admin();
    let office = authority.api(
        &admin
            .create_client("office", Role::Issuer, "staff", &[AUDIENCE])
            .await
            .unwrap(),
    );
    let shop = authority.api(&admin.key_for("shop", Role::Issuer).await);
    let edge = authority.api(
        &admin
            .create_client("edge", Role::Verifier, "staff", &[AUDIENCE])
            .await
            .unwrap(),
    );
    let (employee, key) = Vault::keyed(&office, "ann").await;
    employee.put("a", b"x").await.unwrap();
    let in_staff = |api: &Api| Vault {
        realm: "staff".into(),
        ..Vault::of(api, "ann")
    };

    for vault in [in_staff(&shop), in_staff(&edge)] {
        let reasons = [
            refusal(vault.set_key(key.public_key().as_bytes()).await),
            refusal(vault.seal(b"x").await),
            refusal(vault.put("a", b"x").await),
            refusal(vault.list().await),
            refusal(vault.get("a").await),
            refusal(vault.delete("a").await),
        ];
        assert_eq!(reasons, [Reason::Forbidden; 6]);
    }
    for other in [Vault::of(&shop, "ann"), Vault::of(&office, "bob")] {
        assert_eq!(
            [
                refusal(other.get("a").await),
                refusal(other.delete("a").await)
            ],
            [Reason::NotFound; 2]
        );
    }
    assert_eq!(in_staff(&admin).names().await, ["a"]);
}

#[tokio::test]
async fn a_value_survives_a_kill_and_its_plaintext_is_in_neither_the_database_nor_the_log() {
    let mut authority = Authority::builder()
        .flag("--log-level", "trace")
        .start()
        .await;
    let (ann, key) = Vault::keyed(&authority.admin(), "ann").await;
    let secret = "the-combination-of-the-safe";
    ann.seal(secret.as_bytes()).await.unwrap();
    ann.put("safe", secret.as_bytes()).await.unwrap();
    ann.put("too-long", secret.repeat(3000).as_bytes())
        .await
        .unwrap_err();
    let payload = ann.get("safe").await.unwrap();

    authority.kill().await;
    let read = |name| std::fs::read(authority.data_dir().join(name)).unwrap();
    let left = [
        read("countersign.db"),
        read("countersign.db-wal"),
        authority.log().into(),
    ]
    .concat();
    let holds = |part: &[u8]| left.windows(part.len()).any(|window| window == part);
    assert!(holds(&payload), "the copy holds the value");
    let as_numbers = format!("{:?}", secret.as_bytes());
    for spelling in [
        secret,
        &hex::encode(secret),
        &jwt::encode(secret),
        as_numbers.trim_matches(['[', ']']),
    ] {
        assert!(!holds(spelling.as_bytes()), "{spelling}");
    }

    authority.restart().await;
    let payload = Vault::of(&authority.admin(), "ann")
        .get("safe")
        .await
        .unwrap();
    assert_eq!(*key.open(&payload).unwrap(), secret.as_bytes());
}
