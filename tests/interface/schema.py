"""Checking a result against the published schema."""

import json
import re
from functools import reduce
from importlib.resources import files
from operator import getitem

from jsonschema import Draft202012Validator

from sdc.storage.record import plain

SCHEMA = json.loads(files("sdc.storage").joinpath("result.schema.json").read_bytes())
VALIDATOR = Draft202012Validator(SCHEMA)


def faults(result):
    """What breaks the schema, in result.json or the tables, and the keys and columns that it does not describe."""
    data = json.loads(result.to_json())
    rows = {name: plain(table.head(5).to_dict("records")) for name, table in result.tables.items()}
    tables = {"allOf": [{"$ref": f"#/$defs/{owner}_tables"} for owner in ("common", data["kind"])]}
    errors = [*VALIDATOR.iter_errors(data), *VALIDATOR.evolve(schema=tables).iter_errors(rows)]
    rows = {name: [dict.fromkeys(table.columns)] for name, table in result.tables.items()}  # also of an empty table
    undescribed = [*_undescribed(data, [SCHEMA], "$"), *_undescribed(rows, [tables], "tables")]
    return [f"{e.json_path}: {e.message}" for e in errors] + [f"{path} is not described" for path in undescribed]


def _applying(schema, data):
    """A schema, with those that it refers to and those of its branches that the data meet."""
    yield schema
    if "$ref" in schema:
        yield from _applying(reduce(getitem, schema["$ref"].split("/")[1:], SCHEMA), data)
    for part in schema.get("allOf", ()):
        if VALIDATOR.evolve(schema=part.get("if", True)).is_valid(data):
            yield from _applying(part.get("then", part), data)


def _of_key(schema, key):
    named = [schema["properties"][key]] if key in schema.get("properties", {}) else []
    named += [each for pattern, each in schema.get("patternProperties", {}).items() if re.search(pattern, key)]
    return named or ([schema["additionalProperties"]] if "additionalProperties" in schema else [])


def _undescribed(data, schemas, path):
    if True in schemas:  # anything may stand here
        return
    schemas = [each for schema in schemas for each in _applying(schema, data)]
    if isinstance(data, list):
        for entry in data:
            yield from _undescribed(entry, [s["items"] for s in schemas if "items" in s], f"{path}[]")
    elif isinstance(data, dict):
        for key, value in data.items():
            found = [each for schema in schemas for each in _of_key(schema, key)]
            yield from _undescribed(value, found, f"{path}.{key}") if found else [f"{path}.{key}"]
