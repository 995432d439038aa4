"""Warnings are found by their codes, since their wording may change."""


def warned(result, code):
    """The messages of the result's warnings that have this code."""
    return [text for text, each in zip(result.warnings, result.warning_codes, strict=True) if each == code]
