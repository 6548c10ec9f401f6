//! The CPU time that it takes to sign a query, to verify a signed one, and to accept a login again. Linux only.
//!
//! Run it with `cargo bench -p housegate-policy --bench verify`.

mod support;

use std::hint::black_box;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use housegate_policy::{
    AuthSettings, Authenticator, JwsValidator, KeySigner, LoginVerifier, Proof, QueryClaims, Signer,
    TOKEN_SETTING, Throttle, sign_query,
};

use self::support::{QUERIES, finish, measure};

fn main() {
    let signer = KeySigner::from_seed([7; 32]);
    let settings = AuthSettings {
        enabled: true,
        allowed_addresses: vec![signer.address()],
        max_token_age: Duration::from_secs(3600),
        ..AuthSettings::default()
    };
    let authenticator = Authenticator::new(&settings, Arc::new(JwsValidator::new(&settings)), None);
    let queries: Vec<_> =
        (0..QUERIES).map(|id| format!("SELECT count() FROM events WHERE id = {id}")).collect();

    let tokens: Vec<_> = measure("signature", || {
        let sign =
            |sql: &String| sign_query(&signer, sql.as_bytes(), SystemTime::now()).expect("a key signs");
        queries.iter().map(sign).collect()
    });
    measure("verified signed query", || {
        for (sql, token) in queries.iter().zip(&tokens) {
            let claims =
                QueryClaims::from_settings([(TOKEN_SETTING.as_bytes(), token.as_bytes())].into_iter());
            let identity = finish(authenticator.authenticate(black_box(&claims), sql.as_bytes()));
            assert_eq!(identity.expect("the token is good").signer, Some(signer.address()));
        }
    });
    // A token is found in the cache as a password of its length is.
    measure_remembered_login("remembered password", 20);
    measure_remembered_login("remembered token of 1,000 bytes", 1000);
}

fn measure_remembered_login(what: &str, length: usize) {
    let password = "p".repeat(length);
    let settings = serde_json::json!({ "provider": "static", "static": { "users": { "alice": { "password": password } } } });
    let settings = serde_json::from_value(settings).expect("an auth section");
    let verifier = LoginVerifier::new(&settings).expect("it has no mistake").expect("it has a provider");
    let throttle = Throttle::new(&prometheus::Registry::new());
    let proof = Proof::Password { user: "alice", password: password.as_bytes() };
    let log_in =
        || finish(verifier.verify(&throttle, black_box(proof), [127, 0, 0, 1].into())).expect("it is right");
    log_in();
    measure(what, || (0..QUERIES).for_each(|_| drop(log_in())));
}
