//! Memberships, and the revocations that follow when a user loses something.

use super::*;

fn membership(pair: &pb::TokenPair) -> Value {
    let claims = jwt::payload(&pair.access_token);
    json!([claims["organization_id"], claims["role"]])
}

async fn whatever_a_user_loses_is_revoked(builder: AuthorityBuilder) {
    let authority = builder.config(CONFIG).start().await;
    let (users, sidecar) = (Users::of(&authority), Sidecar::start(&authority).await);
    let enter = async || {
        users
            .switch(&users.login(ANN, PASSWORD).await.unwrap(), "acme")
            .await
            .unwrap()
    };
    let assert_revoked = async |pair: &pb::TokenPair| {
        assert_eq!(
            sidecar.verdict(&pair.access_token).await,
            Err(Reason::TokenRevoked)
        );
        assert_eq!(refusal(users.refresh(pair).await), Reason::TokenRevoked);
    };
    let ((ann, outside), (_, bobs)) = (
        users.register(ANN).await,
        users.register("bob@example.com").await,
    );
    users.create_organization("acme").await.unwrap();
    for id in ["acme", "nowhere"] {
        assert_eq!(refusal(users.switch(&outside, id).await), Reason::Forbidden);
    }

    users.set_member("acme", ANN, "").await.unwrap();
    let member = users.switch(&outside, "acme").await.unwrap();
    assert_ne!(member.session_id, outside.session_id);
    sidecar
        .comes_to(Err(Reason::TokenRevoked), &outside.access_token)
        .await;
    assert!(users.refresh(&outside).await.is_err());
    let member = users.refresh(&member).await.unwrap();
    assert_eq!(membership(&member), json!(["acme", "member"]));

    assert!(
        users
            .set_member("acme", &ann.id, "owner")
            .await
            .unwrap()
            .confirmed
    );
    assert_eq!(sidecar.verdict(&member.access_token).await, Ok(()));
    let owner = users.switch(&member, "acme").await.unwrap();
    assert_eq!(membership(&owner), json!(["acme", "owner"]));
    assert!(
        users
            .set_member("acme", ANN, "admin")
            .await
            .unwrap()
            .confirmed
    );
    assert_revoked(&owner).await;

    let pair = enter().await;
    assert!(users.remove_member("acme", ANN).await.unwrap().confirmed);
    assert_revoked(&pair).await;

    users.set_member("acme", ANN, "").await.unwrap();
    let pair = enter().await;
    call!(
        users.directory(),
        delete_organization,
        DeleteOrganizationRequest {
            organization_id: "acme",
            wait: seconds(30)
        }
    )
    .unwrap();
    assert_revoked(&pair).await;
    users.create_organization("acme").await.unwrap();
    let pair = users.login(ANN, PASSWORD).await.unwrap();
    assert_eq!(
        refusal(users.switch(&pair, "acme").await),
        Reason::Forbidden
    );

    call!(
        users.directory(),
        set_user_disabled,
        SetUserDisabledRequest {
            user: ANN,
            disabled: true,
            wait: seconds(30)
        }
    )
    .unwrap();
    assert_eq!(
        sidecar.verdict(&pair.access_token).await,
        Err(Reason::TokenRevoked)
    );
    assert_eq!(
        refusal(users.login(ANN, PASSWORD).await),
        Reason::SubjectDisabled
    );
    call!(
        users.directory(),
        set_user_disabled,
        SetUserDisabledRequest { user: ANN }
    )
    .unwrap();
    assert_revoked(&pair).await;

    users.set_member("acme", ANN, "").await.unwrap();
    let pair = enter().await;
    call!(
        users.directory(),
        delete_user,
        DeleteUserRequest {
            user: ANN,
            wait: seconds(30)
        }
    )
    .unwrap();
    assert_revoked(&pair).await;
    assert_eq!(
        refusal(users.login(ANN, PASSWORD).await),
        Reason::InvalidCredentials
    );
    assert_eq!(
        call!(
            users.directory(),
            list_members,
            ListMembersRequest {
                organization_id: "acme"
            }
        )
        .unwrap()
        .members,
        []
    );
    assert_ne!(users.register(ANN).await.0.id, ann.id);
    assert_eq!(sidecar.verdict(&bobs.access_token).await, Ok(()));

    a_switch_does_not_outlive_a_racing_removal(&users, &sidecar).await;
    super::import::a_thousand_are_imported_once_by_two_callers(&users).await;
}

async fn a_switch_does_not_outlive_a_racing_removal(users: &Users, sidecar: &Sidecar) {
    for head_start in 0..6 {
        users.set_member("acme", ANN, "").await.unwrap();
        let pair = users.login(ANN, PASSWORD).await.unwrap();
        let removal = async {
            // Calls that change nothing shift the removal against the switch.
            for _ in 0..head_start {
                call!(
                    users.directory(),
                    list_organizations,
                    ListOrganizationsRequest {}
                )
                .unwrap();
            }
            users.remove_member("acme", ANN).await.unwrap()
        };
        let (switched, removed) = tokio::join!(users.switch(&pair, "acme"), removal);
        assert!(removed.confirmed);
        match switched {
            Ok(pair) => {
                assert_eq!(
                    sidecar.verdict(&pair.access_token).await,
                    Err(Reason::TokenRevoked)
                );
                assert!(users.refresh(&pair).await.is_err());
            }
            refused => {
                assert!(matches!(
                    refusal(refused),
                    Reason::TokenRevoked | Reason::Forbidden | Reason::InvalidToken
                ));
            }
        }
    }
}

#[tokio::test]
async fn whatever_a_user_loses_is_revoked_on_sqlite() {
    whatever_a_user_loses_is_revoked(Authority::builder()).await;
}

#[tokio::test]
async fn whatever_a_user_loses_is_revoked_on_postgres() {
    let Some(stores) = Stores::postgres().await else {
        return;
    };
    whatever_a_user_loses_is_revoked(stores.authority()).await;
}

#[tokio::test]
async fn whatever_a_user_loses_is_revoked_with_redis() {
    let Some(stores) = Stores::with_redis().await else {
        return;
    };
    whatever_a_user_loses_is_revoked(stores.authority()).await;
}

#[tokio::test]
async fn a_session_is_replaced_once_and_an_empty_id_leaves_the_organization() {
    let (authority, users) = start("").await;
    let (ann, pair) = users.register(ANN).await;
    users.create_organization("acme").await.unwrap();
    users.set_member("acme", ANN, "").await.unwrap();
    let winners = Vec::from_iter(
        join_all((0..4).map(|_| users.switch(&pair, "acme")))
            .await
            .into_iter()
            .flatten(),
    );
    assert_eq!(
        (
            winners.len(),
            authority.admin().sessions_of(&ann.id).await.unwrap().len()
        ),
        (1, 1)
    );
    assert_eq!(
        membership(&users.switch(&winners[0], "").await.unwrap()),
        json!([null, null])
    );
}

#[tokio::test]
async fn lists_come_in_pages_and_bad_names_are_refused() {
    let (_authority, users) = start("").await;
    for (id, email) in [
        ("a", ANN),
        ("a-b", "bob@example.com"),
        ("b", "eve@example.com"),
    ] {
        users.create_organization(id).await.unwrap();
        call!(
            users.directory(),
            create_user,
            CreateUserRequest { email: email }
        )
        .unwrap();
        users.set_member("a", email, "").await.unwrap();
    }
    users.set_member("a-b", ANN, "").await.unwrap();

    let first = call!(
        users.directory(),
        list_organizations,
        ListOrganizationsRequest { page_size: 2 }
    )
    .unwrap();
    let last = call!(
        users.directory(),
        list_organizations,
        ListOrganizationsRequest {
            page_token: first.next_page_token
        }
    )
    .unwrap();
    assert_eq!(
        (
            first.organizations.len(),
            &*last.organizations[0].id,
            &*last.next_page_token
        ),
        (2, "b", "")
    );
    let first = call!(
        users.directory(),
        list_members,
        ListMembersRequest {
            organization_id: "a",
            page_size: 2
        }
    )
    .unwrap();
    let last = call!(
        users.directory(),
        list_members,
        ListMembersRequest {
            organization_id: "a",
            page_token: first.next_page_token
        }
    )
    .unwrap();
    assert_eq!(
        (
            first.members.len(),
            last.members.len(),
            &*last.next_page_token
        ),
        (2, 1, "")
    );

    assert_eq!(
        refusal(users.create_organization("a").await),
        Reason::AlreadyExists
    );
    assert_eq!(
        refusal(users.create_organization("a/b").await),
        Reason::InvalidArgument
    );
    assert_eq!(
        refusal(users.set_member("a", ANN, "king").await),
        Reason::InvalidArgument
    );
    assert_eq!(
        refusal(users.set_member("c", ANN, "").await),
        Reason::NotFound
    );
    assert_eq!(
        refusal(users.remove_member("a", "nobody@example.com").await),
        Reason::NotFound
    );
}
