"""Take one clickhouse-driver session from database to database, and insert and select in each.

Every database has a table `visits (n UInt64)`. For each stop, prints the server, the database and its rows.
"""

import argparse

from clickhouse_driver import Client


def visit(client: Client) -> None:
    client.execute("INSERT INTO visits VALUES", [(1,)])
    print(*client.execute("SELECT getMacro('replica'), currentDatabase(), count() FROM visits")[0])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("gateway", help="host:port")
    parser.add_argument("first", help="the database named at login")
    parser.add_argument("further", nargs="*", help="those named with USE")
    options = parser.parse_args()

    client = Client.from_url(f"clickhouse://{options.gateway}/{options.first}")
    visit(client)
    # The driver reconnects without a word, which would hide a USE that closed the connection.
    connection = client.connection.socket
    for database in options.further:
        client.execute(f"USE {database}")
        visit(client)
    assert client.connection.socket is connection, "the driver had to reconnect"


if __name__ == "__main__":
    main()
