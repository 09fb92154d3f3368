import gzip
import json

import pytest

from controller.errors import InputError
from controller.files import read_fleet, read_series
from controller.files.text import MAX_BYTES


def test_too_many_bytes_once_unpacked(save):
    with pytest.raises(InputError, match="larger than the limit of 32 MB; split it"):
        read_series(save(gzip.compress(bytes(MAX_BYTES + 1), 1)), "power")


def test_too_many_rows(save):
    with pytest.raises(InputError, match="limit of 100,000 rows"):
        read_fleet(save("id,type\n" + "a,b\n" * 100_001))


def test_records_that_share_no_keys(save):
    with pytest.raises(InputError, match="4,000,000 values"):
        read_series(save(json.dumps([{n: 1} for n in range(2001)])), "power")
