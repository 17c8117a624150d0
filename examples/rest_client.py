"""Follow a tank's level over REST: one reading, a batch, a late reading, a resend, a refusal, a forecast.

Start a server with `make run`, then: python examples/rest_client.py [URL]
"""

import math
import sys

import httpx

SPEC = {
    "model": {"type": "constant_velocity", "axes": ["level"], "noise_density": 0.01},
    "sensors": {"gauge": {"observes": ["level"], "std": 0.5}},
}


def show(label: str, estimate: dict) -> None:
    level, std = estimate["state"][0], math.sqrt(estimate["covariance"][0][0])
    print(f"{label:<10} t = {estimate['time']:>4} s   level = {level:.2f} +/- {std:.2f}")


def main(url: str = "http://127.0.0.1:8000") -> None:
    with httpx.Client(base_url=url) as client:
        session = "/v1/sessions/" + client.post("/v1/sessions", json=SPEC).raise_for_status().json()["id"]

        def send(body: dict | list[dict]) -> httpx.Response:
            return client.post(f"{session}/measurements", json=body)

        show("first", send({"time": 0, "value": 4.2}).raise_for_status().json())

        batch = [{"time": 1, "value": 4.5}, {"time": 2.5, "value": 5.3}, {"time": 4, "value": 5.8}]
        for result in send(batch).raise_for_status().json():
            show(result["status"], result)

        # A late reading is put in its place, and the answer is still the estimate at the newest time.
        late = send({"time": 2, "value": 4.9}).raise_for_status().json()
        show(f"replayed {late['replayed']}", late)

        # So a client that never saw its reply can simply send again.
        resent = send(batch[-1]).raise_for_status().json()
        show(resent["status"], resent)

        refusal = send({"time": 5, "value": [6.1, 0.4]})
        print(f"HTTP {refusal.status_code}   {refusal.json()['detail']}")

        show("forecast", client.get(f"{session}/estimate", params={"time": 10}).raise_for_status().json())
        client.delete(session).raise_for_status()


if __name__ == "__main__":
    main(*sys.argv[1:])
