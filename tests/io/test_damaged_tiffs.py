"""tifffile reads on past these faults, so that part of a stack could pass for the whole."""

import contextlib
import json
import logging
import struct

import numpy as np
import pytest
import tifffile

from torchpwp.io.arrays import open_array, paths_read

STACK = np.random.default_rng(0).poisson(20, (6, 8, 9)).astype("u2")


@pytest.fixture
def path(tmp_path):
    logging.disable()  # A caller may do so, and must still get the refusals.
    yield tmp_path / "a_MMStack.tif"
    logging.disable(logging.NOTSET)


def read(path):
    with contextlib.ExitStack() as files:
        return open_array(path, None, files).whole()


@pytest.mark.parametrize("options", [{}, {"metadata": None}, {"imagej": True}, {"bigtiff": True}])
def test_a_stack_cut_off_in_any_page_is_refused(path, options):
    tifffile.imwrite(path, STACK, compression="zlib", **options)
    np.testing.assert_array_equal(read(path), STACK)
    raw = path.read_bytes()
    with tifffile.TiffFile(path) as file:
        ends = [end for page in file.pages for end in (page.offset + 1, page.dataoffsets[0] + 9)]
    for size in ends:
        path.write_bytes(raw[:size])
        with pytest.raises(ValueError, match="cannot read"):
            read(path)


@pytest.mark.parametrize(
    ("options", "old", "new"),
    [
        ({"imagej": True, "truncate": True}, b"channels=6", b"channels=9"),
        ({"ome": True, "metadata": {"axes": "ZYX"}}, b'SizeZ="6"', b'SizeZ="8"'),
        ({"compression": "zlib"}, b"[6, 8, 9]", b"[5, 8, 9]"),
        ({}, struct.pack("<HH", 273, 4), struct.pack("<HH", 60000, 4)),
        ({}, struct.pack("<HH", 279, 4), struct.pack("<HH", 60000, 4)),
    ],
)
def test_pages_that_belie_their_description_are_refused(path, options, old, new):
    tifffile.imwrite(path, STACK, **options)
    path.write_bytes(path.read_bytes().replace(old, new))
    with pytest.raises(ValueError, match="truncated or damaged"):
        read(path)


def test_a_shape_left_behind_by_an_editor_does_no_harm(path):
    tifffile.imwrite(path, STACK, metadata=None, description='{"shape": [6, 7, 11]}')
    np.testing.assert_array_equal(read(path), STACK)


def write_micromanager(path, frames):
    """One frame, of a set that should have `frames`."""
    summary = json.dumps({"MicroManagerVersion": "2", "Frames": frames}).encode()
    tifffile.imwrite(path, STACK[0], metadata=None, extratags=[(51123, "s", 0, '{"a": 1234}')])
    with tifffile.TiffFile(path) as file:
        page = file.pages.first
        tags = {tag.code: tag for tag in page.tags}
    raw, start = bytearray(path.read_bytes()), 1024
    entries = raw[page.offset : page.offset + 6 + 12 * len(tags)]
    for tag in tags.values():  # The values move behind the header, and the tags behind those.
        if tag.valuebytecount > 4 or tag.code == 273:
            place = tag.offset - page.offset + 8
            (offset,) = struct.unpack_from("<I", entries, place)
            struct.pack_into("<I", entries, place, offset + start)
    first = start + len(raw)
    index = struct.pack("<7I", 3453623, 1, 0, 0, 0, 0, first)
    marks = 54773648, 512, 483765892, 0, 99384722, 0, 2355492, len(summary)
    header = (b"II*\0" + struct.pack("<9I", first, *marks) + summary).ljust(512, b"\0") + index
    path.write_bytes(header.ljust(start, b"\0") + raw + entries + bytes(512))


def test_a_micromanager_set_that_lacks_a_file_is_refused(path):
    write_micromanager(path, frames=1)
    np.testing.assert_array_equal(read(path), STACK[0])
    write_micromanager(path, frames=2)
    with pytest.raises(ValueError, match="truncated or damaged"):
        read(path)


def test_the_other_files_of_a_micromanager_set_are_inputs(path):
    write_micromanager(path, frames=2)
    (other := path.with_name("a_MMStack_1.tif")).touch()
    path.with_name("b_MMStack.tif").touch()
    assert paths_read(path) == [path, other]
