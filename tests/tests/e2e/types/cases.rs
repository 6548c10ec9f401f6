//! Every column type, as an expression of `number`.

/// Types of one fixed width, and the strings.
pub fn scalars() -> Vec<String> {
    let integers = [8, 16, 32, 64, 128, 256]
        .map(|bits| [format!("toUInt{bits}(number)"), format!("toInt{bits}(number)")]);
    let others = [
        "toFloat32(number)",
        "toFloat64(number)",
        "toBFloat16(number)",
        "toBool(number % 2)",
        "toDate(number)",
        "toDate32(number)",
        "toDateTime(number)",
        "toDateTime(number, 'Asia/Tokyo')",
        "toDateTime64(number, 3)",
        "toDateTime64(number, 9, 'UTC')",
        "CAST(number, 'Time')",
        "CAST(number, 'Time64(6)')",
        "CAST(number, 'Decimal(9, 2)')",
        "CAST(number, 'Decimal(10, 2)')",
        "CAST(number, 'Decimal(18, 0)')",
        "CAST(number, 'Decimal(19, 4)')",
        "CAST(number, 'Decimal(38, 9)')",
        "CAST(number, 'Decimal(39, 9)')",
        "CAST(number, 'Decimal(76, 20)')",
        "toIPv4(toUInt32(number))",
        "toIPv6('::' || toString(number))",
        "reinterpretAsUUID(toString(number))",
        r"CAST(number % 2, $$Enum8('a, b)' = 0, 'it\'s (' = 1)$$)",
        "CAST(number % 2, $$Enum16('`' = 0, 'ü' = 1, 'x' = -300)$$)",
        "toFixedString(toString(number), 7)",
        "toString(number)",
        "repeat('x', number * 13 % 150)",
    ];
    integers.into_iter().flatten().chain(others.map(str::to_owned)).collect()
}

/// Types that a table cannot store.
pub fn transient() -> Vec<String> {
    let units =
        "Nanosecond Microsecond Millisecond Second Minute Hour Day Week Month Quarter Year".split(' ');
    let others = ["materialize(NULL)", "materialize([])", "materialize([NULL])", "materialize(map())"];
    units.map(|unit| format!("toInterval{unit}(number)")).chain(others.map(str::to_owned)).collect()
}

pub fn composites() -> Vec<String> {
    owned(&[
        "nullIf(number, 3)",
        "nullIf(toString(number), '3')",
        "range(number % 4)",
        "arrayMap(n -> arrayMap(m -> nullIf(toString(m), '1'), range(n)), range(number % 4))",
        "materialize(CAST([], 'Array(Array(String))'))",
        "materialize(tuple())",
        "(number, toString(number), (toUInt8(number), [toString(number)]))",
        "CAST((number, 'x', 1), 'Tuple(`a, b)` UInt64, String String, `c\\\\`d` UInt8)')",
        "CAST(if(number % 3 = 0, NULL, (number, 'x')), 'Nullable(Tuple(UInt64, String))')",
        "map(toString(number), range(number % 3), 'k', [])",
        "CAST([(number, 'x')], 'Nested(n UInt64, s String)')",
        "CAST(number, 'SimpleAggregateFunction(sum, UInt64)')",
        "CAST([toString(number)], 'SimpleAggregateFunction(groupUniqArrayArray(5), Array(String))')",
        "toLowCardinality(toString(number % 3))",
        "toLowCardinality(nullIf(toString(number % 3), '1'))",
        "toLowCardinality(toUInt32(number))",
        "toLowCardinality(toFixedString(toString(number % 3), 2))",
        "CAST(arrayMap(toString, range(number % 3)), 'Array(LowCardinality(String))')",
        "materialize(CAST([], 'Array(LowCardinality(String))'))",
        "CAST(map(toString(number), 'v'), 'Map(LowCardinality(String), LowCardinality(Nullable(String)))')",
    ])
}

pub fn geometry_and_vectors() -> Vec<String> {
    let shapes = [
        ("(number, 1)", "Point"),
        ("[(number, 1), (2, 3)]", "Ring"),
        ("[(number, 1)]", "LineString"),
        ("[(number, 1), (2, 3), (4, 5)]", "MultiPoint"),
        ("[[(number, 1)], []]", "Polygon"),
        ("[[(number, 1), (2, 3)]]", "MultiLineString"),
        ("[[[(number, 1)]], [[]]]", "MultiPolygon"),
    ]
    .map(|(value, name)| format!("CAST({value}, '{name}')"));
    let any_shape = shapes.each_ref().map(|shape| format!("CAST({shape}, 'Geometry')")).join(", ");
    let vectors =
        [(3, "BFloat16, 3"), (9, "Float32, 9"), (8, "Float64, 8"), (32, "Float32, 32, 16"), (5, "Int8, 5")]
            .map(|(length, arguments)| {
                format!("CAST(arrayMap(n -> n + number % 9, range({length})), 'QBit({arguments})')")
            });
    shapes.into_iter().chain([format!("[{any_shape}][number % 8 + 1]")]).chain(vectors).collect()
}

/// Values of many types, of which some sort before `SharedVariant` and some after.
const MIXED: &str = "[number::Dynamic, toString(number)::Dynamic, range(number % 3)::Dynamic, NULL::Dynamic,
    toLowCardinality('x')::Dynamic, (1, 'a')::Dynamic, toDate(number)::Dynamic, ['s']::Dynamic,
    toDecimal32(number, 1)::Dynamic][number % 9 + 1]";

const DOCUMENT: &str = r#"'{"a":' || toString(number) || ',"b":{"c":"x","d":[1,2]},"k' || toString(number % 5)
    || '":' || ['1', '"s"', '[{"in":1},{"side":"x"}]', 'null'][number % 4 + 1] || ',"z y":["q"]}'"#;

/// Types whose prefix says what they hold.
pub fn self_describing() -> Vec<String> {
    let variant = "Variant(UInt64, String, Array(LowCardinality(String)), Array(UInt8))";
    let members = format!(
        "[CAST(number, '{variant}'), CAST(toString(number) || 'x', '{variant}'), NULL,
          CAST(['a']::Array(LowCardinality(String)), '{variant}')]"
    );
    vec![
        format!("{members}[number % 4 + 1]"),
        members,
        MIXED.to_owned(),
        format!("CAST({MIXED}, 'Dynamic(max_types=2)')"),
        format!("CAST({MIXED}, 'Dynamic(max_types=0)')"),
        format!("map('k', ([{MIXED}], 1))"),
        "materialize(CAST([], 'Array(Dynamic)'))".to_owned(),
        "materialize(CAST(NULL, 'Dynamic'))".to_owned(),
        "materialize(CAST('{}', 'JSON'))".to_owned(),
        format!("CAST({DOCUMENT}, 'JSON')"),
        format!("CAST({DOCUMENT}, 'JSON(max_dynamic_paths=2, max_dynamic_types=1)')"),
        format!(
            "CAST({DOCUMENT}, $$JSON(`z y` Array(LowCardinality(String)), a UInt16, b.c String,
                SKIP b.d, SKIP REGEXP 'k[0),]')$$)"
        ),
        format!("[CAST({DOCUMENT}, 'Nullable(JSON(b JSON(c String)))'), NULL]"),
    ]
}

/// Each expression inside an Array, a Tuple and a Map.
pub fn nested(expressions: &[String]) -> Vec<String> {
    let nest = |value| format!("map('k', (arrayMap(n -> {value}, range(number % 3)), {value}))");
    expressions.iter().map(nest).collect()
}

pub fn nullable(expressions: &[String]) -> Vec<String> {
    expressions.iter().map(|value| format!("if(number % 3 = 1, NULL, {value})")).collect()
}

fn owned(expressions: &[&str]) -> Vec<String> {
    expressions.iter().map(|&expression| expression.to_owned()).collect()
}
