import numpy as np
import pytest

from ke.data.table import read_table
from ke.errors import InputError

TEXT = "1326030975736588,2.5,-nan\n4,5,6\n"


@pytest.mark.parametrize(
    "content",
    [
        *(TEXT.encode(encoding) for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-32")),
        *(TEXT.replace("\n", end).encode() for end in ("\r\n", "\r", ",\n", "\n\n \n,,\n", "\n# note\n")),
        *(TEXT.replace(",", separator).encode() for separator in (" , ", ";", "\t", "  ")),
        TEXT.replace(",", ";").replace(".", ",").encode(),
        *((top + TEXT).encode() for top in ("time,a,b\n", "Drive 1,,\n\n", "# a,b,c\n", "sep=,\n")),
        TEXT.replace("\n4", "\n#7,8,9\n4").replace("-nan", "#N/A").encode(),
        TEXT.replace("2.5", '"2.5"').replace("-nan", "").strip().encode(),
    ],
)
def test_ways_of_saving_give_the_same_numbers(tmp_path, content):
    (tmp_path / "t.csv").write_bytes(content)
    values = read_table(tmp_path / "t.csv", (3, 4)).values
    np.testing.assert_array_equal(values, [[1326030975736588, 2.5, np.nan], [4, 5, 6]])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"\n", "is empty"),
        (b"a,b,c\n", "a header but no rows"),
        (b"x1,2,3\n4,5,6\n", "row 1, column 1: 'x1' is not a number"),
        (b"1,2,3\n\n4,5x,6\n", "row 3, column 2: '5x' is not a number"),
        (b"1,2,3\n#REF!,5,6\n", "row 2, column 1: '#REF!' is not a number"),
        (b"1,2,3\n4,\xe9,6\n", "row 2, column 2: .* is not a number"),
        (b"1,2,3\n4,5", "row 2: 2 cells, but the table has 3"),
        (b"1,2,3,4\n", "row 1: expected 3 numbers"),
        (b"1,2,3\n4,5\x005,6\n", "row 2, column 2: .* is not a number"),
    ],
)
def test_errors_name_the_file_the_line_and_the_cause(tmp_path, content, message):
    (tmp_path / "t.csv").write_bytes(content)
    with pytest.raises(InputError, match=rf"t\.csv.*{message}"):
        read_table(tmp_path / "t.csv", (3,))
