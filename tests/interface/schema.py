"""Checking a result against the published schema."""

import json
from importlib.resources import files

from jsonschema import Draft202012Validator

SCHEMA = json.loads(files("sdc.storage").joinpath("result.schema.json").read_bytes())
VALIDATOR = Draft202012Validator(SCHEMA)


def faults(result):
    """What breaks the schema, and the keys that it lets pass without describing them."""
    data = json.loads(result.to_json())
    own = {"properties": {"details": SCHEMA["$defs"][data["kind"]]}}
    broken = [f"{error.json_path}: {error.message}" for error in VALIDATOR.iter_errors(data)]
    return broken + [f"{path} is not described" for path in _undescribed(data, [SCHEMA, own], "$")]


def _undescribed(data, schemas, path):
    if True in schemas:  # anything may stand here
        return
    schemas = [*schemas, *(SCHEMA["$defs"][s["$ref"].rpartition("/")[2]] for s in schemas if "$ref" in s)]
    if isinstance(data, list):
        for entry in data:
            yield from _undescribed(entry, [s["items"] for s in schemas if "items" in s], f"{path}[]")
    elif isinstance(data, dict):
        for key, value in data.items():
            found = [s.get("properties", {}).get(key, s.get("additionalProperties")) for s in schemas]
            found = [each for each in found if each is not None]
            yield from _undescribed(value, found, f"{path}.{key}") if found else [f"{path}.{key}"]
