"""The bridge, against a real Mosquitto."""

import json
import queue
import signal
import subprocess
from contextlib import contextmanager

import pytest
from brokers import certificates, mosquitto
from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion
from serving import WALK, Server, client, named, program, until


@contextmanager
def device(broker, topic, prepare=lambda _: None):
    """Yields what publishes and waits for the broker, and what takes the next message."""
    peer, heard, subscribed = Client(CallbackAPIVersion.VERSION2), queue.Queue(), queue.Queue()
    peer.on_message = lambda *arguments: heard.put(arguments[2])
    peer.on_subscribe = lambda *_: subscribed.put(True)
    prepare(peer)
    peer.connect("127.0.0.1", broker.port)
    peer.subscribe(topic, qos=1)
    peer.loop_start()
    try:
        subscribed.get(timeout=30)
        yield (
            lambda to, text, **options: peer.publish(to, text, qos=1, **options).wait_for_publish(30),
            lambda: json.loads(heard.get(timeout=30).payload or "null"),
        )
    finally:
        peer.disconnect()
        peer.loop_stop()


def bridged(server, connections=1):
    until(lambda: server.log.read_text().count("Connected to the MQTT broker") >= connections)


@pytest.mark.parametrize("store", ["sqlite", "nats"])
def test_events_come_in_and_results_and_estimates_go_out(tmp_path, store, request):
    nats = ("--nats", request.getfixturevalue("cluster").urls) if store == "nats" else ()
    with mosquitto(tmp_path) as broker:
        options = (
            "--mqtt",
            f"mqtt://127.0.0.1:{broker.port}",
            "--mqtt-prefix",
            "plant/kf",
            "--mqtt-template",
            "walk",
        )
        with Server(tmp_path, *options, *nats, nats_name="mqtt") as server, client(server.url) as http:
            http.put("/v1/templates/walk", json=WALK).raise_for_status()
            bridged(server)
            with device(broker, "plant/kf/+/results") as (publish, take):
                for text in ("4.5", '[{"value": 4.5}, {"value": [1, 2]}]', "{", "true"):
                    publish("plant/kf/tank/events", text)
                publish("plant/kf/no good/events", "1")
                assert take()["state"] == [4.5]
                assert [result["status"] for result in take()] == ["applied", "refused"]
                assert [take()["error"]["code"] for _ in range(3)] == ["invalid"] * 3
            named(http, "tank").send({"value": 4.5})
            with device(broker, "plant/kf/tank/estimate") as (_, take):
                until(lambda: take()["seq"] == 3)
                http.delete("/v1/sessions/tank")
                assert take() is None


def test_restarts_of_the_broker_and_the_service_lose_and_double_nothing(tmp_path):
    def send(times):
        with device(broker, "unused") as (publish, _):
            for time in times:
                publish("kfengine/tank/events", json.dumps({"time": time, "value": time % 5}))

    with (
        mosquitto(tmp_path) as broker,
        Server(tmp_path, "--mqtt", f"127.0.0.1:{broker.port}") as server,
        client(server.url) as http,
    ):
        remote = named(http, "tank", WALK)
        bridged(server)
        send(range(200))
        server.kill()
        send(range(200, 400))
        server.start()
        send(range(400, 500))
        broker.stop()
        broker.start()
        send(range(500, 700))
        until(lambda: remote.get()["seq"] >= 700)
        assert [item["time"] for item in remote.history()] == list(range(700))


def test_bare_numbers_count_once_across_a_restart_of_the_broker(tmp_path):
    with (
        mosquitto(tmp_path, "allow_anonymous true\nmax_queued_messages 10000") as broker,
        Server(tmp_path, "--mqtt", f"127.0.0.1:{broker.port}") as server,
        client(server.url) as http,
    ):
        remote = named(http, "tank", WALK)
        bridged(server)
        server.process.send_signal(signal.SIGSTOP)
        with device(broker, "unused") as (publish, _):
            for value in range(1500):
                publish("kfengine/tank/events", str(value))
        broker.stop()
        server.process.send_signal(signal.SIGCONT)
        broker.start()
        until(lambda: [1499] in [item["value"] for item in remote.history(last=1)])
        assert [item["value"] for item in remote.history()] == [[value] for value in range(1500)]


def test_credentials_and_tls(tmp_path):
    ca, pem = certificates(tmp_path)
    subprocess.run([program("mosquitto_passwd"), "-c", "-b", tmp_path / "users", "kf", "s3cret@"], check=True)

    def prepare(peer):
        peer.username_pw_set("kf", "s3cret@")
        peer.tls_set(str(ca))

    with mosquitto(tmp_path, f"password_file {tmp_path}/users\ncertfile {pem}\nkeyfile {pem}") as broker:
        with Server(
            tmp_path, "--mqtt", f"mqtts://kf:s3cret%40@127.0.0.1:{broker.port}", mqtt_ca=ca
        ) as server:
            bridged(server)
            with device(broker, "kfengine/+/results", prepare) as (publish, take):
                publish("kfengine/nobody/events", "1")
                assert take()["error"]["code"] == "unknown_session"
        assert "s3cret" not in server.log.read_text()
