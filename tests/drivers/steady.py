"""Insert and select with clickhouse-driver from several threads, until a file appears. Fails on any error.

The database has a table `t (n UInt64)`. A round writes one row; the number of rounds is printed at the end.
"""

import argparse
import logging
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from clickhouse_driver import Client

THREADS = 6
MAX_ROUNDS = 100_000
MAX_SECONDS = 300


def work(url: str, stop: Path, reconnects: bool) -> int:
    client = Client.from_url(url)
    deadline = time.monotonic() + MAX_SECONDS
    for done in range(MAX_ROUNDS):
        if stop.exists() or time.monotonic() > deadline:
            return done
        client.execute("INSERT INTO t SETTINGS async_insert = 0 VALUES", [(done,)])
        assert client.execute(f"SELECT {done}") == [(done,)]
        if reconnects:
            client.disconnect()
    return MAX_ROUNDS


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("gateway", help="host:port")
    parser.add_argument("database")
    parser.add_argument("stop", type=Path, help="the file that ends the load")
    options = parser.parse_args()

    # The driver warns each time that it reconnects by itself, which is no failure.
    logging.disable(logging.WARNING)
    url = f"clickhouse://{options.gateway}/{options.database}"
    with ThreadPoolExecutor(THREADS) as threads:
        # Half of them connect for every round, and would meet any moment in which the port refuses.
        workers = [threads.submit(work, url, options.stop, index % 2 == 0) for index in range(THREADS)]
    print(sum(worker.result() for worker in workers), "rounds")


if __name__ == "__main__":
    main()
