"""What a filter returns. Each value reads its own copy of the kernel's output, so it never changes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from kfengine.clock import SCALES, from_nanoseconds
from kfengine.errors import Error, InvalidError
from kfengine.kernels.jit import Floats, Ints
from kfengine.kernels.layout import ANY_UNDETERMINED, ESTIMATE, LOG_LIKELIHOOD, NIS

CovarianceForm = Literal["full", "diagonal", "none"]
_KEYS = {"full": "covariance", "diagonal": "variance", "none": None}


def check_form(form: str) -> str | None:
    """The key under which this form of the covariance is sent."""
    if form not in _KEYS:
        raise InvalidError(f"covariance is full, diagonal or none, not {form!r}.", "covariance")
    return _KEYS[form]


class Columns(NamedTuple):
    """Where things are in a row of the kernel's output."""

    names: tuple[str, ...]
    unit: str
    state: slice
    covariance: slice
    flags: slice
    innovation: slice
    square: tuple[int, int]

    @classmethod
    def of(cls, names: tuple[str, ...], unit: str) -> "Columns":
        n = len(names)
        P, flags, rest = ESTIMATE + n, ESTIMATE + n + n * n, ESTIMATE + n * (n + 2)
        return cls(
            names, unit, slice(ESTIMATE, P), slice(P, flags), slice(flags, rest), slice(rest, None), (n, n)
        )

    def undetermined(self, row: Floats) -> list[str]:
        return [name for name, flag in zip(self.names, row[self.flags], strict=True) if flag]

    def to_json(self, rows: Floats, documents: list[dict[str, Any]], sizes: Sequence[int], form: str) -> None:
        """Add each row's estimate, and its surprise at a reading of that size, to its document."""
        n = len(self.names)
        covariances = rows[:, self.covariance].reshape(-1, n, n)
        if form == "diagonal":
            covariances = covariances.diagonal(axis1=1, axis2=2).copy()
        key, states, innovations = check_form(form), rows[:, self.state], rows[:, self.innovation].tolist()
        for i, (nis, log_likelihood, unknown) in enumerate(rows[:, :ESTIMATE].tolist()):
            document = documents[i]
            document["state"] = states[i]
            if key:
                document[key] = covariances[i]
            if not math.isnan(nis):
                innovation = innovations[i][: sizes[i]]
                if math.isnan(sum(innovation)):
                    innovation = [None if math.isnan(value) else value for value in innovation]
                document["innovation"] = innovation
                document["nis"] = nis
                document["log_likelihood"] = log_likelihood
            if unknown:
                document["undetermined"] = self.undetermined(rows[i])

    def to_run(
        self, rows: Floats, times: Ints, size: int, statuses: list[str], errors: dict[int, Error]
    ) -> "Run":
        n, scale = len(self.names), SCALES[self.unit]
        nis, innovations = rows[:, NIS], rows[:, self.innovation][:, :size]
        innovations[np.isnan(nis)] = np.nan
        shown, rest = np.divmod(times, scale)
        if rest.any():
            # One rounding, for a time that a double holds exactly.
            shown = np.where(np.abs(times) < 2**53, times / scale, shown + rest / scale)
        states, covariances = rows[:, self.state], rows[:, self.covariance].reshape(-1, n, n)
        return Run(shown, states, covariances, innovations, nis, rows[:, LOG_LIKELIHOOD], statuses, errors)


class Estimate:
    """The state and its covariance at one time."""

    __slots__ = ("_columns", "_row", "_seq", "_time")

    def __init__(self, columns: Columns, row: Floats, seq: int, time: int) -> None:
        self._columns, self._row, self._seq, self._time = columns, row, seq, time

    @property
    def seq(self) -> int:
        """For an estimate, how many events are stored. For a result, the event's own number, from 1."""
        return self._seq

    @property
    def time(self) -> int | float:
        """In the spec's `time_unit`."""
        return from_nanoseconds(self._time, self._columns.unit)

    @property
    def state(self) -> Floats:
        """Shape (n,), in the order of `Filter.states`."""
        return self._row[self._columns.state]

    @property
    def covariance(self) -> Floats:
        """Shape (n, n)."""
        return self._row[self._columns.covariance].reshape(self._columns.square)

    @property
    def undetermined(self) -> list[str]:
        """States that the data have not yet fixed after a diffuse start."""
        return self._columns.undetermined(self._row) if self._row[ANY_UNDETERMINED] else []

    def to_json(self, covariance: CovarianceForm = "full") -> dict[str, Any]:
        """As the service sends it, with arrays left as arrays."""
        document = {"seq": self.seq, "time": self.time}
        self._columns.to_json(self._row[None], [document], [0], covariance)
        return document

    def __repr__(self) -> str:
        fields = ", ".join(f"{key}={value!r}" for key, value in self.to_json("none").items())
        return f"{type(self).__name__}({fields})"


class Result(Estimate):
    """The estimate at the newest time after an event, and what became of that event."""

    __slots__ = ("_id", "_replayed", "_size", "_status")

    def __init__(
        self,
        columns: Columns,
        row: Floats,
        seq: int,
        time: int,
        status: str,
        size: int,
        replayed: int,
        id: str | None,
    ) -> None:
        self._columns, self._row, self._seq, self._time = columns, row, seq, time
        self._status, self._size, self._replayed, self._id = status, size, replayed, id

    @property
    def status(self) -> str:
        """`applied` or `duplicate`."""
        return self._status

    @property
    def id(self) -> str | None:
        return self._id

    @property
    def replayed(self) -> int:
        """How many events were redone because this one came late."""
        return self._replayed

    @property
    def nis(self) -> float | None:
        """The normalized innovation squared. None if nothing was measured, or an unknown was fixed."""
        nis = float(self._row[NIS])
        return None if math.isnan(nis) else nis

    @property
    def log_likelihood(self) -> float | None:
        return None if self.nis is None else float(self._row[LOG_LIKELIHOOD])

    @property
    def innovation(self) -> Floats | None:
        """The reading less its prediction, with NaN for a missing component."""
        return None if self.nis is None else self._row[self._columns.innovation][: self._size]

    def to_json(self, covariance: CovarianceForm = "full") -> dict[str, Any]:
        document = {"seq": self.seq, "status": self.status, "time": self.time}
        self._columns.to_json(self._row[None], [document], [self._size], covariance)
        if self.replayed:
            document["replayed"] = self.replayed
        if self.id is not None:
            document["id"] = self.id
        return document


@dataclass(frozen=True, eq=False)
class Run:
    """A row for each reading sent to `update_many`, as `update` would have answered it.

    Shapes are (N,), (N, n), (N, n, n) and (N, m). NaN marks what does not apply. A refused row's estimate is
    NaN and its error is in `errors`; its time is the newest before it, or 0.
    """

    times: NDArray[np.float64 | np.int64]
    states: Floats
    covariances: Floats
    innovations: Floats
    nis: Floats
    log_likelihoods: Floats
    statuses: list[str]
    errors: dict[int, Error]
