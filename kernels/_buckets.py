"""The least, the mean and the greatest of each bucket, in one pass over all that the history stores."""

import numpy as np
from numpy.typing import NDArray

from phasord.kernels._jit import Ints, kernel


@kernel
def summarise(
    values: NDArray[np.float32], edges: Ints, summary: NDArray[np.float32], samples: NDArray[np.int32]
) -> None:
    """A bucket runs from each of `edges` to the next. `summary` has a row for each of the three; NaN if empty."""
    for bucket in range(len(samples)):
        least, greatest, total, count = np.float32(np.inf), np.float32(-np.inf), 0.0, 0
        for value in values[edges[bucket] : edges[bucket + 1]]:
            if value == value:
                least, greatest = min(least, value), max(greatest, value)
                total, count = total + value, count + 1
        samples[bucket] = count
        summary[0, bucket] = least if count else np.nan
        summary[1, bucket] = total / count
        summary[2, bucket] = greatest if count else np.nan
