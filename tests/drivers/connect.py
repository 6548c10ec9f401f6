"""Use clickhouse-connect as a program would: typed rows, each compression, sessions, streams and errors."""

import argparse

import clickhouse_connect
from clickhouse_connect.driver.exceptions import ClickHouseError
from clickhouse_connect.driver.external import ExternalData

ROWS = [(index, f"row {index} é", [index % 7] * 3) for index in range(20000)]


def exercise(host: str, port: int, database: str, compress: bool | str) -> None:
    client = clickhouse_connect.get_client(host=host, port=port, database=database, compress=compress)
    client.command("CREATE OR REPLACE TABLE t (n UInt64, s String, a Array(UInt8)) ENGINE = Memory")
    assert client.insert("t", ROWS).written_rows == len(ROWS)
    assert client.query("SELECT * FROM t ORDER BY n").result_rows == ROWS
    assert client.query("SELECT {s:String}", parameters={"s": "a'b&c"}).result_rows == [("a'b&c",)]

    client.command("SET max_block_size = 1234")
    assert client.command("SELECT getSetting('max_block_size')") == 1234
    with client.query_row_block_stream("SELECT number FROM numbers(10000)") as blocks:
        assert sum(len(block) for block in blocks) == 10000

    wanted = ExternalData(file_name="wanted", data=b"3\n5\n", fmt="TSV", structure=["n UInt64"])
    assert client.query("SELECT sum(n) FROM t WHERE n IN wanted", external_data=wanted).result_rows == [(8,)]
    assert client.query("SELECT 1", settings={"query_id": f"{database}-id"}).query_id == f"{database}-id"

    for sql in ["SELECT throwIf(1, 'early')", "SELECT throwIf(number = 2000000, 'late') FROM system.numbers"]:
        try:
            client.query(sql)
        except Exception as error:
            assert "395" in str(error), error
        else:
            raise AssertionError(f"{sql} succeeded")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("address", help="host:port")
    parser.add_argument("database")
    parser.add_argument("--refused", action="store_true", help="log in wrongly, and print the error")
    options = parser.parse_args()
    host, port = options.address.split(":")

    if options.refused:
        try:
            clickhouse_connect.get_client(host=host, port=int(port), username="alice", password="wrong")
        except ClickHouseError as error:
            print(error)
        return
    modes: list[bool | str] = [False, "lz4", "zstd", "gzip"]
    for compress in modes:
        exercise(host, int(port), options.database, compress)
    print("ok")


if __name__ == "__main__":
    main()
