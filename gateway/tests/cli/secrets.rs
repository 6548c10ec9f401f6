//! The `secret-*` commands and encrypted configs, with the `age` program on the other side.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use crate::{Home, assert_lines};

const CONFIG: &str = "upstream: sealed:1\n";

/// A home with `plain.yaml`, our identity `mine`, and `theirs` from `age-keygen`.
fn home_with_keys() -> Home {
    let home = Home::new();
    home.write("plain.yaml", CONFIG);
    home.ok("housegate secret-keygen -o mine; age-keygen -o theirs");
    home
}

fn as_me(script: &str) -> String {
    format!("export HOUSEGATE_AGE_IDENTITY_FILE=mine; {script}")
}

fn mode(path: &Path) -> u32 {
    fs::metadata(path).unwrap().permissions().mode() & 0o777
}

#[test]
fn an_identity_alone_is_enough_to_encrypt_and_load() {
    let home = Home::new();
    home.write("config.json", r#"{"upstream": "sealed:1"}"#);
    let printed = home.ok("housegate secret-keygen > ~/.housegate.age
         HOUSEGATE_AGE_IDENTITY_FILE=~/.housegate.age housegate secret-encrypt config.json config.json.age
         rm config.json
         HOUSEGATE_AGE_IDENTITY_FILE=~/.housegate.age housegate check -config config.json.age");
    assert_lines(&printed, &["upstream: sealed:1"]);
    assert!(home.read("config.json.age").starts_with("-----BEGIN AGE ENCRYPTED FILE-----\n"));
    assert_eq!(mode(&home.path("config.json.age")), 0o644);
}

#[test]
fn keygen_writes_a_private_file_once() {
    let home = Home::new();
    let said = home.run("housegate secret-keygen -o key").stderr;
    assert_eq!(said, format!("Public key: {}", home.ok("age-keygen -y key")));
    assert_eq!(mode(&home.path("key")), 0o600);
    let key = home.read("key");
    home.fails("housegate secret-keygen -o key", 1, "exists");
    assert_eq!(home.read("key"), key);
}

#[test]
fn files_go_both_ways_with_age() {
    let home = home_with_keys();
    home.ok("age-keygen -o third
         (echo '# the team'; age-keygen -y third) > ours.age.recipients
         HOUSEGATE_AGE_RECIPIENTS=$(age-keygen -y mine), housegate secret-encrypt -r $(age-keygen -y theirs) plain.yaml ours.age");
    for identity in ["mine", "theirs", "third"] {
        assert_eq!(home.ok(&format!("age -d -i {identity} ours.age")), CONFIG);
    }
    for armor in ["", "-a"] {
        home.ok(&format!("age {armor} -r $(age-keygen -y theirs) plain.yaml > c.yaml.age"));
        let inline = "HOUSEGATE_AGE_IDENTITY=\"$(cat theirs)\"";
        assert_eq!(home.ok(&as_me(&format!("{inline} housegate secret-decrypt c.yaml.age"))), CONFIG);
        assert_lines(
            &home.ok(&format!("{inline} housegate check -config c.yaml.age")),
            &["upstream: sealed:1"],
        );
    }
    let as_windows_saves_it = format!("\u{feff}\r\n{}\r\n", home.read("ours.age").replace('\n', "\r\n"));
    home.write("w.yaml", as_windows_saves_it);
    assert_eq!(home.ok(&as_me("housegate secret-decrypt w.yaml")), CONFIG);
}

#[test]
fn the_ckh_manager_file_may_be_encrypted() {
    let home = home_with_keys();
    home.write("good", "credential: {subgraph: {username: svc, password: hunter2}}");
    home.write("bad", "credential: {subgraph: {password: hunter2}}");
    home.ok(&as_me("housegate secret-encrypt good good.age; housegate secret-encrypt bad bad.age"));
    let check = |file| format!("CKH_MANAGER_CONFIG={file} housegate check -config plain.yaml");
    home.ok(&as_me(&check("good.age")));
    home.fails(&as_me(&check("bad.age")), 1, "username is missing");
    home.fails(&check("good.age"), 1, "good.age: cannot be decrypted: no age identity is set");
}

#[test]
fn failures_name_their_cause_and_no_key() {
    let home = home_with_keys();
    home.ok(&as_me("housegate secret-encrypt plain.yaml c.age; head -c 200 c.age > cut.age"));
    for (script, expected) in [
        ("housegate secret-encrypt c.age twice.age", "already encrypted"),
        ("housegate secret-decrypt plain.yaml", "not an age-encrypted file"),
        ("housegate secret-decrypt cut.age", "damaged or cut short"),
        ("housegate secret-encrypt -r $(tail -1 mine) plain.yaml d.age", "expected a public key"),
        ("HOUSEGATE_AGE_IDENTITY_FILE= housegate secret-encrypt plain.yaml d.age", "no key to encrypt to"),
        (
            "HOUSEGATE_AGE_IDENTITY_FILE=theirs housegate secret-decrypt c.age",
            "not encrypted to the identity in theirs",
        ),
        ("HOUSEGATE_AGE_IDENTITY_FILE=$(tail -1 mine) housegate secret-decrypt c.age", "expected a path"),
        ("HOUSEGATE_AGE_IDENTITY=$(tail -1 mine)X housegate secret-decrypt c.age", "line 1 is not a key"),
    ] {
        let message = home.fails(&as_me(script), 1, expected);
        assert!(!message.contains(home.read("mine").lines().last().unwrap()), "{message}");
    }
}

#[test]
fn editing_encrypts_changes_and_leaves_no_plain_text() {
    let home = home_with_keys();
    home.write("editor", "echo \"$2\" > edited; ls -l \"$2\" > listing; echo \"$1\" >> \"$2\"");
    home.ok(&as_me("EDITOR='sh editor one' housegate secret-edit 'new one.yaml.age'"));
    home.ok(&as_me("VISUAL='sh editor two' housegate secret-edit 'new one.yaml.age'"));
    assert_eq!(home.ok("age -d -i mine 'new one.yaml.age'"), "one\ntwo\n");
    assert!(home.read("listing").starts_with("-rw-------"));
    let edited = home.read("edited");
    assert!(edited.ends_with("/new one.yaml\n") && !Path::new(edited.trim()).parent().unwrap().exists());

    let before = home.read("new one.yaml.age");
    home.ok(&as_me("EDITOR=true housegate secret-edit 'new one.yaml.age'"));
    home.fails(
        &as_me("EDITOR='sh editor three \"$1\"; false' housegate secret-edit 'new one.yaml.age'"),
        1,
        "nothing was saved",
    );
    assert_eq!(home.read("new one.yaml.age"), before);

    home.ok(&as_me("EDITOR='sh editor more' housegate secret-edit plain.yaml"));
    assert_eq!(home.ok("age -d -i mine plain.yaml"), format!("{CONFIG}more\n"));
}

#[test]
fn editing_does_not_lock_other_recipients_out() {
    let home = home_with_keys();
    home.ok("age -r $(age-keygen -y mine) -r $(age-keygen -y theirs) -o c.age plain.yaml");
    let edit = as_me("EDITOR='echo more >>' housegate secret-edit c.age");
    home.fails(&edit, 1, "encrypted to 2 keys");
    home.ok("(age-keygen -y mine; age-keygen -y theirs) > c.age.recipients");
    home.ok(&edit);
    assert_eq!(home.ok("age -d -i theirs c.age"), format!("{CONFIG}more\n"));
}
