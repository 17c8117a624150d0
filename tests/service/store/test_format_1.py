"""An export and NATS streams that the first release wrote. Never regenerate them.

Both hold the sessions of `format-1.db`, whose answers are in `format-1.json`.

`format-1-nats.zip` has every request that the release sent to a new NATS node, in order: `requests.json`
lists them, and `payloads` has their bodies end to end. The release imported the export, through a payload
limit small enough to put blocks and a snapshot in parts. Then it served two more sessions: `gone`, which was
deleted, and `van.7`, whose log was replaced by a snapshot along the way.
"""

import asyncio
import io
import json
import zipfile

import httpx
import nats
import pytest
from brokers import nats_node
from serving import ROOT, WALK, Server, client, command, free_port, named

import kfengine

STORED = ROOT / "tests/stored"
EXPECTED = json.loads((STORED / "format-1.json").read_text())


def check_whole(http: httpx.Client) -> None:
    assert http.get("/v1/templates/boat").json()["spec"] == EXPECTED["template"]
    for id, then in EXPECTED["sessions"].items():
        remote = named(http, id)
        items = remote.history(covariance="diagonal")
        assert remote.get()["seq"] == then["seq"]
        assert len(items) == then["events"]
        for item, old in zip(items[::100], then["every hundredth"], strict=True):
            # Another machine or release may round differently.
            for key, value in old.items():
                assert item[key] == (value if key == "status" else pytest.approx(value, rel=1e-7, abs=1e-9))
        for event, seq in then["resends"]:
            result = remote.send(event)
            assert (result["status"], result["seq"]) == ("duplicate", seq)


def listed(http: httpx.Client) -> list[str]:
    return [item["id"] for item in http.get("/v1/sessions").json()["items"]]


def test_an_export_imports_whole(tmp_path):
    done = command("import", STORED / "format-1-export.zip", "--data", tmp_path / "data")
    assert "3 sessions and 1 templates" in done.stderr
    with Server(tmp_path) as server, client(server.url) as http:
        assert listed(http) == ["boat", "held", "swing"]
        check_whole(http)


async def replay_requests(url: str) -> None:
    """A log's messages name each other by sequence, in `Kf-After` and `Kf-Parts`.

    The same requests in the same order get the same sequences. NATS checks that as it goes, since each append
    also names its predecessor in `Nats-Expected-Last-Subject-Sequence`.
    """
    with zipfile.ZipFile(STORED / "format-1-nats.zip") as archive:
        recording = json.loads(archive.read("requests.json"))
        payloads = io.BytesIO(archive.read("payloads"))
    async with await nats.connect(url) as connection:
        for request in recording["requests"]:
            payload = payloads.read(request["size"])
            reply = await connection.request(
                request["subject"], payload, 30, headers=request["headers"] or None
            )
            assert "error" not in json.loads(reply.data), request
        for name, then in recording["streams"].items():
            state = (await connection.jetstream().stream_info(name)).state
            assert (state.messages, state.last_seq) == (then["messages"], then["last_seq"])


def test_nats_streams_open_whole_and_can_be_written_to_and_reopened(tmp_path):
    port = free_port()
    url = f"nats://127.0.0.1:{port}"
    readings = [{"time": k, "value": k % 7, "id": f"e{k}"} for k in range(5000)]
    # The release stored 300. One of the rest is late, so it goes between two of those.
    stored, added = readings[:300], [{"time": 297.5, "value": 3}, *readings[300:]]
    reference = kfengine.Filter(WALK | {"rewind": 5})
    reference.apply_all(stored)

    with nats_node(tmp_path, "solo", port, ""):
        asyncio.run(replay_requests(url))
        with Server(tmp_path, "--nats", url, nats_replicas=1) as server, client(server.url) as http:
            assert listed(http) == ["boat", "held", "swing", "van.7"]
            check_whole(http)
            assert named(http, "van.7").send(added) == reference.apply_all(added)
            assert named(http, "gone", WALK).send({"time": 0, "value": 2})["seq"] == 1

        with Server(tmp_path, "--nats", url, nats_replicas=1) as server, client(server.url) as http:
            check_whole(http)
            van = named(http, "van.7")
            assert [item["state"] for item in van.history()] == reference.history().states.tolist()
            assert [result["seq"] for result in van.send([stored[0], added[0]])] == [1, 301]
            assert named(http, "gone").estimate()["state"] == [2]
            # This session's snapshot is in parts.
            boat = named(http, "boat")
            assert boat.send({"time": boat.get()["time"] + 1, "sensor": "log", "value": 0})["seq"] == 2420
            history = boat.history()

        with Server(tmp_path, "--nats", url, nats_replicas=1) as server, client(server.url) as http:
            assert named(http, "boat").history() == history
