"""Independent random streams from one seed, whatever the order of the work."""

from enum import IntEnum

import numpy as np


class Purpose(IntEnum):
    """The values are part of every seeded result, and must not change."""

    FOLDS = 0
    OUTCOME = 1
    SELECTION = 2
    IMPUTATION = 3
    BALANCING = 9


def fresh_seed() -> int:
    """A seed from the system's entropy."""
    return int(np.random.default_rng().integers(2**31 - 1))


def derive_seed(seed: int, purpose: Purpose, *position: int) -> int:
    """A seed for one piece of work, small enough for R."""
    sequence = np.random.SeedSequence(seed, spawn_key=(int(purpose), *position))
    return int(sequence.generate_state(1)[0] >> 1)
