"""The script that people write today: aiomqtt, FilterPy and json. Arguments: port and QoS."""

import asyncio
import json
import socket
import sys

import aiomqtt
import numpy as np
from filterpy.common import Q_continuous_white_noise
from filterpy.kalman import KalmanFilter

# The readings are one second apart, so the script is spared building these for each interval.
F = np.kron([[1.0, 1.0], [0.0, 1.0]], np.eye(2))
Q = Q_continuous_white_noise(2, 1.0, 0.5**2, block_size=2, order_by_dim=False)
H, R = np.eye(2, 4), 5.0**2 * np.eye(2)


def start(z: list[float]) -> KalmanFilter:
    kf = KalmanFilter(4, 2)
    kf.x, kf.P = np.array([*z, 0.0, 0.0]), np.diag([25.0, 25.0, 1e9, 1e9])
    kf.F, kf.Q, kf.H, kf.R = F, Q, H, R
    return kf


def step(
    filters: dict[str, KalmanFilter], name: str, reading: dict[str, float]
) -> dict[str, object]:
    z, log_likelihood = [reading["x"], reading["y"]], None
    if kf := filters.get(name):
        kf.predict()
        kf.update(z)
        log_likelihood = kf.log_likelihood
    else:
        kf = filters[name] = start(z)
    ahead = H @ (F @ kf.P @ F.T + Q) @ H.T + R
    return {
        "id": name,
        "t": reading["t"],
        "posterior": {"mean": kf.x.tolist(), "cov": kf.P.tolist()},
        "predictive": [{"horizon": 1, "mean": (H @ F @ kf.x).tolist(), "cov": ahead.tolist()}],
        "log_likelihood": log_likelihood,
    }


async def main(port: int, qos: int) -> None:
    filters: dict[str, KalmanFilter] = {}
    no_delay = [
        (socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    ]  # Few know to; it only helps the script.
    async with aiomqtt.Client("127.0.0.1", port, socket_options=no_delay) as client:
        await client.subscribe("in/+", qos)
        print("ready", flush=True)
        async for message in client.messages:
            name = message.topic.value[3:]
            estimate = step(filters, name, json.loads(message.payload))
            await client.publish(f"tracker/cars/{name}/estimate", json.dumps(estimate), qos)


if __name__ == "__main__":
    asyncio.run(main(*map(int, sys.argv[1:])))
