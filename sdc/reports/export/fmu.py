"""A result's controller as an FMU of FMI 2.0 for co-simulation: the C export, `fmu.c` around it, and binaries."""

import io
import uuid
import zipfile
from pathlib import Path

from sdc.reading.units import seconds_in
from sdc.reports.export import c, compiling, description
from sdc.reports.export.c_text import word
from sdc.storage.record import Record

MARK = b"A tuned controller, written by `sdc export`"


def archive(record: Record, name: str, warnings: list[str]) -> bytes:
    """The FMU's content. Its binaries are called after `name`, so that a simulator can load several controllers."""
    identifier = word(name) if word(name)[0].isalpha() else f"controller_{word(name)}"
    controllers = c.controllers_of(record, "fmu")
    variables = description.variables(record, controllers[c.main_case(record)])
    code = c.source(record, controllers)
    guid = f"{{{uuid.uuid5(uuid.NAMESPACE_OID, code + identifier)}}}"
    main = f"{identifier}_fmu.c"
    sources = {main: f'#define FMU_GUID "{guid}"\n\n{c.template("fmu.c")}', "controller.c": code}
    members = {
        "modelDescription.xml": description.xml(record, variables, identifier, guid),
        **{f"sources/{file}": text.encode() for file, text in sources.items()},
        **compiling.binaries(sources, main, identifier, warnings),
    }
    warnings += _about_time(record)
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as file:
        file.comment = MARK
        for path, data in members.items():
            member = zipfile.ZipInfo(path)  # with no date, so that one result gives one file
            member.external_attr = 0o100644 << 16
            file.writestr(member, data, zipfile.ZIP_DEFLATED)
    return content.getvalue()


def is_ours(path: Path) -> bool:
    try:
        with zipfile.ZipFile(path) as file:
            return file.comment == MARK
    except (zipfile.BadZipFile, NotImplementedError, ValueError):
        return False


def _about_time(record: Record) -> list[str]:
    """Most simulators take their own clock for seconds, whatever an FMU says of its unit."""
    time_unit = record.details["plant"]["time_unit"]
    seconds = seconds_in(time_unit)
    if seconds in (None, 1.0):
        return []
    sample_time = seconds * record.details["controller"]["sample_time"]
    return [
        f"the FMU counts time in {time_unit}, as the plant does. In a simulator that counts seconds, set its parameter "
        f"sample_time to {sample_time:.12g}."
    ]
