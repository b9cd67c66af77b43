"""`waypost`, sabotaged: its listener acknowledges a batch before the database has it."""

from waypost.cli import main
from waypost.mqtt.session import Session

next_batch, acknowledge = Session.next_batch, Session.acknowledge


async def next_batch_acknowledged(session, timeout):
    batch = await next_batch(session, timeout)
    acknowledge(session, batch)
    return batch


if __name__ == "__main__":
    Session.next_batch = next_batch_acknowledged
    Session.acknowledge = lambda session, batch: None
    main()
