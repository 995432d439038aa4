"""Files that are no usable FMU, and unpacking those that are."""

import stat
import sys
import zipfile
from concurrent.futures import ThreadPoolExecutor

import pytest

import sdc
from tests.model.fmu import tanks

archive = pytest.importorskip("sdc.model.importing.fmu.archive")


def refused(path, message):
    with pytest.raises(sdc.InputError, match=message) as caught:
        sdc.Plant.from_fmu(path)
    assert "\n" not in str(caught.value)


def test_paths_that_are_no_fmu(tmp_path):
    refused(tmp_path / "absent.fmu", "Cannot read the FMU")
    refused(tmp_path, "is a folder")
    refused(None, "takes the path")
    refused(tanks.pack(tmp_path / "other.zip", {"notes.txt": "hello"}), "has no modelDescription.xml")


@pytest.mark.parametrize("kept", [0, 0.5, 0.99])
def test_a_file_that_is_cut_short(tmp_path, kept):
    content = tanks.build().read_bytes()
    (tmp_path / "cut.fmu").write_bytes(content[: int(kept * len(content))])
    refused(tmp_path / "cut.fmu", "cut.fmu is damaged.*Copy or export it again")


def test_a_changed_byte_in_the_binary(tmp_path):
    content = bytearray(tanks.build().read_bytes())
    content[len(content) // 2] ^= 1
    (tmp_path / "changed.fmu").write_bytes(content)
    refused(tmp_path / "changed.fmu", "is damaged")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("<ModelExchange", "<CoSimulation", "co-simulation only.*Export it again for Model Exchange"),
        ("</ModelVariables>", "", "modelDescription.xml cannot be read"),
        ('start="5"', 'start="five"', "modelDescription.xml cannot be read"),
        ('guid="{tank}"', 'guid="{other}"', "cannot be initialised"),
        ('modelIdentifier="tank"', 'modelIdentifier="../../tank"', "has no binary"),
    ],
)
def test_descriptions(tmp_path, old, new, message):
    refused(tanks.edited(tmp_path / "tank.fmu", old, new), message)


def test_no_binary_for_this_platform(tmp_path):
    files = {"modelDescription.xml": tanks.contents(2)["modelDescription.xml"], "binaries/vax32/tank.dll": "code"}
    refused(tanks.pack(tmp_path / "a.fmu", files), "no binary for this platform.*for vax32. Export it again")
    refused(tanks.pack(tmp_path / "b.fmu", files | {"sources/tank.c": ""}), "fmpy compile b.fmu")


def test_a_binary_that_cannot_be_loaded(tmp_path):
    files = {name: "text" if "binaries" in name else content for name, content in tanks.contents(2).items()}
    refused(tanks.pack(tmp_path / "tank.fmu", files), "cannot be loaded")


def test_a_failure_to_initialise_has_the_fmus_own_words():
    refused(tanks.build(2, "UNLICENSED"), r"cannot be initialised\. It says: no licence at 1\.1 m\.")
    refused(tanks.build(3, "UNLICENSED"), r"It says: no licence\.")


@pytest.mark.parametrize("name", ["resources/../../out", "resources\\..\\..\\out", "/out", "resources/C:out"])
def test_no_file_leaves_the_folder(tmp_path, monkeypatch, name):
    monkeypatch.setenv("SDC_CACHE", str(tmp_path / "cache"))
    refused(tanks.pack(tmp_path / "tank.fmu", tanks.contents(2) | {name: "text"}), "outside its folder")
    assert list(tmp_path.iterdir()) == [tmp_path / "tank.fmu"]


def test_links_are_refused(tmp_path):
    link = zipfile.ZipInfo("resources/link")
    link.external_attr = (stat.S_IFLNK | 0o777) << 16
    refused(tanks.pack(tmp_path / "tank.fmu", tanks.contents(2) | {link: "data"}), "unpacks no links")


def test_the_unpacked_size_is_bounded(tmp_path, monkeypatch):
    monkeypatch.setattr(archive, "MOST_BYTES", 10**6)
    with zipfile.ZipFile(tanks.pack(tmp_path / "tank.fmu", tanks.contents(2)), "a", zipfile.ZIP_DEFLATED) as packed:
        packed.writestr("resources/zeros", bytes(10**6))
    refused(tmp_path / "tank.fmu", "is too large")


def test_many_unpack_at_once_and_mend_a_damaged_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("SDC_CACHE", str(tmp_path))
    path = tanks.build()
    with ThreadPoolExecutor(8) as pool:
        (folder,) = set(pool.map(lambda _: archive.Archive.read(path).folder, range(16)))
    assert list((tmp_path / "fmus").iterdir()) == [folder]
    (folder / "resources/data/factor.txt").write_text("3.0")
    assert (archive.Archive.read(path).folder / "resources/data/factor.txt").read_text() == "2.0"


@pytest.mark.skipif(sys.platform == "win32", reason="its folders have no modes")
def test_a_cache_that_others_can_write_to_is_not_used(tmp_path, monkeypatch):
    monkeypatch.setenv("SDC_CACHE", str(tmp_path))
    (tmp_path / "fmus").mkdir()
    (tmp_path / "fmus").chmod(0o777)
    folder = archive.Archive.read(tanks.build()).folder
    assert tmp_path not in folder.parents
    assert stat.S_IMODE(folder.stat().st_mode) == 0o700
