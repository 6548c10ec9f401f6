"""Use clickhouse-driver through a gateway and directly, and demand the same outcome of both.

Each scenario also checks what it can foresee, so that two equal failures do not pass.
"""

import argparse
import sys
import uuid
from collections.abc import Callable
from datetime import date
from decimal import Decimal

from clickhouse_driver import Client
from clickhouse_driver.errors import ServerException

MIXED_COLUMNS = """
    number, toInt8(number) AS tiny, number / 7 AS ratio, toString(number) AS text,
    repeat('é', number % 200) AS long_text, toFixedString(toString(number % 10), 3) AS fixed,
    if(number % 3 = 0, NULL, number) AS maybe, toLowCardinality(toString(number % 300)) AS label,
    range(number % 4) AS list, (number, 'x') AS pair, map(toString(number), [number]) AS mapping,
    toDate('2026-01-01') + number % 365 AS day, toDateTime64(number, 3, 'UTC') AS moment,
    toDecimal64(number, 4) AS money, toIPv4(toUInt32(number)) AS ip, reinterpretAsUUID(number) AS id
"""

SCENARIOS: dict[str, Callable[[Client], object]] = {}


def scenario(function: Callable[[Client], object]) -> Callable[[Client], object]:
    SCENARIOS[function.__name__] = function
    return function


def new_table(client: Client, columns: str) -> str:
    name = f"t_{uuid.uuid4().hex}"
    client.execute(f"CREATE TABLE {name} ({columns}) ENGINE = MergeTree ORDER BY tuple()")
    return name


def error_code(client: Client, sql: str, *rows: object, settings: dict[str, int]) -> int:
    try:
        client.execute(sql, *rows, settings=settings)
    except ServerException as error:
        return int(error.code)
    raise AssertionError("no exception")


@scenario
def location(client: Client) -> object:
    return client.execute("SELECT getMacro('replica'), currentDatabase(), currentUser()")


@scenario
def select(client: Client) -> object:
    sql = f"SELECT {MIXED_COLUMNS} FROM numbers(5000)"
    rows, types = client.execute(sql, with_column_types=True, settings={"max_block_size": 1500})
    assert len(rows) == 5000
    return rows, types


@scenario
def select_nothing(client: Client) -> object:
    return client.execute(f"SELECT {MIXED_COLUMNS} FROM numbers(0)", with_column_types=True)


@scenario
def select_blocks_of_many_frames(client: Client) -> object:
    rows = client.execute("SELECT number, repeat(hex(sipHash128(number)), 4) FROM numbers(70000)")
    assert len(rows) == 70000
    return rows


@scenario
def insert_blocks(client: Client) -> object:
    table = new_table(
        client,
        "n UInt64, text String, label LowCardinality(String), list Array(Nullable(Int32)), "
        "day Date, money Decimal(9, 2)",
    )
    rows = [
        (n, f"row {n} " * 20, f"label {n % 7}", [n, None], date(2026, 1, 1 + n % 28), Decimal(n) / 4)
        for n in range(20000)
    ]
    # The driver sends a block as one frame, and these are larger than any that a server makes.
    client.execute(f"INSERT INTO {table} VALUES", rows, settings={"insert_block_size": 9000})
    assert client.execute(f"SELECT * FROM {table} ORDER BY n") == rows
    return len(rows)


@scenario
def insert_inline(client: Client) -> object:
    table = new_table(client, "n UInt64, text String")
    client.execute(f"INSERT INTO {table} VALUES (1, 'it''s; USE other'), (2, 'two')")
    rows = client.execute(f"SELECT * FROM {table} ORDER BY n")
    assert rows == [(1, "it's; USE other"), (2, "two")]
    return rows


@scenario
def insert_through_input(client: Client) -> object:
    table = new_table(client, "n UInt64")
    client.execute(f"INSERT INTO {table} SELECT x * 2 FROM input('x UInt32') FORMAT Native", [(1,), (20,)])
    rows = client.execute(f"SELECT n FROM {table} ORDER BY n")
    assert rows == [(2,), (40,)]
    return rows


@scenario
def insert_that_fails_midway(client: Client) -> object:
    table = new_table(client, "n UInt64, CONSTRAINT small CHECK n < 15")
    settings = {"insert_block_size": 10, "async_insert": 0}
    settings |= {"min_insert_block_size_rows": 0, "min_insert_block_size_bytes": 0}
    rows = [(n,) for n in range(100)]
    assert error_code(client, f"INSERT INTO {table} VALUES", rows, settings=settings) == 469
    return client.execute(f"SELECT count() FROM {table} WHERE n >= 15")


@scenario
def exceptions(client: Client) -> object:
    statements = ["SELEKT 1", "SELECT * FROM no_such_table", "SELECT throwIf(number = 500) FROM numbers(999)"]
    codes = []
    for sql in statements:
        codes.append(error_code(client, sql, settings={"max_block_size": 100}))
        assert client.execute("SELECT 1") == [(1,)]
    assert codes == [62, 60, 395]
    return codes


@scenario
def external_tables(client: Client) -> object:
    tables = [
        {"name": "ids", "structure": [("id", "UInt32")], "data": [{"id": n} for n in range(1000)]},
        {"name": "words", "structure": [("word", "String")], "data": [{"word": "a"}, {"word": "bc"}]},
    ]
    sql = "SELECT (SELECT sum(id) FROM ids), (SELECT groupArray(word) FROM words)"
    rows = client.execute(sql, external_tables=tables)
    assert rows == [(499500, ["a", "bc"])]
    return rows


@scenario
def parameters(client: Client) -> object:
    values = {"n": 41, "text": "some text"}
    rows = client.execute(
        "SELECT {n:UInt8} + 1, {text:String}", values, settings={"server_side_params": True}
    )
    assert rows == [(42, "some text")]
    return rows


@scenario
def totals_and_extremes(client: Client) -> object:
    sql = "SELECT number % 3 AS k, count() FROM numbers(10) GROUP BY k WITH TOTALS ORDER BY k"
    rows = client.execute(sql, settings={"extremes": 1})
    assert rows == [(0, 4), (1, 3), (2, 3), (0, 10), (0, 3), (2, 4)]
    return rows


@scenario
def progress_and_profile(client: Client) -> object:
    running = client.execute_with_progress("SELECT sum(number) FROM numbers(3000000)")
    assert list(running)[-1] == (3000000, 3000000)
    return running.get_result(), client.last_query.profile_info.rows


@scenario
def cancel(client: Client) -> object:
    sql = "SELECT sleepEachRow(0.1) FROM numbers(3000)"
    rows = client.execute_iter(sql, settings={"max_block_size": 1})
    assert next(rows) == (0,)
    assert len(client.cancel()) < 2999
    return client.execute("SELECT 1")


@scenario
def session_state(client: Client) -> object:
    client.execute("SET max_threads = 7")
    client.execute("CREATE TEMPORARY TABLE scratch AS SELECT 5 AS n")
    rows = client.execute("SELECT getSetting('max_threads'), n FROM scratch")
    assert rows == [(7, 5)]
    return rows


def run(name: str, address: str, options: argparse.Namespace) -> object:
    url = f"clickhouse://svc:s3cret@{address}/{options.database}?compression={options.compression}"
    if options.compression != "false":
        url += f"&network_compression_method={options.compression}"  # or the server picks its own
    client = Client.from_url(url)
    try:
        return SCENARIOS[name](client)
    finally:
        client.disconnect()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("gateway", help="host:port")
    parser.add_argument("clickhouse", help="host:port of the server that holds the database")
    parser.add_argument("database")
    parser.add_argument("compression", choices=["false", "lz4", "zstd"])
    options = parser.parse_args()

    for name in SCENARIOS:
        print(name)
        direct = run(name, options.clickhouse, options)
        relayed = run(name, options.gateway, options)
        if relayed != direct:
            sys.exit(f"{name}: the gateway gave {relayed!r:.500}\nand ClickHouse gave {direct!r:.500}")


if __name__ == "__main__":
    main()
