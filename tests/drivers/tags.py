"""Send tags with clickhouse-driver in each way that it has, and print which server answers."""

import sys

from clickhouse_driver import Client

SERVER = "SELECT getMacro('replica')"
TAGS = "team:etl,env:prod"


def main() -> None:
    client = Client.from_url(f"clickhouse://{sys.argv[1]}")
    answers = [
        client.execute(SERVER),
        client.execute(SERVER, settings={"query_tags": TAGS}),
        client.execute(SERVER),
    ]
    client.execute("SET query_tags = %(tags)s", {"tags": TAGS})
    answers.append(client.execute(SERVER))
    print(*(rows[0][0] for rows in answers))


if __name__ == "__main__":
    main()
