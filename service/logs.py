"""Logs on standard error: a JSON object a line, or plain text for a terminal."""

import logging
import sys
from datetime import UTC, datetime

import orjson

_STANDARD = {*vars(logging.makeLogRecord({})), "message", "color_message"}


class _Formatter(logging.Formatter):
    def __init__(self, structured: bool) -> None:
        super().__init__()
        self._structured = structured

    def format(self, record: logging.LogRecord) -> str:
        fields = {key: value for key, value in vars(record).items() if key not in _STANDARD}
        trace = {"exception": self.formatException(record.exc_info)} if record.exc_info else {}
        if not self._structured:
            line = " ".join([record.getMessage(), *(f"{key}={value}" for key, value in fields.items())])
            return "\n".join([line, *trace.values()])
        time = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        head = {"time": time, "level": record.levelname.lower(), "message": record.getMessage()}
        return orjson.dumps(head | fields | trace, default=str).decode()


def configure(form: str) -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(_Formatter(form == "json" or (form == "auto" and not sys.stderr.isatty())))
    # Below warnings, the libraries log addresses and headers.
    logging.basicConfig(level=logging.WARNING, handlers=[handler], force=True)
    logging.getLogger("kfengine").setLevel(logging.INFO)
    logging.raiseExceptions = False
