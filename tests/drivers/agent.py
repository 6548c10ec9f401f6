"""Use the gateway's MCP tools through the official SDK, in both eras of the protocol.

`http` sends each request to the next of several gateways, and `stdio` starts a gateway itself. The database
must have the table `events` and the view `v_by_note` of tests/e2e/mcp/support.rs.
"""

import argparse
import asyncio
import itertools
import json
from typing import Any

import httpx2
from mcp import Client, MCPError, StdioServerParameters
from mcp.client.streamable_http import streamable_http_client
from mcp.types import CallToolResult, TextContent, TextResourceContents

ERAS = {"legacy": "2025-11-25", "auto": "2026-07-28"}
AWKWARD = "it's \\N\t'); DROP TABLE events; -- {x:UInt8} é\n"


class Rotation(httpx2.AsyncHTTPTransport):
    """Sends no two requests in a row to the same port."""

    def __init__(self, ports: list[int]) -> None:
        super().__init__()
        self.ports = itertools.cycle(ports)

    async def handle_async_request(self, request: httpx2.Request) -> httpx2.Response:
        request.url = request.url.copy_with(port=next(self.ports))
        response = await super().handle_async_request(request)
        assert "mcp-session-id" not in response.headers
        return response


def texts(result: CallToolResult) -> list[str]:
    return [block.text for block in result.content if isinstance(block, TextContent)]


async def call(client: Client, tool: str, /, **arguments: Any) -> Any:
    result = await client.call_tool(tool, arguments)
    assert not result.is_error, texts(result)
    assert json.loads(texts(result)[0]) == result.structured_content
    return result.structured_content


async def refused(client: Client, words: str, tool: str, /, **arguments: Any) -> None:
    result = await client.call_tool(tool, arguments)
    assert result.is_error and words in texts(result)[0], texts(result)


async def read(client: Client, uri: str) -> Any:
    (content,) = (await client.read_resource(uri)).contents
    assert isinstance(content, TextResourceContents) and content.mime_type == "application/json"
    return json.loads(content.text)


async def check_descriptions(client: Client, database: str) -> None:
    tools = {tool.name: tool.model_dump(by_alias=True) for tool in (await client.list_tools()).tools}
    view, insert = tools[f"{database}_v_by_note"], tools[f"add_{database}_events"]
    for tool, writes in [
        (tools["execute_query"], False),
        (tools["write_query"], True),
        (view, False),
        (insert, True),
    ]:
        hints = [tool["annotations"][hint] for hint in ["readOnlyHint", "destructiveHint", "openWorldHint"]]
        assert hints == [not writes, writes, False], tool
        assert tool["inputSchema"]["additionalProperties"] is False
    assert tools["execute_query"]["title"] == "Execute SQL Query"
    assert sorted(tools["write_query"]["inputSchema"]["properties"]) == ["limit", "query"]

    assert (view["title"], view["description"]) == ("By note", "Events with a note"), view
    assert view["inputSchema"]["required"] == ["note", "kinds"]
    assert view["inputSchema"]["properties"]["note"] == {"type": "string", "description": "The exact text"}
    columns = insert["inputSchema"]["properties"]
    assert insert["inputSchema"]["required"] == ["id", "tags", "kind", "at", "price"]
    assert "twice" not in columns
    assert columns["score"]["type"] == ["integer", "null"]
    assert columns["tags"]["items"] == {"type": "string"}
    assert columns["kind"]["enum"] == ["click", "view"]
    assert columns["at"]["format"] == "date-time"


async def check_queries(client: Client, database: str, server: str) -> None:
    events = f"{database}.events"
    done = {"columns": ["status"], "types": ["String"], "rows": [["OK"]], "count": 1}
    assert await call(client, "write_query", query=f"TRUNCATE TABLE {events}") == done
    empty = await call(client, "execute_query", query=f"SELECT id FROM {events}")
    assert empty == {"columns": ["id"], "types": ["UInt64"], "rows": [], "count": 0}, empty

    row = {"id": str(2**64 - 1), "note": AWKWARD, "score": None, "tags": [AWKWARD], "kind": "view"}
    row |= {"at": "2026-01-31T14:00:00+02:00", "price": "12345678901234567890.0123456789"}
    assert await call(client, f"add_{database}_events", **row) == done
    stored = await call(
        client, "execute_query", query=f"SELECT *, getMacro('replica') FROM {events} FORMAT CSV"
    )
    assert stored["rows"] == [[*(row | {"at": "2026-01-31T12:00:00Z"}).values(), server]], stored
    for kinds, ids in [(["click", "view"], [[row["id"]]]), (["click"], [])]:
        assert (await call(client, f"{database}_v_by_note", note=AWKWARD, kinds=kinds))["rows"] == ids

    await refused(client, "`score`: expected an integer", f"add_{database}_events", **row | {"score": 2**31})
    await refused(client, "needs the argument `kinds`", f"{database}_v_by_note", note="")
    await refused(client, "read-only", "execute_query", query=f"/* SELECT */ DROP TABLE {events}")
    await refused(client, "UNKNOWN_IDENTIFIER", "execute_query", query="SELECT nothing")
    many = await client.call_tool("execute_query", {"query": "SELECT number FROM numbers(3000000)"})
    assert (many.structured_content["count"], len(texts(many))) == (500, 2)


async def check_browsing(client: Client, database: str) -> None:
    assert database in (await call(client, "list_databases"))["databases"]
    first = await call(client, "list_tables", database=database, limit=1)
    second = await call(client, "list_tables", database=database, limit=1, cursor=first["next_cursor"])
    assert [table["name"] for table in first["tables"] + second["tables"]] == ["events", "v_by_note"]
    assert "next_cursor" not in second
    columns = (await call(client, "describe_table", database=database, table="events"))["columns"]
    assert (columns[0]["name"], columns[0]["is_in_primary_key"]) == ("id", True), columns
    assert (columns[1]["default_kind"], columns[1]["default_expression"]) == ("DEFAULT", "'none'")

    (schema,) = (await client.list_resources()).resources
    (template,) = (await client.list_resource_templates()).resource_templates
    tables = (await read(client, str(schema.uri)))["tables"]
    assert {"database": database, "name": "events", "engine": "MergeTree"} in tables, tables
    assert await read(client, template.uri_template.format(database=database, table_name="events")) == columns
    try:
        await read(client, f"clickhouse://table/{database}/absent")
    except MCPError as error:
        assert error.code == (-32002 if client.protocol_version == ERAS["legacy"] else -32602), error
    else:
        raise AssertionError("a table that is not there was read")
    assert (await client.list_prompts()).prompts == []


async def check_all(client: Client, revision: str, options: argparse.Namespace) -> None:
    async with client:
        assert client.protocol_version == revision
        await check_descriptions(client, options.database)
        await check_queries(client, options.database, options.server)
        await check_browsing(client, options.database)
    print("passed", revision)


async def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("database")
    parser.add_argument("server", help="the name of the ClickHouse that holds it")
    transports = parser.add_subparsers(dest="transport", required=True)
    http = transports.add_parser("http")
    http.add_argument("path")
    http.add_argument("ports", type=int, nargs="+", help="on 127.0.0.1")
    http.add_argument("--token")
    transports.add_parser("stdio").add_argument("command", nargs=argparse.REMAINDER)
    options = parser.parse_args()

    for mode, revision in ERAS.items():
        if options.transport == "stdio":
            process = StdioServerParameters(command=options.command[0], args=options.command[1:])
            await check_all(Client(process, mode=mode), revision, options)
            continue
        headers = {"Authorization": f"Bearer {options.token}"} if options.token else {}
        async with httpx2.AsyncClient(transport=Rotation(options.ports), headers=headers, timeout=60) as web:
            transport = streamable_http_client(f"http://127.0.0.1{options.path}", http_client=web)
            await check_all(Client(transport, mode=mode), revision, options)


if __name__ == "__main__":
    asyncio.run(main())
