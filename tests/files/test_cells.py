import csv
import io

import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from controller.errors import InputError
from controller.files import read_sessions, write_csv


def test_formulas_are_guarded_and_numbers_are_not():
    stream = io.StringIO(newline="")
    write_csv(stream, ["a"], [["=1+1", "+1", "-1", "@x", "\t=1", "van", -1.5, None]])
    _, row = csv.reader(io.StringIO(stream.getvalue()))
    assert row == ["'=1+1", "'+1", "'-1", "'@x", "'\t=1", "van", "-1.5", ""]


@given(st.text(st.sampled_from("='\"-+@ \t\r\n,;aN/Ae\u0301\u00a0.0"), min_size=1, max_size=6))
@example("NA")
@example("'=1")
@example('="7"')
@example("Total")
@example("a\n,,,,")
def test_text_reads_back_unchanged(tmp_path_factory, text):
    path = tmp_path_factory.mktemp("csv") / "out.csv"
    row = [text, "2024-01-01T00:00Z", "2024-01-01T08:00Z", 5]
    write_csv(path, ["session_id", "arrival", "departure", "energy_kwh"], [row])
    assert read_sessions(path).stays[0].session_id == text


def test_an_unwritable_path_is_bad_input(tmp_path):
    with pytest.raises(InputError, match="cannot be written"):
        write_csv(tmp_path / "absent" / "out.csv", ["a"], [])
