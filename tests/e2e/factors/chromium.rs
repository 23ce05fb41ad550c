//! Factors and a real provider, in Chromium.

use super::*;
use crate::openid::chromium::in_chromium;

#[tokio::test]
async fn chromium_uses_a_passkey_a_scanned_code_and_a_real_provider_on_pages_that_axe_passes() {
    let (Some(mut script), Some(_), Some(_)) = (
        in_chromium("factors.js"),
        tools::find("oathtool"),
        tools::find("zbarimg"),
    ) else {
        return;
    };
    let (port, secret) = (Port::claim(), tempfile::NamedTempFile::new().unwrap());
    std::fs::write(&secret, "a secret: with/signs+\n").unwrap();
    let provider = format!(
        "[accounts.second_factor]\nrequired_of = ['admin']\n[accounts.providers.corp]\ntitle = 'Corp'\n\
         issuer = 'http://{}'\nclient_id = 'us'\nclient_secret_file = {:?}\ndomains = ['corp.test']",
        port.address(),
        secret.path()
    );
    let builder = Authority::builder().issuer("http://localhost:{port}");
    let authority = builder.config(openid::config(&provider)).start().await;
    ok(Visitor::of(authority.http()).register(BOB, PASSWORD).await);
    cli(&authority, "organization create Acme").await;
    cli(
        &authority,
        &format!("organization set-member Acme {BOB} --role admin"),
    )
    .await;

    script.args([authority.issuer(), port.address().port().to_string()]);
    assert_says(
        &Process::spawn(&mut script).follow().await.success(),
        "done\n",
    );
    let carol = cli(&authority, "user get carol@corp.test").await;
    assert_eq!(
        (&carol["email_verified"], &carol["providers"]),
        (&json!(true), &json!(["corp"]))
    );
}
