"""A database and an export of format 2. Never regenerate them.

`format-2-killed.zip` has the files that a killed server left, and `format-2.json` the answers that it gave.
`boat` has blocks, a snapshot, a run and changes in the journal. `van.1` was made from a template. `tank` has
a late event, a retraction, a model event and a reset, all in the journal. The journal also holds changes of
two sessions that were deleted: `gone`, and an earlier `tank`.
"""

import json
import sqlite3
import zipfile
from contextlib import closing

import pytest
from serving import ROOT, Server, client, named
from transfers import restore

STORED = ROOT / "tests/stored"
EXPECTED = json.loads((STORED / "format-2.json").read_text())


def check_whole(http):
    assert http.get("/v1/templates/boat").json()["spec"] == EXPECTED["template"]
    listed = {item["id"]: item["seq"] for item in http.get("/v1/sessions").json()["items"]}
    assert listed == {id: then["seq"] for id, then in EXPECTED["sessions"].items()}
    for id, then in EXPECTED["sessions"].items():
        remote = named(http, id)
        items = remote.history(covariance="diagonal", limit=10_000)
        assert len(items) == then["events"]
        for position, old in then["history"]:
            # Another machine or release may round differently.
            close = {key: pytest.approx(old[key], rel=1e-7, abs=1e-9) for key in ("state", "variance")}
            assert {key: items[position][key] for key in old} == old | close
        events, seqs = zip(*then["resends"], strict=True)
        results = remote.send(events)
        assert [(each["status"], each["seq"]) for each in results] == [("duplicate", seq) for seq in seqs]


def unpack(folder):
    with zipfile.ZipFile(STORED / "format-2-killed.zip") as archive:
        archive.extractall(folder)


def test_the_example_has_rows_in_every_table(tmp_path):
    unpack(tmp_path)
    with closing(sqlite3.connect(tmp_path / "kfengine.db")) as database:
        assert database.execute("PRAGMA user_version").fetchone() == (2,)
        for table in ("records", "blocks", "runs", "journal"):
            assert database.execute(f"SELECT 1 FROM {table}").fetchone(), table


def test_a_killed_servers_database_opens_whole(tmp_path):
    unpack(tmp_path / "data")
    with Server(tmp_path) as server, client(server.url) as http:
        check_whole(http)


def test_an_export_imports_whole_and_a_second_import_adds_nothing(tmp_path):
    for _ in range(2):
        keys = restore(STORED / "format-2-export.zip", tmp_path / "data")
        assert keys == ["t/boat", "s/boat", "s/tank", "s/van.1"]
    with Server(tmp_path) as server, client(server.url) as http:
        check_whole(http)
