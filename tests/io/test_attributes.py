import sys

import h5py
import numpy as np
import pytest
from launch import ROOT, finish, parric, start

from parric.io.attributes import plain_attributes, text_attribute

RESULT = (ROOT / "tests/formats-v1/result.h5").read_bytes()

EVERY_DAMAGE = """
import sys
from pathlib import Path
from parric.errors import InputError
from parric.io.result import describe

path, refused = Path(sys.argv[1]), 0
sound = path.read_bytes()
heap = sound.index(b"GCOL")
for place in range(heap, heap + 120):
    for value in (0, 255):
        path.write_bytes(sound[:place] + bytes([value]) + sound[place + 1 :])
        try:
            describe(path)
        except InputError:
            refused += 1
print(refused)
"""


def test_text_of_any_length_is_read(tmp_path):
    values = {"short": "lqr", "empty": "", "long": "é" * 9000, "fixed": np.bytes_("csr"), "number": 3}
    with h5py.File(tmp_path / "a.h5", "w", userblock_size=512) as file:
        file.create_group("g").attrs.update(values)
    with h5py.File(tmp_path / "a.h5") as file:
        assert plain_attributes(file["g"]) == values | {"fixed": "csr"}
        assert text_attribute(file["g"], "missing", "number", "short") == "lqr"


@pytest.mark.parametrize("ranks", [1, 2])
def test_a_heap_on_which_hdf5_would_loop_is_refused(tmp_path, ranks):
    first_object = RESULT.index(b"GCOL") + 16
    path = tmp_path / "result.h5"
    path.write_bytes(RESULT[:first_object] + bytes(16) + RESULT[first_object + 16 :])
    done = parric("info", path, ranks=ranks, timeout=30)
    assert done.returncode == 2 and str(path) in done.stderr and "damaged" in done.stderr


def test_no_damaged_byte_of_a_heap_hangs_or_crashes(tmp_path):
    (tmp_path / "result.h5").write_bytes(RESULT)
    done = finish(start([sys.executable, "-c", EVERY_DAMAGE, tmp_path / "result.h5"]))
    assert done.returncode == 0, done.stderr
    assert int(done.stdout) > 20
