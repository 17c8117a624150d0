"""A WebSocket client that costs almost nothing while the clock runs, so that the server is what is timed.

Frames are encoded beforehand and sent without waiting for replies. Replies are only counted until the clock
stops, and are decoded afterwards.
"""

import socket
from concurrent.futures import ThreadPoolExecutor
from time import perf_counter

from websockets.client import ClientProtocol
from websockets.frames import Frame, Opcode
from websockets.protocol import State
from websockets.uri import parse_uri


def encode(messages: list[bytes]) -> bytes:
    return b"".join(Frame(Opcode.TEXT, message).serialize(mask=True) for message in messages)


def exchange(url: str, frames: bytes, count: int) -> tuple[float, list[bytes]]:
    """Send `count` encoded frames. Returns the seconds until the last reply, and the replies."""
    uri = parse_uri(url)
    with ThreadPoolExecutor(1) as sender, socket.create_connection((uri.host, uri.port), timeout=30) as link:
        _shake_hands(link, ClientProtocol(uri))
        start = perf_counter()
        sending = sender.submit(link.sendall, frames)
        replies = _receive(link, count)
        seconds = perf_counter() - start
        sending.result()
        link.sendall(Frame(Opcode.CLOSE, (1000).to_bytes(2)).serialize(mask=True))
        link.recv(1024)
    return seconds, replies


def _read(link: socket.socket) -> bytes:
    if not (data := link.recv(1 << 18)):
        raise ConnectionError("The server closed the socket.")
    return data


def _shake_hands(link: socket.socket, protocol: ClientProtocol) -> None:
    protocol.send_request(protocol.connect())
    link.sendall(b"".join(protocol.data_to_send()))
    while protocol.state is not State.OPEN:
        protocol.receive_data(_read(link))
        if protocol.handshake_exc:
            raise protocol.handshake_exc


def _receive(link: socket.socket, count: int) -> list[bytes]:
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
    return replies
