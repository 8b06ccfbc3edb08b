import pytest

from torchpwp.io.text import read_angle_list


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
    ],
)
def test_no_angle_is_dropped_or_guessed(tmp_path, text, message):
    (tmp_path / "angles").write_text(text)
    with pytest.raises(ValueError, match=message):
        read_angle_list(tmp_path / "angles")
