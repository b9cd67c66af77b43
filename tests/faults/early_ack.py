"""`waypost`, sabotaged: its listener acknowledges messages at once, and stores them later.

The delay is long, so that two listeners which are killed together have both lost the same messages.
"""

from collections import deque
from datetime import UTC, datetime, timedelta

from waypost.cli import main
from waypost.mqtt.session import Session

DELAY = timedelta(seconds=3)

next_batch, acknowledge = Session.next_batch, Session.acknowledge
held = deque()


async def next_batch_acknowledged(session, timeout):
    if batch := await next_batch(session, min(timeout, 0.1)):
        acknowledge(session, batch)
        held.append(batch)
    is_due = held and datetime.now(UTC) - held[0][-1].received_at > DELAY
    return held.popleft() if is_due else []


if __name__ == "__main__":
    Session.next_batch = next_batch_acknowledged
    Session.acknowledge = lambda session, batch: None
    main()
