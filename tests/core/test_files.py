import errno
import os
import stat

import pytest

from bdar_sm.core.files import write_whole


def fill_the_disk(draft):
    draft.write_bytes(b"ne")
    raise OSError(errno.ENOSPC, "No space left on device")


@pytest.fixture(params=["writable folder", "read-only folder"])
def old(request, tmp_path, monkeypatch):
    path = tmp_path / "figure.png"
    path.write_bytes(b"old")
    path.chmod(0o640)
    if request.param == "read-only folder":  # permissions would not bind root
        monkeypatch.setattr(os, "access", lambda place, mode: place != tmp_path)
    return path


def test_a_failure_leaves_the_old_file_and_names_it(old):
    with pytest.raises(OSError, match=r"No space.*figure\.png"):
        write_whole(old, fill_the_disk)
    assert [file.read_bytes() for file in old.parent.iterdir()] == [b"old"]


@pytest.mark.parametrize("content", [b"n", b"a longer one"])
def test_the_new_file_keeps_the_links_and_the_mode_of_the_old(old, content):
    link = old.with_name("link.png")
    link.symlink_to(old)
    write_whole(link, lambda draft: draft.write_bytes(content))
    assert (old.read_bytes(), stat.S_IMODE(old.stat().st_mode)) == (content, 0o640)
    assert link.is_symlink()
    assert len(list(old.parent.iterdir())) == 2
