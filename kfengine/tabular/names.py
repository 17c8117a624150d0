"""What a column's name suggests."""

import re

_TIME_WORDS = {
    "time",
    "timestamp",
    "datetime",
    "date",
    "epoch",
    "stamp",
    "utc",
    "year",
    "zeit",
    "datum",
    "fecha",
    "jahr",
}
_TIME_NAMES = {
    "t",
    "ts",
    "sec",
    "secs",
    "seconds",
    "millis",
    "ms",
    "us",
    "ns",
    "day",
    "ds",
    "yr",
    "step",
    "elapsed",
}
_ID_WORDS = {"id", "mmsi", "icao", "icao24", "serial", "index", "unnamed", "seq"}
_QUALIFIERS = (
    r"(gps|gnss|pos|position|location|coords?|geo|decimal|wgs84"
    r"|dd|deg|degs|degrees?|north|east|n|e|value|\d+)"
)


def words(name: str) -> list[str]:
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())


def time_rank(name: str) -> int:
    """3 for a name that can only be the time, down to 0 for one that is not."""
    parts = words(name)
    if len(parts) == 1 and parts[0] in _TIME_WORDS | {"t", "ts"}:
        return 3
    if _TIME_WORDS & set(parts) or (parts and parts[0] in _TIME_NAMES and len(parts) <= 2):
        return 2
    return int(bool(re.search("^time|timestamp|unixtime|realtime|time$", "".join(parts))))


def is_id(name: str) -> bool:
    return bool(_ID_WORDS & set(words(name)))


def is_coordinate(name: str, pattern: str) -> bool:
    """`gps_lat` is one, and `lat_acc` is not."""
    rest = [word for word in words(name) if not re.fullmatch(_QUALIFIERS, word)]
    return len(rest) == 1 and bool(re.fullmatch(f"({pattern}){_QUALIFIERS}?", rest[0]))


def is_accuracy(name: str) -> bool:
    return bool(re.fullmatch(r"(h|horizontal)?acc(uracy)?(m|meters|metres)?", "".join(words(name))))
