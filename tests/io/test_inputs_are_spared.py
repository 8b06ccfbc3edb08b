"""No output replaces anything that an input reads, even with `force`."""

import os
import subprocess
import sys
from pathlib import Path

import h5py
import mrcfile
import numpy as np
import pytest
import tifffile

import torchpwp as pwp
from torchpwp._app.cli.main import main
from torchpwp._app.paths import check_outputs
from torchpwp.io.arrays import paths_read

FRAME = np.random.default_rng(0).poisson(50, (16, 16)).astype("u2")
QUICK = {"mu": 1, "max_iterations": 2}
OME = '<?xml version="1.0"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06"'


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def contents():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


def error_of(words, capsys):
    before = contents()
    with pytest.raises(SystemExit):
        main([*words.split(), "--force"])
    assert contents() == before
    (line,) = capsys.readouterr().err.splitlines()
    return line


def hdf5(path, **items):
    Path(path).parent.mkdir(exist_ok=True)
    with h5py.File(path, "w") as file:
        file.update(items)


def virtual(path, source):
    layout = h5py.VirtualLayout(FRAME.shape, FRAME.dtype)
    layout[:] = h5py.VirtualSource(source, "data", FRAME.shape)
    with h5py.File(path, "w") as file:
        file.create_virtual_dataset("data", layout)


def store(path):
    group = pytest.importorskip("zarr").open_group(path, mode="w", zarr_format=2)
    group.create_array("raw", data=FRAME)


def ome_set():
    planes = "".join(
        f'<TiffData FirstT="{i}" PlaneCount="1"><UUID FileName="{i}.ome.tif">u{i}</UUID></TiffData>'
        for i in (0, 1)
    )
    sizes = 'SizeX="16" SizeY="16" SizeC="1" SizeZ="1" SizeT="2"'
    return (
        f'<Image ID="Image:0"><Pixels DimensionOrder="XYCZT" Type="uint16" {sizes}>{planes}'
        "</Pixels></Image>"
    )


def ome_tiff(number, body):
    xml = f'{OME} UUID="u{number}">{body}</OME>'
    tifffile.imwrite(f"{number}.ome.tif", FRAME, metadata=None, description=xml)


# Each of these writes its files, and returns the input and an output that would harm it.


def chain_of_external_links():
    hdf5("raw/c.h5", data=FRAME)
    hdf5("raw/b.h5", data=h5py.ExternalLink("c.h5", "data"))
    hdf5("a.h5", data=h5py.ExternalLink("raw/b.h5", "data"))
    return "a.h5", "raw/c.h5"


def middle_of_a_chain():
    return chain_of_external_links()[0], "raw/b.h5"


def soft_link_into_a_linked_group():
    hdf5("c.h5", data=FRAME)
    hdf5("b.h5", **{"group/data": h5py.ExternalLink("c.h5", "data")})
    hdf5("a.h5", group=h5py.ExternalLink("b.h5", "group"), data=h5py.SoftLink("/group/data"))
    return "a.h5:data", "c.h5"


def links_in_a_circle():
    hdf5("b.h5", data=FRAME, back=h5py.ExternalLink("a.h5", "data"))
    hdf5("a.h5", data=h5py.ExternalLink("b.h5", "data"))
    return "a.h5", "b.h5"


def absolute_link_that_has_moved():
    hdf5("new/b[1].h5", data=FRAME)
    hdf5("new/a.h5", data=h5py.ExternalLink(str(Path("old/b[1].h5").absolute()), "data"))
    return "new/a.h5", "new/b[1].h5"


def link_from_the_working_folder():
    hdf5("b.h5", data=FRAME)
    hdf5("raw/a.h5", data=h5py.ExternalLink("b.h5", "data"))
    return "raw/a.h5", "b.h5"


def virtual_dataset_of_another():
    hdf5("c.h5", data=FRAME)
    virtual("b.h5", "c.h5")
    virtual("a.h5", "b.h5")
    return "a.h5", "c.h5"


def external_storage_under_the_reports_name():
    with h5py.File("a.h5", "w") as file:
        file.create_dataset("data", data=FRAME, external="out.json")
    return "a.h5", "out.npy"


def link_in_a_matlab_file():
    hdf5("b.h5", data=FRAME)
    hdf5("a.mat", data=h5py.ExternalLink("b.h5", "data"))
    return "a.mat", "b.h5"


def file_of_an_ome_set():
    for number in 0, 1:
        ome_tiff(number, ome_set())
    return "0.ome.tif", "1.ome.tif"


def master_of_an_ome_set():
    ome_tiff(0, '<BinaryOnly MetadataFile="1.ome.tif" UUID="u1"/>')
    ome_tiff(1, ome_set())
    return "0.ome.tif", "1.ome.tif"


def file_that_a_companion_lists():
    Path("a.companion.ome").write_text(f"{OME}>{ome_set()}</OME>")
    for number in 0, 1:
        ome_tiff(number, '<BinaryOnly MetadataFile="a.companion.ome" UUID="u"/>')
    return "0.ome.tif", "1.ome.tif"


def target_of_a_symbolic_link():
    np.save("b.npy", FRAME)
    os.symlink("b.npy", "a.npy")
    return "a.npy", "b.npy"


def hard_link_under_the_figures_name():
    np.save("a.npy", FRAME)
    os.link("a.npy", "out.png")
    return "a.npy", "out.tif"


def member_of_a_pattern():
    for number in 0, 1:
        np.save(f"{number}.npy", FRAME)
    return "*.npy", "1.npy"


def link_in_a_member_of_a_folder():
    hdf5("b.h5", data=FRAME)
    hdf5("frames/0.h5", data=h5py.ExternalLink("../b.h5", "data"))
    return "frames", "b.h5"


def store_that_holds_the_input():
    store("all.zarr")
    return "all.zarr/raw", "all.zarr"


def store_that_holds_a_links_target():
    store("all.zarr")
    hdf5("all.zarr/b.h5", data=FRAME)
    hdf5("a.h5", data=h5py.ExternalLink("all.zarr/b.h5", "data"))
    return "a.h5", "all.zarr"


def store_that_holds_a_link_on_the_way():
    store("all.zarr")
    np.save("c.npy", FRAME)
    os.symlink("../c.npy", "all.zarr/b.npy")
    os.symlink("all.zarr/b.npy", "a.npy")
    return "a.npy", "all.zarr"


def store_that_holds_a_linked_chunk():
    store("a.zarr")
    store("b.zarr")
    os.remove("a.zarr/raw/0.0")
    os.symlink("../../b.zarr/raw/0.0", "a.zarr/raw/0.0")
    os.symlink(".", "a.zarr/raw/circle")
    return "a.zarr/raw", "b.zarr"


def inside_an_input_store():
    store("all.zarr")
    os.symlink("all.zarr/raw", "elsewhere")
    return "all.zarr/raw", "elsewhere/out.npy"


@pytest.mark.parametrize(
    "arrange",
    [
        chain_of_external_links,
        middle_of_a_chain,
        soft_link_into_a_linked_group,
        links_in_a_circle,
        absolute_link_that_has_moved,
        link_from_the_working_folder,
        virtual_dataset_of_another,
        external_storage_under_the_reports_name,
        link_in_a_matlab_file,
        file_of_an_ome_set,
        master_of_an_ome_set,
        file_that_a_companion_lists,
        target_of_a_symbolic_link,
        hard_link_under_the_figures_name,
        member_of_a_pattern,
        link_in_a_member_of_a_folder,
        store_that_holds_the_input,
        store_that_holds_a_links_target,
        store_that_holds_a_link_on_the_way,
        store_that_holds_a_linked_chunk,
        inside_an_input_store,
    ],
)
def test_the_command_and_save_refuse(arrange, capsys):
    counts, output = arrange()
    assert " input" in error_of(f"restore {counts} -o {output}", capsys)
    with pytest.raises(FileExistsError, match=" input"):
        pwp.restore(counts, **QUICK).save(output, force=True)


@pytest.mark.parametrize(
    "words",
    [
        *(f"restore in.npy --{name} a.h5" for name in ("psf", "mask", "flats", "darks", "gain")),
        "ct in.npy --flux a.h5",
        "train a.h5",
        "train in.npy --objective supervised --truth a.h5",
    ],
)
def test_every_input_of_every_command_counts(words, capsys):
    np.save("in.npy", FRAME)
    output = chain_of_external_links()[1]
    assert "overwrite an input" in error_of(f"{words} -o {output}", capsys)


def test_the_angles_beside_a_tilt_series(capsys):
    mrcfile.write("a.mrc", np.stack([FRAME] * 3))
    Path("a.tlt").write_text("-1\n0\n1\n")
    assert "overwrite an input" in error_of("train a.mrc -o a.tlt", capsys)


def test_the_file_behind_a_memory_map():
    np.save("a.npy", FRAME)
    with pytest.raises(FileExistsError, match="overwrite an input"):
        pwp.restore(np.load("a.npy", "r"), **QUICK).save("a.npy", force=True)


def test_neighbours_and_namesakes_may_be_replaced():
    chain_of_external_links()
    hdf5("c.h5", data=FRAME)
    store("all.zarr")
    inputs = paths_read(Path("a.h5")) + paths_read(Path("raw")) + paths_read(Path("all.zarr/raw"))
    assert Path("c.h5").absolute() not in inputs
    check_outputs([Path("c.h5"), Path("raw/out.h5"), Path("all.zarr/out.zarr")], inputs, force=True)


@pytest.mark.parametrize("name", ["a.h5", "a.tif", "a.mat", "a.mrc"])
def test_an_unreadable_input_gets_its_usual_error(name, capsys):
    Path(name).write_bytes(b"II*\0 nothing of use")
    assert f"cannot read {name}" in error_of(f"restore {name} -o out.npy", capsys)


def test_a_broken_link_gets_its_usual_error(capsys):
    hdf5("a.h5", data=h5py.ExternalLink("gone.h5", "data"))
    assert paths_read(Path("a.h5")) == [Path("a.h5").absolute()]
    assert "links to gone.h5" in error_of("restore a.h5:data -o out.npy", capsys)


def test_links_are_followed_without_torch():
    chain_of_external_links()
    file_of_an_ome_set()
    code = (
        "import sys, pathlib; from torchpwp.io.arrays import paths_read; "
        "print(len(paths_read(pathlib.Path())), 'torch' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).split() == [
        "5",
        "False",
    ]
