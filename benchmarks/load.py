"""A WebSocket client that costs almost nothing while the clock runs, so that the server is what is timed.

Frames are encoded beforehand. Replies are only counted until the clock stops, and are decoded afterwards.
"""

import gc
import socket
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from multiprocessing import get_context
from time import perf_counter, sleep

import numpy as np
import orjson
from websockets.client import ClientProtocol
from websockets.frames import Frame, Opcode
from websockets.protocol import State
from websockets.uri import parse_uri


def encode(events: list[dict], per_frame: int = 1) -> list[bytes]:
    bodies = (
        events if per_frame == 1 else (events[i : i + per_frame] for i in range(0, len(events), per_frame))
    )
    return [Frame(Opcode.TEXT, orjson.dumps(body)).serialize(mask=True) for body in bodies]


def results(replies: list[bytes]) -> Iterator[dict]:
    for reply in map(orjson.loads, replies):
        for result in reply if isinstance(reply, list) else [reply]:
            if "error" in result:
                raise SystemExit(f"An event was refused: {result['error']}")
            yield result


def _read(link: socket.socket) -> bytes:
    if not (data := link.recv(1 << 18)):
        raise ConnectionError("The server closed the socket.")
    return data


@contextmanager
def connected(url: str) -> Iterator[socket.socket]:
    uri = parse_uri(url)
    protocol = ClientProtocol(uri)
    with socket.create_connection((uri.host, uri.port), timeout=120) as link:
        link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, True)
        protocol.send_request(protocol.connect())
        link.sendall(b"".join(protocol.data_to_send()))
        while protocol.state is not State.OPEN:
            protocol.receive_data(_read(link))
            if protocol.handshake_exc:
                raise protocol.handshake_exc
        yield link
        with suppress(OSError):
            link.sendall(Frame(Opcode.CLOSE, (1000).to_bytes(2)).serialize(mask=True))


def receive(link: socket.socket, count: int, arrivals: list[float] | None = None) -> list[bytes]:
    """Split the stream at the frames' headers. Neither server masks, compresses or fragments a reply."""
    replies: list[bytes] = []
    data = b""
    while len(replies) < count:
        data, at = data + _read(link), 0
        while at + 2 <= len(data):
            size, start = data[at + 1], at + 2
            if size >= 126:
                start += 2 if size == 126 else 8
                size = int.from_bytes(data[at + 2 : start])
            if start + size > len(data):
                break
            if data[at] & 0x0F == Opcode.TEXT:
                replies.append(data[start : start + size])
            at = start + size
        data = data[at:]
        if arrivals is not None:
            arrivals += [perf_counter()] * (len(replies) - len(arrivals))
    return replies


def flood(url: str, frames: list[bytes]) -> tuple[float, list[bytes]]:
    """Send without waiting. Returns the seconds until the last reply, and the replies."""
    everything = b"".join(frames)
    with ThreadPoolExecutor(1) as sender, connected(url) as link:
        start = perf_counter()
        sending = sender.submit(link.sendall, everything)
        replies = receive(link, len(frames))
        seconds = perf_counter() - start
        sending.result()
    return seconds, replies


def round_trips(url: str, frames: list[bytes]) -> np.ndarray:
    """The seconds for each frame, sent only once the one before is answered."""
    seconds = []
    with connected(url) as link:
        for frame in frames:
            start = perf_counter()
            link.sendall(frame)
            receive(link, 1)
            seconds.append(perf_counter() - start)
    return np.array(seconds)


def paced(url: str, frames: list[bytes], rate: float) -> np.ndarray:
    """The seconds from when each frame was due until its reply, so a stall counts against all it delays.

    The sender is a process of its own, so that neither side waits for the other's turn in the interpreter.
    """

    def send() -> None:
        sent = 0
        while sent < len(frames):
            sleep(max(start + sent / rate - perf_counter(), 0))
            due = max(int((perf_counter() - start) * rate) + 1, sent + 1)
            link.sendall(b"".join(frames[sent:due]))
            sent = due

    with connected(url) as link:
        gc.disable()
        start, arrivals = perf_counter() + 1, []
        (sender := get_context("fork").Process(target=send)).start()
        replies = receive(link, len(frames), arrivals)
        sender.join()
        gc.enable()
    sum(1 for _ in results(replies))
    return np.array(arrivals) - start - np.arange(len(frames)) / rate


def percentiles(seconds: np.ndarray) -> str:
    return ", ".join(f"p{p:g} {np.percentile(seconds, p) * 1e3:.2f}" for p in (50, 99, 99.9)) + " ms"
