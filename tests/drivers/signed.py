"""Send queries signed by eth-keys through clickhouse-driver, and check what a gateway accepts and refuses.

The gateway must list the first two keys and not the third. The database has an empty table `t (n UInt64)`.
"""

import argparse
import json
import time

from clickhouse_driver import Client
from clickhouse_driver.errors import ServerException
from eth_hash.auto import keccak
from eth_keys.datatypes import PrivateKey
from sign import sign

SETTING = "SQL_x_auth_token"
SQL = "SELECT 'grüß dich'"


def token(key: PrivateKey, sql: str = SQL, issued: int | None = None) -> str:
    claims = {"iat": issued or int(time.time()), "qhash": "0x" + keccak(sql.encode()).hex()}
    return sign(key, json.dumps(claims).encode())


def json_form(*keys: PrivateKey) -> str:
    now = int(time.time())
    parts = [token(key, issued=now).split(".") for key in keys]
    signatures = [{"protected": header, "signature": signature} for header, _, signature in parts]
    return json.dumps({"payload": parts[0][1], "signatures": signatures})


def refusal(client: Client, refused: str) -> str:
    try:
        client.execute(SQL, settings={SETTING: refused})
    except ServerException as error:
        assert error.code == 403, error
        return str(error.message)
    raise AssertionError(f"accepted: {refused}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("gateway", help="host:port")
    parser.add_argument("database")
    parser.add_argument("keys", nargs=3, help="private keys, in hex")
    options = parser.parse_args()
    alice, bob, stranger = (PrivateKey(bytes.fromhex(key)) for key in options.keys)
    client = Client.from_url(f"clickhouse://{options.gateway}/{options.database}")

    for good in [token(alice), f"'{token(bob)}'", json_form(alice), json_form(alice, bob)]:
        assert client.execute(SQL, settings={SETTING: good}) == [("grüß dich",)]
    insert = "INSERT INTO t VALUES"
    client.execute(insert, [(1,), (2,)], settings={SETTING: token(alice, insert)})

    unlisted = stranger.public_key.to_address()
    for bad, reason in [
        (token(alice, "SELECT 2"), "hash"),
        (token(alice, issued=int(time.time()) - 3600), "max_token_age"),
        (token(stranger), unlisted),
        (json_form(alice, stranger), unlisted),
        (token(alice)[:-8], "signature"),
    ]:
        message = refusal(client, bad)
        assert "jws validation: " in message and reason in message, message


if __name__ == "__main__":
    main()
