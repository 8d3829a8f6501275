"""A mutated file gives a matrix or an InputError: no other exception, no warning and no large allocation.

HPCLR_FUZZ_ROUNDS sets the number of mutations of each format, for a longer run.
"""

from __future__ import annotations

import gzip
import os
import random
import resource
import sys

import numpy as np
import pytest

from hpclr.errors import InputError
from hpclr.io.sources import find_system
from test_formats import MATRIX, WRITERS, dense

ROUNDS = int(os.environ.get("HPCLR_FUZZ_ROUNDS", "100"))
WORDS = [b"0", b"-1", b"9" * 10, b"9" * 25, b"1e999", b"nan", b"\n", b" ", b",", b"%", b"#", b"\xff\xff\xff\xff"]
WORDS += [b"\0\0\0\0", b"\x7f\xff\xff\xff", b"\xff\xff\xff\x7f", b"\x01", b"\x02", b"\x05", b"\x0e", b"\x0f"]


def mutated(content, generator):
    content = bytearray(content)
    for _ in range(generator.choice([1, 1, 2, 4])):
        at, word = generator.randrange(len(content) + 1), generator.choice(WORDS)
        start, stop, replacement = generator.choice(
            [
                (at, at + 1, generator.randbytes(1)),
                (at, at + len(word), word),
                (at - at % 4, at - at % 4 + len(word), word),
                (at, at, word),
                (at, at + generator.randrange(9), b""),
                (at, at, content[generator.randrange(at + 1) : at]),
                (at, len(content), b""),
            ]
        )
        content[start:stop] = replacement
    return bytes(content)


def peak_megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


@pytest.mark.filterwarnings("ignore::hpclr.io.sources.MassMatrixWarning")
@pytest.mark.filterwarnings("ignore::hpclr.io.sources.TriangleWarning")  # a list of entries that has lost its banner
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("writer", [name for name in WRITERS if "mat73" not in name])  # that parser is HDF5's
@pytest.mark.thinned
def test_mutations(tmp_path, writer):
    path, generator, refused, peak = tmp_path / "matrix", random.Random(writer), 0, peak_megabytes()
    WRITERS[writer](path, MATRIX)
    original = path.read_bytes()
    for turn in range(ROUNDS):
        path.write_bytes(mutated(gzip.compress(original, mtime=0) if turn % 10 == 0 else original, generator))
        try:
            for source in find_system(str(path)).values():
                m, n = source.shape
                block = source.rows(0, min(m, 1000))
                assert block.shape == (min(m, 1000), n) and block.dtype == np.float64
                if max(m, n) <= 1000:
                    assert np.isfinite(dense(block)).all()
                    np.testing.assert_allclose(dense(source.columns(n // 2, n)), dense(block)[:, n // 2 :])
        except InputError as error:
            assert str(path) in str(error) and "\n" not in str(error) and "memory" not in str(error)
            refused += 1
    assert refused > 0 and peak_megabytes() < peak + 200
