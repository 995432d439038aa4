"""Publishes the JSON Schema of result.json with the manual, and fills the tables of results.md from it."""

import json
import re
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files

SCHEMA = Path(__file__).parents[1] / "sdc" / "storage" / "result.schema.json"


def on_files(files: Files, config: Any) -> Files:
    files.append(File.generated(config, f"reference/{SCHEMA.name}", abs_src_path=str(SCHEMA)))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    markdown = markdown.replace(f"`{SCHEMA.name}`", f"[`{SCHEMA.name}`]({SCHEMA.name})")
    markdown = re.sub(r"<!-- columns of (\w+) -->", lambda found: columns(found[1]), markdown)
    return re.sub(r"<!-- keys of (\w+) -->", lambda found: table(found[1]), markdown)


def definitions() -> dict[str, Any]:
    return json.loads(SCHEMA.read_bytes())["$defs"]


def table(name: str) -> str:
    keys = definitions()[name]["properties"]
    return "\n".join(["| Key | Holds |", "|---|---|", *(f"| `{k}` | {v['description']} |" for k, v in keys.items())])


def columns(kind: str) -> str:
    lines = ["| Table | Holds | Columns |", "|---|---|---|"]
    for name, rows in definitions()[f"{kind}_tables"]["properties"].items():
        row = rows["items"]
        named = [f"`{column}`: {each['description']}" for column, each in row.get("properties", {}).items()]
        others = [*row.get("patternProperties", {}).values(), *filter(None, [row.get("additionalProperties")])]
        described = "<br>".join([*named, *(each["description"] for each in others)])
        lines.append(f"| `{name}` | {rows['description']} | {described} |")
    return "\n".join(lines)
