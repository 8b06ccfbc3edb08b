import contextlib

import h5py
import numpy as np
import pytest

from torchpwp.io.angles import read_angle_list
from torchpwp.io.arrays import open_array
from torchpwp.io.scanners import read_geometry


@pytest.mark.parametrize(
    "text", ["0, 1.5; 3e1", "deg\r0\r\r1.5 # second\r30\r", '"0"\n"1.5"\n+30.']
)
def test_rows_and_columns_of_angles(tmp_path, text):
    (tmp_path / "angles").write_text(text, newline="")
    assert read_angle_list(tmp_path / "angles") == [0, 1.5, 30]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0\n#DIV/0!\n3", "line 2: '#DIV/0!' is not an angle"),
        ("0,0\n1,5", "with a decimal point"),
        ("angle\n", "no angles"),
        (",\n0,\n1,\n2,\n", "no angles"),
        ("n,angle\n0,5\n1,10\nTotal,15\n", "line 4"),
    ],
)
def test_no_angle_is_dropped_or_guessed(tmp_path, text, message):
    (tmp_path / "angles").write_text(text)
    with pytest.raises(ValueError, match=message):
        read_angle_list(tmp_path / "angles")


DEGREES = [0, 22.5, 45, 90]


def column(header, factor=1, form="{1:.9g}"):
    return "\n".join([header, *(form.format(n, factor * a, n + 1) for n, a in enumerate(DEGREES))])


@pytest.mark.parametrize(
    "text",
    [
        column("Angle (mrad)", 1000 * np.pi / 180),
        column("theta_urad", 1e6 * np.pi / 180),
        column("Winkel [gon]", 10 / 9),
        column("tilt/arcmin", 60),
        column("# all angles are in radians", np.pi / 180),
        column("angle\nmrad", 1000 * np.pi / 180),
        column("n,angle\n,rad", np.pi / 180, "{0},{1}"),
        column("# Bio-Rad scanner 7, with a divergence of 2 mrad"),
        column("angle,divergence (mrad)", 1, "{1},2"),
        column("angle (deg),stage (°C)", 1, "{1},21"),
        column("", 1, "{1}°"),
        column("n;Angle", 1, "{0};{1} °").replace(".", ","),
        column("", np.pi / 180, "{1} rad"),
        column("file,angle", 1, "tilt_{0}.tif,{1}"),
        column(",0", 1, "{0},{1}"),  # pandas
        column(",angle", 1, "{0},{1}"),
        column("0"),
        column('"","x"', 1, '"{2}",{1}'),  # R
        column('"";"x"', 1, '"{2}";{1}').replace(".", ","),
        column('"x"', 1, '"{2}" {1}'),
        column('"angle"', 1, '"{2}" {1}'),
        "0;22,5;45;90",
    ],
)
def test_units_and_columns_as_programs_save_them(tmp_path, text):
    (tmp_path / "angles").write_text(text, "utf-8")
    assert read_angle_list(tmp_path / "angles", (4, 12)) == pytest.approx(DEGREES)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (column("Angle (furlongs)"), "'furlongs' is unclear"),
        (column("Winkel (Grad)"), "'Grad' is unclear"),  # Degrees in German, and gons elsewhere.
        (column("angle_turns"), "'turns' is unclear"),
        (column("angle (0.001 rad)"), "unclear"),
        (column("angle (rad)"), "says radians, but"),
        (column("angle (rad)", 0.01, "{1}°"), "more than one unit"),
        (column("", 1, "{1}mm"), "line 3: '22.5mm' is not an angle"),
    ],
)
def test_a_unit_is_never_ignored(tmp_path, text, message):
    (tmp_path / "angles").write_text(text, "utf-8")
    with pytest.raises(ValueError, match=message):
        read_angle_list(tmp_path / "angles")


def test_a_first_angle_of_zero_is_no_header(tmp_path):
    (tmp_path / "angles").write_text("0\n45\n90\n135\n180")
    assert read_angle_list(tmp_path / "angles", (4, 12)) == [0, 45, 90, 135, 180]


def test_angles_in_an_array(tmp_path):
    np.save(path := tmp_path / "a.npy", np.array(DEGREES)[:, None])
    assert read_angle_list(path) == DEGREES
    np.save(path, np.ones((4, 2)))
    with pytest.raises(ValueError, match=r"shape \(4, 2\)"):
        read_angle_list(path)


def test_the_unit_of_an_hdf5_scans_angles(tmp_path):
    def angles(unit):
        with h5py.File(tmp_path / "a.h5", "w") as file:
            file["exchange/data"], file["exchange/theta"] = np.ones((2, 3, 4)), [0, 1500]
            file["exchange/theta"].attrs["units"] = unit
        with contextlib.ExitStack() as files:
            return open_array(tmp_path / "a.h5", None, files).companions["angles"].whole()

    assert angles("mrad") == pytest.approx([0, 1.5])
    assert angles("Degrees") == pytest.approx([0, np.radians(1500)])
    with pytest.raises(ValueError, match="unknown unit 'steps'"):
        angles("steps")


@pytest.mark.parametrize(
    ("lines", "message"),
    [('angles_deg = [0, 45]\ncurved = "false"', "no quotes"), ("angles = [0, 45]", "angles_deg")],
)
def test_a_geometry_file_is_not_misread(tmp_path, lines, message):
    fan = 'beam = "fan"\nimage_shape = [8, 8]\ndetectors = 8\nsource_distance = 50\n'
    (tmp_path / "g.toml").write_text(f"{fan}detector_distance = 9\n{lines}")
    with pytest.raises(ValueError, match=message):
        read_geometry(tmp_path / "g.toml")
