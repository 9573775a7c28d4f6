"""The random numbers and the vector arithmetic under the kernels."""

import os
import platform
import re
import subprocess
import sys

import numba
import numpy as np
import pytest
from scipy import stats

from qsim.compiled.draws import draw_keys, exponential, minus_log, uniform
from qsim.compiled.lanes import WIDTH, load, store
from qsim.engines.uniformization import Uniformization
from qsim.engines.uniformization.clock import draw
from qsim.replication.simulator import Block
from truth import FOLDER, model

STRIDE = 0x9E3779B97F4A7C15


def splitmix(word):
    word %= 2**64
    word = (word ^ word >> 30) * 0xBF58476D1CE4E5B9 % 2**64
    word = (word ^ word >> 27) * 0x94D049BB133111EB % 2**64
    return word ^ word >> 31


def words(values):
    return np.array(values, dtype=np.uint64)


def test_draws_are_splitmix_with_52_bits():
    assert splitmix(1234567 + STRIDE) == 6457827717110365317  # its published first output
    gaps, picks = draw(words([5, 5]), words([9, 9]), words([0, 3]))
    start = splitmix(5 + 9 * STRIDE)
    fractions = [(splitmix(start + n * STRIDE) >> 12) / 2**52 for n in range(8)]
    assert picks.tolist() == [fractions[1], fractions[7]]
    assert gaps == pytest.approx(-np.log1p([-fractions[0], -fractions[6]]), rel=1e-15)


def test_a_scalar_counter_draws_what_a_lane_does():
    for counter in 0, 12345, 2**63 + 7, 2**64 - 1:
        fraction = (splitmix(counter) >> 12) / 2**52
        assert uniform(np.uint64(counter)) == fraction
        assert exponential(np.uint64(counter)) == pytest.approx(-np.log1p(-fraction), rel=1e-15)


def test_the_logarithm_is_good_to_the_last_bits_in_both_tails():
    @numba.njit
    def apply(values):
        for first in range(0, len(values), WIDTH):
            store(values, first, minus_log(load(values, first)))

    tails = np.geomspace(2.0**-52, 0.9, 64 * WIDTH)
    x = np.concatenate([tails, 1 - tails, np.ones(WIDTH)])
    found = x.copy()
    apply(found)
    np.testing.assert_allclose(found, -np.log(x), rtol=6e-16, atol=0)


def test_draws_are_independent_across_keys_times_and_steps():
    keys = draw_keys(np.random.SeedSequence(1), 100_000)
    salts = np.array([1.0, 2.0, 4.0]).view(np.uint64)  # times that differ in a bit or two
    columns = [
        values
        for salt in salts
        for step in (0, 1)
        for values in draw(keys, np.full_like(keys, salt), np.full_like(keys, step))
    ]
    assert stats.kstest(np.ravel(columns[0::2]), "expon").pvalue > 1e-3
    assert stats.kstest(np.ravel(columns[1::2]), "uniform").pvalue > 1e-3
    correlation = np.corrcoef([*columns, np.roll(columns[0], 1)])
    assert np.abs(np.triu(correlation, 1)).max() < 4.5 / np.sqrt(len(keys))


@pytest.mark.skipif(platform.machine().lower() not in ("x86_64", "amd64"), reason="x86 code")
def test_a_processor_without_avx_gets_vector_code_and_the_same_numbers(tmp_path):
    script = f"""
import numpy as np, qsim
from qsim.engines.uniformization import Uniformization, single
from qsim.replication.simulator import Block
sampler = Uniformization().prepare(qsim.load({str(FOLDER / "erlang_a.toml")!r}), long_run=True)
np.save("counts.npy", sampler.simulate(Block(np.random.SeedSequence(1), 40, np.ones(40)))[0].counts)
print(*single._advance.inspect_asm().values())
"""
    plain = {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": "", "NUMBA_CACHE_DIR": "cache"}
    code = subprocess.check_output(
        [sys.executable, "-c", script], env=os.environ | plain, cwd=tmp_path, text=True
    )
    assert len(re.findall(r"divpd.*xmm", code)) >= WIDTH // 2
    assert not re.search(r"[yz]mm|divsd", code)
    block = Block(np.random.SeedSequence(1), 40, np.ones(40))
    here = Uniformization().prepare(model("erlang_a")).sample(block).counts
    np.testing.assert_array_equal(np.load(tmp_path / "counts.npy"), here)
