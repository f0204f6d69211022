"""The fuzzer's targets without the fuzzer: on what it has found, and on a few seeded mutations."""

import random

from tests.fuzz import FINDINGS, targets


def test_damaged_input_is_read_or_refused(tmp_path, subtests):
    """A target lets through any error but the parser's own, which fails the test."""
    known = targets(tmp_path)
    assert {path.name.rpartition("-")[0] for path in FINDINGS.glob("*")} <= set(known)
    for name, (target, seeds) in known.items():
        with subtests.test(name):
            for path in FINDINGS.glob(f"{name}-*"):
                target(path.read_bytes())
            chance = random.Random(name)
            for seed in chance.choices(seeds, k=20):
                at = chance.randrange(len(seed))
                target(seed[:at] + chance.randbytes(2) + seed[at + chance.randrange(4) :])
