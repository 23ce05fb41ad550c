//! Two calls that change one record: neither undoes what the other's caller had more authority to
//! do.

use crate::prelude::*;

async fn client(authority: &Authority, name: &str, role: Role, audience: &str) -> Api {
    authority.api(
        &authority
            .admin()
            .create_client(name, role, "", &[audience])
            .await
            .unwrap(),
    )
}

#[tokio::test]
async fn whoever_may_not_create_a_client_may_not_rotate_or_delete_it() {
    let authority = Authority::start().await;
    let (root, local) = (
        authority.admin(),
        client(&authority, "local", Role::Admin, "*").await,
    );
    let new = |name: &str, role: Role, certificate_names: Vec<String>| pb::CreateClientRequest {
        name: name.into(),
        roles: vec![role.into()],
        audiences: vec![AUDIENCE.into()],
        certificate_names,
        ..Default::default()
    };
    for request in [
        new("service", Role::Service, Vec::new()),
        new("certified", Role::Issuer, vec!["a.test".into()]),
    ] {
        let name = request.name.clone();
        assert_eq!(
            refusal(local.clients().create_client(request.clone()).await),
            Reason::Forbidden
        );
        root.clients().create_client(request).await.unwrap();
        let rotate = pb::RotateClientKeyRequest {
            name: name.clone(),
            overlap: None,
            ..Default::default()
        };
        assert_eq!(
            refusal(local.clients().rotate_client_key(rotate.clone()).await),
            Reason::Forbidden
        );
        assert_eq!(
            refusal(
                local
                    .clients()
                    .delete_client(pb::DeleteClientRequest { name })
                    .await
            ),
            Reason::Forbidden
        );
        root.clients().rotate_client_key(rotate).await.unwrap();
    }
}

#[tokio::test]
async fn lifting_a_ban_takes_the_authority_of_all_who_imposed_it() {
    let authority = Authority::start().await;
    let (root, local) = (
        authority.admin(),
        client(&authority, "local", Role::Admin, "*").await,
    );
    let (own, other) = (
        client(&authority, "own", Role::Issuer, AUDIENCE).await,
        client(&authority, "other", Role::Issuer, "x").await,
    );
    for (imposers, too_weak, strong_enough) in [
        (&[&own][..], &[&other][..], &own),
        (&[&own, &other], &[&own, &other], &local),
        (&[&local], &[&own, &other], &local),
        (&[&root, &other], &[&other, &local], &root),
        (&[&other, &root], &[&other, &local], &root),
    ] {
        for imposer in imposers {
            imposer.disable("ann").await.unwrap();
        }
        for weak in too_weak {
            assert_eq!(refusal(weak.enable("ann").await), Reason::Forbidden);
        }
        assert_eq!(
            refusal(own.issue(login("ann")).await),
            Reason::SubjectDisabled
        );
        strong_enough.enable("ann").await.unwrap();
        own.sign_in("ann").await;
    }
}

#[tokio::test]
async fn reinstating_a_token_takes_the_authority_of_all_who_revoked_it() {
    let authority = Authority::start().await;
    let (root, issuer) = (
        authority.admin(),
        client(&authority, "issuer", Role::Issuer, AUDIENCE).await,
    );
    let (own, other) = (
        client(&authority, "own", Role::Admin, AUDIENCE).await,
        client(&authority, "other", Role::Admin, "x").await,
    );
    let token = root.sign_in("ann").await.access_token;
    for (revokers, too_weak, strong_enough) in [
        (&[&issuer][..], &other, &own),
        (&[&own, &root], &own, &root),
        (&[&own], &other, &own),
    ] {
        for revoker in revokers {
            revoker.revoke(Target::Token(token.clone())).await.unwrap();
        }
        assert_eq!(
            refusal(too_weak.reinstate(&jwt::id(&token)).await),
            Reason::Forbidden
        );
        assert_eq!(root.verdict(&token).await, Err(Reason::TokenRevoked));
        strong_enough.reinstate(&jwt::id(&token)).await.unwrap();
        assert_eq!(root.verdict(&token).await, Ok(()));
    }
}

#[tokio::test]
async fn a_ban_that_the_release_stored_takes_an_admin_to_lift() {
    let Some(release) = tools::release() else {
        return;
    };
    let mut authority = Authority::builder().released(&release).start().await;
    authority.admin().disable("ann").await.unwrap();
    authority.stop().await;
    authority.upgrade();
    authority.restart().await;
    assert_eq!(
        refusal(
            client(&authority, "issuer", Role::Issuer, "*")
                .await
                .enable("ann")
                .await
        ),
        Reason::Forbidden
    );
    client(&authority, "local", Role::Admin, "*")
        .await
        .enable("ann")
        .await
        .unwrap();
}
