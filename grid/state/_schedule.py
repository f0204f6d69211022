"""How much of the searches that run beside the estimate fits into one set, and when to search again."""

_ROWS_PER_SET = 30_000
"""Trials on this many rows take a few milliseconds."""
_FIRST_WAIT_NS, _LONGEST_WAIT_NS = 10**9, 60 * 10**9


def trials_per_set(rows: int) -> int:
    return max(1, _ROWS_PER_SET // max(rows, 500))


def sets_per_trial(rows: int) -> int:
    """Where one trial is more than a set's share, a run of them would put the sets ever further behind."""
    return max(1, round(rows / _ROWS_PER_SET))


class Backoff:
    """A search that has nothing new to go on is repeated ever more rarely."""

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self._again_ns, self._wait_ns = 0, _FIRST_WAIT_NS // 2

    def is_due(self, time_ns: int) -> bool:
        return time_ns >= self._again_ns

    def start(self, time_ns: int, is_new: bool) -> None:
        self._wait_ns = _FIRST_WAIT_NS if is_new else min(2 * self._wait_ns, _LONGEST_WAIT_NS)
        self._again_ns = time_ns + self._wait_ns
