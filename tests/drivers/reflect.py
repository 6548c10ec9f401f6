"""Create a few tables on each server, and print its databases and what SQLAlchemy reflects of one."""

import argparse

from sqlalchemy import MetaData, create_engine, inspect

STATEMENTS = [
    "CREATE TABLE users (id UInt64, name Nullable(String) COMMENT 'shown', tags Array(String))"
    " ENGINE = ReplacingMergeTree ORDER BY id COMMENT 'people'",
    "CREATE TABLE visits (id UInt64, at DateTime) ENGINE = MergeTree PARTITION BY toDate(at) ORDER BY id",
    "CREATE VIEW names AS SELECT name FROM users",
]


def reflect(address: str, database: str) -> None:
    engine = create_engine(f"clickhouse+native://default@{address}/{database}")
    with engine.connect() as connection:
        for statement in STATEMENTS:
            connection.exec_driver_sql(statement)
        engines = connection.exec_driver_sql(
            "SELECT engine_full FROM system.tables WHERE database = currentDatabase() ORDER BY name"
        ).all()
    metadata = MetaData()
    metadata.reflect(engine, views=True)
    tables = [
        (table.name, table.comment, [(column.name, str(column.type), column.comment) for column in table.c])
        for table in metadata.sorted_tables
    ]
    inspector = inspect(engine)
    print(*inspector.get_schema_names())
    print(
        tables,
        engines,
        inspector.default_schema_name,
        inspector.get_view_names(),
        [inspector.has_table(name) for name in ("users", "vault")],
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("database")
    parser.add_argument("addresses", nargs="+", help="native ports, as host:port")
    options = parser.parse_args()
    for address in options.addresses:
        reflect(address, options.database)


if __name__ == "__main__":
    main()
