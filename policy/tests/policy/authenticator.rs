//! From a query's settings to its identity.

use std::sync::Arc;
use std::time::SystemTime;

use housegate_policy::{
    AuthSettings, Authenticator, Identity, JwsValidator, KeySigner, MAINTENANCE_SETTING, PAYER_SETTING,
    PLATFORM_OPERATOR_SETTING, QueryClaims, Signer, TOKEN_SETTING, is_gateway_setting, sign_query,
};

const SQL: &[u8] = b"SELECT 1";
const USER: u8 = 1;
const HOST: u8 = 2;
const OPERATOR: u8 = 3;

fn key(who: u8) -> KeySigner {
    KeySigner::from_seed([who; 32])
}

fn token(who: u8) -> String {
    format!("'{}'", sign_query(&key(who), SQL, SystemTime::now()).unwrap())
}

fn enabled() -> AuthSettings {
    AuthSettings {
        enabled: true,
        platform_operator_addresses: vec![key(OPERATOR).address()],
        ..Default::default()
    }
}

fn claims<'a>(settings: &[(&'a str, &'a str)]) -> QueryClaims<'a> {
    QueryClaims::from_settings(settings.iter().map(|(name, value)| (name.as_bytes(), value.as_bytes())))
}

async fn authenticate(auth: &AuthSettings, settings: &[(&str, &str)]) -> Result<Identity, String> {
    let authenticator =
        Authenticator::new(auth, Arc::new(JwsValidator::new(auth)), Some(key(HOST).address()));
    authenticator.authenticate(&claims(settings), SQL).await.map_err(|refusal| refusal.message)
}

#[tokio::test]
async fn the_last_token_and_the_first_payer_count() {
    let settings = [
        (TOKEN_SETTING, "'stale'"),
        (PAYER_SETTING, "''"),
        (PAYER_SETTING, "\"'0xAbC'\""),
        (TOKEN_SETTING, &token(USER)),
        (PAYER_SETTING, "'other'"),
    ];
    let expected =
        Identity { signer: Some(key(USER).address()), payer: Some("0xAbC".into()), ..Identity::default() };
    assert_eq!(authenticate(&enabled(), &settings).await, Ok(expected));
}

#[tokio::test]
async fn an_unsigned_query_passes_only_where_allowed_and_gains_nothing() {
    let settings = [(PAYER_SETTING, "'p'"), (MAINTENANCE_SETTING, "1"), (TOKEN_SETTING, "")];
    let lenient = AuthSettings { allow_no_auth: true, ..enabled() };
    let missing = "jws validation: missing authentication token";
    assert_eq!(authenticate(&enabled(), &settings).await, Err(missing.to_owned()));
    assert_eq!(authenticate(&lenient, &settings).await, Ok(Identity::default()));

    let bad = [(TOKEN_SETTING, "'junk'")];
    assert!(authenticate(&lenient, &bad).await.unwrap_err().starts_with("jws validation: invalid JWS token"));
    assert_eq!(authenticate(&AuthSettings::default(), &bad).await, Ok(Identity::default()));
}

#[tokio::test]
async fn each_bypass_belongs_to_its_own_signers() {
    for (setting, owner) in [(MAINTENANCE_SETTING, HOST), (PLATFORM_OPERATOR_SETTING, OPERATOR)] {
        for who in [USER, HOST, OPERATOR] {
            let token = token(who);
            match authenticate(&enabled(), &[(TOKEN_SETTING, &token), (setting, " 'True'")]).await {
                Ok(identity) => assert!(who == owner && identity.bypass),
                Err(message) => assert!(who != owner && message.contains("is reserved for"), "{message}"),
            }
            let withdrawn = [(TOKEN_SETTING, token.as_str()), (setting, "1"), (setting, "0")];
            assert!(!authenticate(&enabled(), &withdrawn).await.unwrap().bypass);
        }
    }
}

#[tokio::test]
async fn a_payer_is_short_printable_text() {
    for payer in ["a\nb", &"a".repeat(257)] {
        let outcome =
            authenticate(&enabled(), &[(TOKEN_SETTING, &token(USER)), (PAYER_SETTING, payer)]).await;
        assert!(outcome.unwrap_err().contains("at most 256 bytes"));
    }
}

#[test]
fn only_our_settings_are_claims() {
    assert!(claims(&[("max_threads", "1"), ("SQL_x_other", "'a'")]).is_empty());
    assert!(!claims(&[(MAINTENANCE_SETTING, "0")]).is_empty());
    assert!(is_gateway_setting(b"SQL_x_auth_token") && !is_gateway_setting(b"x_auth_token"));
}
