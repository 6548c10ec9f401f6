use serde_json::{Value, json};

use super::*;

const ROOMY: Caps = Caps { rows: 100, bytes: 10_000 };
const HEAD: &str = "[\"n\"]\n[\"UInt8\"]\n";

/// Reads `text` in pieces of every size, which must all give the same.
fn read_text(text: &str, caps: Caps, is_whole: bool) -> Result<Value, String> {
    let in_pieces = |size| {
        let mut reader = RowReader::new(caps);
        let is_read = text.as_bytes().chunks(size).all(|piece| reader.feed(piece).is_continue());
        reader.finish(is_whole && is_read).map(|table| json!(table))
    };
    let outcome = in_pieces(text.len());
    assert!((1..text.len()).all(|size| in_pieces(size) == outcome), "{text}");
    outcome
}

#[test]
fn only_a_row_past_a_cap_truncates() {
    let text = format!("{HEAD}[1]\n[2]\n");
    let truncated = |rows, bytes| read_text(&text, Caps { rows, bytes }, true).unwrap()["truncated"].clone();
    assert_eq!(truncated(2, 8), Value::Null);
    let by_rows =
        json!({ "reason": "max_result_rows", "limit": 1, "returned_rows": 1, "returned_bytes_approx": 4 });
    assert_eq!(truncated(1, 8), by_rows);
    assert_eq!(truncated(2, 7)["reason"], "max_result_bytes");
}

#[test]
fn a_result_that_stops_early_is_an_error() {
    let block =
        "\r\n__exception__\r\ntag\r\nCode: 395. DB::Exception: two\nlines\n36 tag\r\n__exception__\r\n";
    let message = Err("Code: 395. DB::Exception: two\nlines".to_owned());
    assert_eq!(read_text(&format!("{HEAD}[1]\n{block}"), Caps { rows: 1, bytes: 4 }, false), message);
    assert_eq!(read_text(&format!("{HEAD}[1]\n[2{block}"), ROOMY, true), message);
    for (text, is_whole) in
        [(format!("{HEAD}[1]\n"), false), (format!("{HEAD}[1"), true), (HEAD[..6].into(), true)]
    {
        assert!(read_text(&text, ROOMY, is_whole).unwrap_err().contains("was cut"), "{text}");
    }
}

#[test]
fn numbers_keep_their_digits() {
    for (kind, cell, expected) in [
        (
            "Array(Int64)",
            "[9007199254740991,-9007199254740993]",
            json!([9007199254740991_u64, "-9007199254740993"]),
        ),
        ("Array(UInt64)", r#"["1","9007199254740992"]"#, json!([1, "9007199254740992"])),
        ("Float64", "100000000000000000000", json!(1e20)),
        ("Map(UInt8, Nullable(Decimal(9, 2)))", r#"{"1":1.5,"2":null}"#, json!({ "1": "1.5", "2": null })),
        ("Tuple(`a b` Decimal(4, 2), c Float32)", r#"{"a b":2,"c":0.5}"#, json!({ "a b": "2", "c": 0.5 })),
        ("Tuple(Decimal(4, 2), UInt8)", "[2,2]", json!(["2", 2])),
        ("Dynamic", "[0.5,0.12345678901234567890123]", json!([0.5, "0.12345678901234567890123"])),
    ] {
        let table = read_text(&format!("[\"c\"]\n[\"{kind}\"]\n[{cell}]\n"), ROOMY, true).unwrap();
        assert_eq!(table["rows"][0][0], expected, "{kind}");
    }
}

#[test]
fn deep_nesting_exhausts_no_stack() {
    let (open, close) = ("[".repeat(20_000), "]".repeat(20_000));
    let kind = format!("{}UInt8{}", "Array(".repeat(20_000), ")".repeat(20_000));
    let mut reader = RowReader::new(Caps { rows: 1, bytes: 50_000 });
    assert!(reader.feed(format!("[\"c\"]\n[\"{kind}\"]\n[{open}{close}]\n").as_bytes()).is_continue());
    assert_eq!(reader.finish(true).unwrap().count, 1);
}

#[test]
fn values_that_clickhouse_would_change_are_refused() {
    for (kind, value, expected) in [
        ("UInt8", json!(255), Some("255")),
        ("UInt8", json!(256), None),
        ("UInt8", json!(-1), None),
        ("Int8", json!(-128), Some("-128")),
        ("Int8", json!(128), None),
        ("Int32", json!(3.0), Some("3")),
        ("Int32", json!(3.5), None),
        ("UInt64", json!("18446744073709551616"), None),
        ("UInt128", json!(1e30), None),
        ("UInt256", json!("9".repeat(78)), None),
        ("Decimal(9, 2)", json!("-1.50"), Some("-1.5")),
        ("Decimal(9, 2)", json!(1.239), None),
        ("Date", json!("2020-13-45"), None),
        ("Date", json!("1950-01-01"), None),
        ("Date32", json!("1950-01-01"), Some("1950-01-01")),
        ("DateTime('UTC')", json!("1970-01-01T02:00:05+02:00"), Some("0000000005")),
        ("DateTime", json!("2020-01-01 10:00:00"), Some("2020-01-01 10:00:00")),
        ("DateTime64(3)", json!("1969-12-31T23:59:54.5Z"), Some("-0000000005.500000000")),
        ("String", Value::Null, None),
        ("LowCardinality(Nullable(String))", json!("\\N\t"), Some(r"\\N\t")),
        ("Array(Nullable(String))", json!(["a'b", null]), Some(r"['a\'b',NULL]")),
        ("Array(UInt64)", json!(["1,2"]), None),
        (r"Enum8('a,' = 1, 'b\'c' = 2)", json!("b'c"), Some("b'c")),
        ("Enum8('a' = 1)", json!("b"), None),
        (
            "Map(UInt8, Tuple(a Bool, b String))",
            json!({ "1": { "b": "x", "a": true } }),
            Some("{1:(true,'x')}"),
        ),
    ] {
        assert_eq!(Type::parse(kind).bind(&value).ok().as_deref(), expected, "{kind} {value}");
    }
}
