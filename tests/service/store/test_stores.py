"""One suite for every store."""

import asyncio
from uuid import uuid4

import pytest

from service.settings import Settings
from service.store.base import Write
from service.store.memory import MemoryStore
from service.store.nats import NatsStore
from service.store.sqlite import SqliteStore

pytestmark = pytest.mark.anyio


@pytest.fixture
def anyio_backend():
    return "asyncio"


@pytest.fixture(params=["memory", "sqlite", "nats"])
def kind(request):
    return request.param, request.getfixturevalue("cluster") if request.param == "nats" else None


@pytest.fixture
async def store(kind, tmp_path):
    name, cluster = kind
    if name == "nats":
        opened = NatsStore(cluster.urls.split(","), Settings(nats_name=uuid4().hex, nats_streams=2))
        await opened.wait_until_open(60)
    else:
        opened = MemoryStore() if name == "memory" else SqliteStore(tmp_path)
    yield opened
    await opened.close()


async def append(store, *fields, **options):
    return (await store.append([Write(*fields, **options)]))[0]


async def test_a_log_is_read_whole_or_from_a_head(store):
    assert await store.read("s/a") == (0, [])
    first = await append(store, "s/a", 0, b"one", True)
    second = await append(store, "s/a", first, b"two")
    assert await store.read("s/a") == (second, [b"one", b"two"])
    assert await store.read("s/a", first) == (second, [b"two"])
    assert await store.read("s/a", second) == (second, [])


async def test_only_one_of_several_racing_writers_wins(store):
    for _ in range(5):
        head, before = await store.read("s/a")
        heads = await asyncio.gather(*(append(store, "s/a", head, b"%d" % k, not head) for k in range(8)))
        [winner] = [k for k, new in enumerate(heads) if new is not None]
        assert await store.read("s/a") == (heads[winner], [*before, b"%d" % winner])


async def test_one_conflict_leaves_its_batch_alone(store):
    heads = await store.append([Write(f"s/{k}", 99 * (k == 3), b"x", True) for k in range(150)])
    assert [k for k, head in enumerate(heads) if head is None] == [3]
    assert await store.count("s/") == 149


async def test_a_snapshot_supersedes_records_and_carries_blocks(store):
    first = await append(store, "s/a", 0, b"old", True, {"u-0": b"zero"})
    head = await append(
        store, "s/a", await append(store, "s/a", first, b"older"), b"new", True, {"u-1": b"one"}, ["u-0"]
    )
    assert await store.read("s/a") == await store.read("s/a", first) == (head, [b"new"])
    assert [await store.read_block("s/a", name) for name in ("u-0", "u-1")] == [None, b"one"]


async def test_records_and_blocks_may_be_large(store):
    large = bytes(range(256)) * 12_000
    head = await append(store, "s/a", 0, large, True, {"u-0": large[::-1]})
    await append(store, "s/a", head, large + b"!")
    assert (await store.read("s/a"))[1] == [large, large + b"!"]
    assert await store.read_block("s/a", "u-0") == large[::-1]


async def test_a_deleted_log_is_gone_and_its_old_head_is_stale(store):
    old = await append(store, "s/a", 0, b"first", True, {"u-0": b"block"})
    assert not await store.delete("s/a", old + 1)
    assert await store.delete("s/a", old)
    assert (await store.read("s/a", old), await store.read_block("s/a", "u-0")) == ((0, []), None)
    assert (await store.keys("s/", "", 9), await append(store, "s/a", old, b"stale")) == ([], None)
    new = await append(store, "s/a", 0, b"second", True)
    assert await append(store, "s/a", old, b"stale") is None
    assert await store.read("s/a", old) == (new, [b"second"])


async def test_keys_come_in_order_by_prefix_and_page(store):
    keys = ["s/A", "s/a", "s/a-b", "s/a.b", "s/a.b.c", "s/a:b", "s/a_b", "s/b", "t/a"]
    await store.append([Write(key, 0, key.encode(), True) for key in reversed(keys)])
    assert await store.keys("s/", "", 100) == keys[:-1]
    assert await store.keys("s/a", "s/a-b", 2) == ["s/a.b", "s/a.b.c"]
    assert await store.keys("s/a.", "", 100) == ["s/a.b", "s/a.b.c"]
    assert [(await store.read(key))[1] for key in keys] == [[key.encode()] for key in keys]
