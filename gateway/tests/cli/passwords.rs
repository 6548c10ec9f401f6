//! `hash-password`.

use crate::Home;

#[test]
fn a_hash_is_fit_for_a_config_and_bad_input_is_refused() {
    let home = Home::new();
    let hash = home.ok("printf hunter2 | housegate hash-password");
    let user = format!("{{ password: '{}' }}", hash.trim_end());
    home.write(
        "c.yaml",
        format!("upstream: a:1\nauth: {{ provider: static, static: {{ users: {{ a: {user} }} }} }}"),
    );
    assert!(hash.starts_with("$argon2id$") && !home.ok("housegate check -config c.yaml").contains("argon2"));

    home.fails("echo | housegate hash-password", 1, "the password is empty");
    home.fails("head -c 2000 /dev/zero | housegate hash-password", 1, "longer than 1024 bytes");
}
