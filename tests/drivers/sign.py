"""Print a compact ES256K token for the given claims, signed by eth-keys rather than by our own code."""

import argparse
from base64 import urlsafe_b64encode

from eth_keys.datatypes import PrivateKey

HEADER = b'{"alg":"ES256K","typ":"JWT"}'


def encode(data: bytes) -> bytes:
    return urlsafe_b64encode(data).rstrip(b"=")


def sign(key: PrivateKey, claims: bytes) -> str:
    signed = encode(HEADER) + b"." + encode(claims)
    signature = key.sign_msg(signed)  # over Keccak-256, with no Ethereum prefix
    return (signed + b"." + encode(signature.to_bytes()[:64] + bytes([27 + signature.v]))).decode()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("key", help="the private key, in hex")
    parser.add_argument("claims", help="JSON, which is signed as it is written")
    options = parser.parse_args()
    print(sign(PrivateKey(bytes.fromhex(options.key.removeprefix("0x"))), options.claims.encode()))


if __name__ == "__main__":
    main()
