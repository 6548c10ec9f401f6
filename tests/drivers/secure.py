"""Upload and download some megabytes with clickhouse-driver over TLS. Prints `ok`, or why it failed."""

import argparse

from clickhouse_driver import Client, errors

ROWS = [(f"{index:04}" * 1000,) for index in range(2000)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("gateway", help="host:port")
    parser.add_argument("ca", help="the authority of the gateway's certificate")
    parser.add_argument("identity", nargs="?", help="a file with the client's certificate and key")
    options = parser.parse_args()

    host, port = options.gateway.split(":")
    client = Client(host, port=int(port), secure=True, ca_certs=options.ca, certfile=options.identity)
    try:
        client.execute("CREATE TEMPORARY TABLE t (s String)")
    except (errors.Error, OSError, EOFError) as error:
        print("refused:", error)
        return
    client.execute("INSERT INTO t VALUES", ROWS)
    assert client.execute("SELECT s FROM t ORDER BY s") == ROWS
    print("ok")


if __name__ == "__main__":
    main()
