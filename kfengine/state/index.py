"""The fingerprints of archived events, for finding a resend without reading its block again."""

import numpy as np

from kfengine.kernels.common.events import NO_TIME
from kfengine.kernels.jit import Ints
from kfengine.state.blocks import Block


class Index:
    """It is a few sorted runs, each over twice as long as the next. So adding and finding both stay quick."""

    def __init__(self) -> None:
        # For each block in the index, the hashes of the ids of its events that were sent with no time.
        self.untimed_ids: dict[int, Ints] = {}
        self.size = 0
        self._runs: list[tuple[Ints, Ints]] = []

    def __contains__(self, number: int) -> bool:
        return number in self.untimed_ids

    @property
    def nbytes(self) -> int:
        return 24 * self.size + 200 * len(self.untimed_ids)

    def add(self, number: int, block: Block) -> None:
        logs = block.log, block.retracted
        keys, ids = (np.concatenate(column) for column in zip(*(log.hashes() for log in logs), strict=True))
        seqs, stamps = (np.concatenate([log.events[name] for log in logs]) for name in ("seq", "stamp"))
        self.untimed_ids[number] = ids[(stamps == NO_TIME) & (ids != 0)]
        self.size += len(keys)
        while self._runs and len(self._runs[-1][0]) <= 2 * len(keys):
            earlier_keys, earlier_seqs = self._runs.pop()
            keys = np.concatenate([earlier_keys, keys])
            seqs = np.concatenate([earlier_seqs, seqs])
        order = keys.argsort(kind="stable")
        self._runs.append((keys[order], seqs[order]))

    def find(self, fingerprint: int) -> int:
        """The event's seq, or zero."""
        for keys, seqs in self._runs:
            at = keys.searchsorted(fingerprint)
            if at < len(keys) and keys[at] == fingerprint:
                return int(seqs[at])
        return 0
