"""Requests to an ingress, each of whose replies is checked against the OpenAPI description."""

import json
import re

from harness import ROOT, ingress

SPEC = json.loads((ROOT / "docs/ingress.openapi.json").read_text())
TYPES = {"object": dict, "string": str}


def resolved(node):
    if "$ref" not in node:
        return node
    _, components, kind, name = node["$ref"].split("/")
    return SPEC[components][kind][name]


def check_value(value, schema):
    if "$ref" in schema:
        check_value(value, resolved(schema))
    assert isinstance(value, TYPES.get(schema.get("type"), object))
    assert value in schema.get("enum", [value])
    if "required" in schema:
        assert set(schema["required"]) <= set(value) <= set(schema["properties"])
    for name, part in schema.get("properties", {}).items():
        if name in value:
            check_value(value[name], part)


def check_reply(method, path, reply):
    """What the description has no operation for must be refused, in the same form."""
    described = [
        item[method.lower()]
        for template, item in SPEC["paths"].items()
        if re.fullmatch(re.sub(r"\{\w+\}", "[^/]+", template), path) and method.lower() in item
    ]
    assert described or 400 <= reply.status < 500
    operation = (described or [next(iter(SPEC["paths"].values()))["post"]])[0]
    response = resolved(operation["responses"][str(reply.status)])
    check_value(reply.json, response["content"][reply.headers["Content-Type"]]["schema"])
    for name, header in response.get("headers", {}).items():
        assert name in reply.headers or not header["required"]
    return reply


def request(node, method, path, body=b"", headers=None):
    return check_reply(method, path, ingress.request(node, method, path, body, headers))


def call(node, name, arguments=(), headers=None):
    return check_reply("POST", f"/v1/{name}", ingress.call(node, name, arguments, headers))


def result(reply):
    assert reply.status == 200, reply.text
    return reply.json


def error(reply):
    assert reply.status >= 400, reply.text
    return reply.status, reply.json["error"]
