import threading

import pytest

from sdc.files import BackgroundWriter


def test_a_background_writer_ends_on_the_last_version(tmp_path):
    writer = BackgroundWriter(tmp_path / "file")
    for version in range(500):
        writer.offer(lambda version=version: str(version).encode())
    writer.close()
    assert [file.read_text() for file in tmp_path.iterdir()] == ["499"]


def test_a_background_writer_does_not_wait_for_the_end(tmp_path):
    writer = BackgroundWriter(tmp_path / "file")
    for taken in (threading.Event(), threading.Event()):
        writer.offer(lambda taken=taken: taken.set() or b"")
        assert taken.wait(60)
    writer.close()


def test_a_background_writer_raises_the_error_of_a_write(tmp_path):
    writer = BackgroundWriter(tmp_path / "missing" / "file")
    writer.offer(bytes)
    with pytest.raises(FileNotFoundError):
        writer.close()
