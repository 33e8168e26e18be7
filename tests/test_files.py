import os
from concurrent.futures import ThreadPoolExecutor

import pytest

from deficithawk.errors import InputError
from deficithawk.files import write_output


def test_a_link_is_written_through(tmp_path):
    (tmp_path / "link").symlink_to("target")
    write_output(tmp_path / "link", "new")
    assert (tmp_path / "link").is_symlink()
    assert (tmp_path / "target").read_text() == "new"


def test_a_pipe_is_written_to_and_kept(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    with ThreadPoolExecutor(1) as pool:
        received = pool.submit(pipe.read_text)
        write_output(pipe, "through")
    assert (received.result(), pipe.is_fifo()) == ("through", True)


def test_a_folder_is_refused_and_no_draft_is_left(tmp_path):
    (tmp_path / "folder").mkdir()
    with pytest.raises(InputError, match="Cannot write"):
        write_output(tmp_path / "folder", "text")
    assert [path.name for path in tmp_path.rglob("*")] == ["folder"]
