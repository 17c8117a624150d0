"""The results of a run of events: as documents, or where they are going on the wire, as JSON already."""

from collections.abc import Sequence
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np
import orjson

from kfengine.blueprint import Blueprint
from kfengine.geodesy import Point
from kfengine.kernels.common.layout import INNOVATION, LOG_LIKELIHOOD, NIS, OUTCOME
from kfengine.kernels.jit import Floats
from kfengine.results import CovarianceForm

# Bytes are the JSON of a result whose status is `applied`.
Answer = dict[str, Any] | bytes
# An accepted event, as the journal holds it: time, stamp, kind, sensor, numbers, id and document.
Accepted = tuple[Any, ...]
_ID = itemgetter(5)
# Fewer results than this are quicker to encode one by one than by columns.
_FEWEST_ENCODED = 8
# So many numbers take about a millisecond to write out.
_MOST_WAITING = 32_768
_TEMPLATES = {
    form: b'{"seq":%d,"status":"applied","time":%b,"state":[%b],'
    + spread
    + b'"innovation":[%b],"nis":%b,"log_likelihood":%b}'
    for form, spread in {
        "full": b'"covariance":[[%b]],',
        "diagonal": b'"variance":[%b],',
        "none": b"",
    }.items()
}


class Form(NamedTuple):
    """How much of the `covariance` to give, and whether an answer may be bytes."""

    covariance: CovarianceForm
    encoded: bool = False


def error_of(answer: Answer) -> dict[str, Any]:
    """Empty unless the event was refused."""
    return {} if isinstance(answer, bytes) else answer.get("error", {})


def labelled(answer: Answer, key: str, value: Any) -> Answer:
    """The answer with one more key, which must need no escaping."""
    if isinstance(answer, bytes):
        return b'%b,"%b":%b}' % (answer[:-1], key.encode(), orjson.dumps(value))
    answer[key] = value
    return answer


def _texts(array: Floats) -> list[bytes]:
    """Each entry's JSON, less its outer brackets. One call of the encoder is far quicker than many."""
    depth, text = array.ndim, orjson.dumps(np.ascontiguousarray(array), None, orjson.OPT_SERIALIZE_NUMPY)
    return text[depth:-depth].split(b"]" * (depth - 1) + b"," + b"[" * (depth - 1))


def _encode(
    blueprint: Blueprint, rows: Floats, seqs: Sequence[int], times: list[float], size: int, form: str
) -> list[Answer]:
    """For ordinary updates by readings of one size."""
    columns = blueprint.columns
    arrays = [
        rows[:, columns.state],
        rows[:, INNOVATION : INNOVATION + size],
        rows[:, NIS],
        rows[:, LOG_LIKELIHOOD],
    ]
    if form != "none":
        arrays.insert(1, columns.spreads(rows, form))
    fields = zip(seqs, orjson.dumps(times)[1:-1].split(b","), *map(_texts, arrays), strict=True)
    return list(map(_TEMPLATES[form].__mod__, fields))


def _documents(
    blueprint: Blueprint,
    rows: Floats,
    seqs: Sequence[int],
    times: list[float],
    sizes: list[int],
    form: str,
    origin: Point | None,
) -> list[Any]:
    documents = [
        {"seq": seq, "status": "applied", "time": time} for seq, time in zip(seqs, times, strict=True)
    ]
    blueprint.columns.to_json(rows, documents, sizes, form, origin)
    return documents


def answer_rows(
    blueprint: Blueprint,
    rows: Floats,
    seqs: Sequence[int],
    events: list[Accepted],
    form: Form,
    origin: Point | None = None,
) -> list[Answer]:
    """A result, without its id, for each row of the kernel's output."""
    scale, size_of, covariance = blueprint.scale, blueprint.reader.sizes, form.covariance
    times = [time / scale if (time := event[0]) % scale else time // scale for event in events]
    sizes = size_of * len(events) if len(size_of) == 1 else [size_of[event[3]] for event in events]
    if not form.encoded or len(events) < _FEWEST_ENCODED or blueprint.columns.geodetic:
        return _documents(blueprint, rows, seqs, times, sizes, covariance, origin)
    unusual = rows[:, OUTCOME:INNOVATION].any(axis=1) | np.isnan(rows[:, NIS])
    if len(size_of) == 1 and not unusual.any():
        return _encode(blueprint, rows, seqs, times, sizes[0], covariance)
    kinds = np.where(unusual, 0, sizes)
    answers: list[Answer] = [b""] * len(events)
    for size in set(kinds.tolist()):
        at = np.flatnonzero(kinds == size).tolist()
        some = blueprint, rows[at], [seqs[i] for i in at], [times[i] for i in at]
        found = (
            _encode(*some, size, covariance)
            if size
            else _documents(*some, [sizes[i] for i in at], covariance, origin)
        )
        for i, answer in zip(at, found, strict=True):
            answers[i] = answer
    return answers


class Sheet:
    """One ledger's answers, in order. Short runs wait to be written out together, which is far quicker."""

    def __init__(self, blueprint: Blueprint, form: Form) -> None:
        self._blueprint, self.form, self.count = blueprint, form, 0
        self._origin: Point | None = None
        self._answers: list[Answer] = []
        self._rows: list[Floats] = []
        self._seqs: list[int] = []
        self._events: list[Accepted] = []
        self._others: list[tuple[int, Answer]] = []
        self._replays: list[tuple[int, int]] = []

    def add_run(self, rows: Floats, first_seq: int, events: list[Accepted], origin: Point | None) -> None:
        if origin is not self._origin:
            self.answers()
            self._origin = origin
        self._rows.append(rows)
        self._seqs += range(first_seq, first_seq + len(events))
        self._events += events
        self.count += len(events)
        if len(self._events) * rows.shape[1] > _MOST_WAITING:
            self.answers()

    def add_late(self, row: Floats, seq: int, event: Accepted, origin: Point | None, replayed: int) -> None:
        """`event` bears the newest time, which is the row's."""
        place = self.count
        self.add_run(row[None], seq, [event], origin)
        self._replays.append((place, replayed))

    def add(self, answer: Answer) -> None:
        self._others.append((self.count, answer))
        self.count += 1

    def answers(self) -> list[Answer]:
        if events := self._events:
            rows = self._rows[0] if len(self._rows) == 1 else np.concatenate(self._rows)
            answers = answer_rows(self._blueprint, rows, self._seqs, events, self.form, self._origin)
            if any(map(_ID, events)):
                answers = [
                    answer if id is None else labelled(answer, "id", id)
                    for answer, id in zip(answers, map(_ID, events), strict=True)
                ]
            self._answers += answers
            self._rows, self._seqs, self._events = [], [], []
        for place, answer in self._others:
            self._answers.insert(place, answer)
        for place, replayed in self._replays:
            self._answers[place] = labelled(self._answers[place], "replayed", replayed)
        self._others, self._replays = [], []
        return self._answers
