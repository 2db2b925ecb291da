"""Make nats-server send a session's unacknowledged messages first, as MQTT says it should.

Left alone, it sends them only after its 30 s `ack_wait`. Newer readings overtake them, and they are
then late. Each subscription is a JetStream consumer, and resetting that puts it back to the oldest
message that was not acknowledged. The names below are internal to the server, whose version is
therefore pinned.
"""

import hashlib
import json
import string
from typing import Any

import nats.errors
from nats.aio.client import Client

from tracker.errors import TrackerError

_STREAM = "$MQTT_msgs"
_DIGITS = string.digits + string.ascii_uppercase + string.ascii_lowercase
_NO_STREAM = 10059  # No MQTT client has ever connected.


async def rewind(url: str, login: dict[str, Any], client_id: str) -> None:
    session = "".join(
        _DIGITS[byte % 62] for byte in hashlib.sha256(client_id.encode()).digest()[:8]
    )
    client = Client()

    async def ask(subject: str, body: bytes = b"") -> dict[str, Any]:
        answer = json.loads((await client.request(f"$JS.API.CONSUMER.{subject}", body, 30)).data)
        if "error" in answer and answer["error"].get("err_code") != _NO_STREAM:
            raise nats.errors.Error(answer["error"].get("description"))
        return answer

    async def ignore(_: Exception) -> None:
        """The same error is raised; by default it would also be logged with a traceback."""

    try:
        await client.connect(
            url,
            allow_reconnect=False,
            max_reconnect_attempts=1,
            reconnect_time_wait=0,
            error_cb=ignore,
            **login,
        )
        offset = 0
        while names := (await ask(f"NAMES.{_STREAM}", b'{"offset":%d}' % offset)).get("consumers"):
            offset += len(names)
            for name in names:
                if name.startswith(f"{session}_"):
                    await ask(f"RESET.{_STREAM}.{name}")
    except (nats.errors.Error, OSError) as error:
        raise TrackerError(f"the embedded broker cannot resume the session: {error}") from None
    finally:
        if client.is_connected:
            await client.close()
