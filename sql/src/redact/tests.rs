use super::*;

/// Each `§` is a place for a credential.
const WITH_CREDENTIALS: &[&str] = &[
    "CREATE USER u IDENTIFIED WITH sha256_password BY §",
    "ALTER USER u ADD IDENTIFIED BY §, bcrypt_password BY §",
    "CREATE DICTIONARY d (a Int8) SOURCE(CLICKHOUSE(USER § PASSWORD §)) COMMENT 'kept'",
    "CREATE NAMED COLLECTION c AS a = §, b = §",
    "SELECT 'kept' FROM remoteSecure(§, d.t, §, concat(§, §)) WHERE a = 'kept'",
    "SELECT * FROM `s3Cluster` /**/ (§, §) JOIN icebergS3(§) USING a",
    "CREATE TABLE t (a String DEFAULT 'kept') ENGINE = PostgreSQL(§, §)",
    "CREATE TABLE t (a Int8) ENGINE = Kafka SETTINGS kafka_format = 'kept', kafka_sasl_password = §",
    "SELECT 1 SETTINGS SQL_x_auth_token = §, log_comment = 'kept'",
    "SET s3_access_key_id=§",
    "BACKUP TABLE t TO S3(§, §) SETTINGS password = §",
    "SELECT decrypt(§, a, §) FROM t WHERE password = §",
];

const SPELLINGS: &[&str] = &["'ZZ''Z\\'Z'", "$$ZZ Z$$", "$a$ZZ) 'Z$a$", "‘ZZZZ’", "\"ZZZZ\""];

#[test]
fn credentials_are_masked_and_the_rest_stays() {
    for template in WITH_CREDENTIALS {
        for secret in SPELLINGS {
            assert_eq!(redact(template.replace('§', secret).as_bytes(), 1000), template.replace('§', MASK));
        }
    }
}

#[test]
fn no_cut_shows_part_of_a_credential() {
    for template in WITH_CREDENTIALS {
        for secret in SPELLINGS {
            let sql = template.replace('§', secret);
            for max_bytes in 0..sql.len() {
                let shown = redact(sql.as_bytes(), max_bytes);
                assert!(!shown.contains('Z') && shown.ends_with('…'), "{shown}");
            }
        }
    }
}

#[test]
fn ordinary_literals_stay() {
    for sql in [
        "SELECT 'password', URLHash('a'), url FROM t WHERE key = 'k' AND token = 't' AND url = 'u'",
        "INSERT INTO users (name, password_hint) VALUES ('a', 'b')",
        "UPDATE t SET key = 'k' WHERE 1",
        "INSERT INTO t SETTINGS a = 1 SELECT key = 'k'",
    ] {
        assert_eq!(redact(sql.as_bytes(), sql.len()), sql);
    }
}

#[test]
fn the_cut_falls_between_characters() {
    assert_eq!(redact("SELECT 'é😀'".as_bytes(), 13), "SELECT 'é…");
    assert_eq!(redact(b"SELECT 1", 0), "…");
    assert_eq!(redact(b"SELECT 1", usize::MAX), "SELECT 1");
}

#[test]
fn binary_rows_become_valid_text() {
    assert_eq!(redact(b"FORMAT RowBinary \xff\xfe", 100), "FORMAT RowBinary \u{fffd}\u{fffd}");
    assert_eq!(redact(&[0xff; 100], 7), "\u{fffd}\u{fffd}…");
}
