"""The encoding of a file that a user hands in, for records and Modelica alike. See docs/reference/dependencies.md."""

import chardet

#: With more pages, chardet garbles many Western files. Latin-1 has a letter for each byte, and so loses none.
ENCODINGS = (
    *("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"),
    *("cp1252", "latin-1", "shift_jis", "gb18030", "cp949", "big5"),
)


def find_encoding(content: bytes) -> str:
    """The encoding of a file that starts with `content`. chardet names none where it takes the bytes for binary."""
    return chardet.detect(content, max_bytes=2**20, include_encodings=ENCODINGS)["encoding"] or "latin-1"
