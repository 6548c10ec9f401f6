"""Serves moto on a loopback port, with two secrets, and has it check signatures from then on.

Prints one line of JSON: a user's key, a role that may read secrets, and the ARN of the secret `db`.
"""

import json
import sys
import threading
import urllib.request
from typing import Any

import boto3
from moto.server import ThreadedMotoServer

REGION = "eu-west-1"


def policy(**statement: Any) -> str:
    return json.dumps({"Version": "2012-10-17", "Statement": [{"Effect": "Allow", **statement}]})


def main(port: int, password: str) -> None:
    ThreadedMotoServer("127.0.0.1", port, verbose=False).start()
    url = f"http://127.0.0.1:{port}"
    session = boto3.Session("any", "any", region_name=REGION)
    secrets = session.client("secretsmanager", endpoint_url=url)
    iam = session.client("iam", endpoint_url=url)

    arn = secrets.create_secret(Name="db", SecretString=json.dumps({"password": password}))["ARN"]
    secrets.create_secret(Name="binary", SecretBinary=password.encode())
    reading = policy(Action="secretsmanager:GetSecretValue", Resource="*")
    iam.create_user(UserName="gateway")
    iam.put_user_policy(UserName="gateway", PolicyName="read", PolicyDocument=reading)
    key = iam.create_access_key(UserName="gateway")["AccessKey"]
    trust = policy(Action="sts:AssumeRoleWithWebIdentity", Principal={"AWS": "*"})
    role = iam.create_role(RoleName="gateway", AssumeRolePolicyDocument=trust)["Role"]["Arn"]
    iam.put_role_policy(RoleName="gateway", PolicyName="read", PolicyDocument=reading)

    # One more request goes unchecked: moto wants a signature even on AssumeRoleWithWebIdentity.
    headers = {"Content-Type": "text/plain"}
    urllib.request.urlopen(urllib.request.Request(f"{url}/moto-api/reset-auth", b"1", headers)).close()
    print(json.dumps({"id": key["AccessKeyId"], "key": key["SecretAccessKey"], "role": role, "arn": arn}))
    threading.Event().wait()


if __name__ == "__main__":
    main(int(sys.argv[1]), sys.argv[2])
