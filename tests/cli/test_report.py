import pytest

from tests.reports.stored import Html, designed, edit, invoke, store


@pytest.fixture
def folder(tmp_path):
    return store(designed(), tmp_path / "result")


def test_a_report_is_drawn_from_the_folder_alone(folder):
    done = invoke("report", folder)
    assert (done.exit_code, done.stderr) == (0, f"Wrote {folder / 'report.html'}\n")
    assert done.stdout == f"{designed()}\n"
    assert set(Html(folder / "report.html").figures) == set(designed().figures())


@pytest.mark.parametrize("command", ["report", "export", "compare"])
@pytest.mark.parametrize(
    ("damage", "words"),
    [
        (lambda folder: edit(folder, lambda data: data.update(format=99)), "from a newer sdc"),
        (lambda folder: edit(folder, lambda data: data["details"].pop("plant")), "damaged ('plant' is missing)"),
        (lambda folder: edit(folder, lambda data: data["details"].update(units=3)), "is damaged"),
        (lambda folder: (folder / "result.json").write_text("{"), "is damaged"),
        (lambda folder: (folder / "envelopes.csv").unlink(), "envelopes.csv is damaged"),
        (lambda folder: (folder / "result.json").unlink(), "There is no result.json"),
    ],
)
def test_a_damaged_or_newer_folder_gets_a_clear_message(folder, command, damage, words):
    damage(folder)
    done = invoke(command, *[folder] * (2 if command == "compare" else 1))
    assert done.exit_code == 2
    assert words in done.stderr
