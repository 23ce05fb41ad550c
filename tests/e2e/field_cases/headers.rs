use crate::prelude::*;

/// The statuses of `/auth` for each list of `Authorization` headers, in which `{}` stands for a
/// good token.
async fn statuses<const N: usize>(requests: [&[&str]; N]) -> [u16; N] {
    let authority = Authority::start().await;
    let sidecar = Sidecar::start(&authority).await;
    let token = authority.admin().sign_in("ann").await.access_token;
    let mut statuses = [0; N];
    for (status, values) in statuses.iter_mut().zip(requests) {
        let values: Vec<_> = values
            .iter()
            .map(|value| value.replace("{}", &token))
            .collect();
        let headers: Vec<_> = values
            .iter()
            .map(|value| ("authorization", value.as_str()))
            .collect();
        *status = sidecar.connect().await.get("/auth", &headers).await.status;
    }
    statuses
}

#[tokio::test]
async fn the_bearer_scheme_may_have_any_case_and_several_spaces() {
    assert_eq!(
        statuses([&["bearer {}"], &["BEARER {}"], &["Bearer    {}"]]).await,
        [200; 3]
    );
}

#[tokio::test]
async fn anything_beside_the_token_is_refused() {
    assert_eq!(
        statuses([
            &["Bearer {} x"],
            &["Bearer x {}"],
            &["Bearer {}, Bearer {}"],
            &["Bearer{}"]
        ])
        .await,
        [401; 4]
    );
}

#[tokio::test]
async fn two_different_authorization_headers_are_a_bad_request() {
    let requests: [&[&str]; 3] = [
        &["Bearer {}", "Bearer x"],
        &["Basic eDp5", "Bearer {}"],
        &["Bearer {}", "Bearer {}"],
    ];
    assert_eq!(statuses(requests).await, [400, 400, 200]);
}

#[tokio::test]
async fn accents_and_line_breaks_in_a_claim_reach_the_header_encoded() {
    let authority = Authority::start().await;
    let sidecar = Sidecar::start(&authority).await;
    let request = pb::IssueRequest {
        client_id: " 100% ".into(),
        ..login("č\r\nx-admin: yes")
    };
    let reply = sidecar
        .auth(&authority.admin().issue(request).await.unwrap().access_token)
        .await;

    assert_eq!(reply.status, 200);
    assert_eq!(reply.header("x-auth-subject"), "%C4%8D%0D%0Ax-admin: yes");
    assert_eq!(reply.header("x-auth-client"), "%20100%25%20");
    assert!(!reply.headers.contains_key("x-admin"));
}
