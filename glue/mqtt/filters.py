"""The topic filters of a session at the broker, and how the broker answered each."""

import time
from collections import Counter
from collections.abc import Iterable
from typing import Protocol

import aiomqtt
from paho.mqtt.matcher import MQTTMatcher

# Seconds until a refused filter is asked for again. One that costs the connection waits longer.
_REST = 10
_REST_AFTER_HANG_UPS = 600
# A connection may also break by chance while a filter is being asked for.
_HANG_UPS = 3


class Subscriber(Protocol):
    async def subscribe(self, pattern: str) -> str | None: ...

    async def unsubscribe(self, pattern: str) -> None: ...


class Filters:
    """It outlasts a connection, to remember a filter over which the broker hangs up."""

    def __init__(self, group: str = "") -> None:
        self._prefix = f"$share/{group}/" if group else ""
        # All that the broker may hold, each with its refusal or None.
        self.held: dict[str, str | None] = {}
        self._wanted: set[str] = set()
        self._granted: set[str] = set()
        self._rests_until: dict[str, float] = {}
        self._hang_ups: Counter[str] = Counter()
        self._matcher = MQTTMatcher()  # type: ignore[no-untyped-call]

    def resume(self, held: Iterable[str]) -> None:
        """Begin a connection. All is asked for again, since a broker may have lost a part."""
        self.held = dict.fromkeys(held) | self.held
        self._granted.clear()

    def want(self, patterns: Iterable[str]) -> None:
        self._wanted = {self._prefix + pattern for pattern in patterns}
        self.held = dict.fromkeys(self._wanted) | self.held
        self._matcher = MQTTMatcher()  # type: ignore[no-untyped-call]
        for each in self._wanted:
            self._matcher[each.removeprefix(self._prefix)] = each

    def matching(self, topic: str) -> list[str]:
        return list(self._matcher.iter_match(topic))  # type: ignore[no-untyped-call]

    async def settle(self, session: Subscriber) -> None:
        """One filter to a packet: that is within any broker's limit, and names the one refused."""
        for each in sorted(self.held, key=lambda each: (each not in self._wanted, each)):
            if self._rests_until.get(each, 0) > time.monotonic() and each in self._wanted:
                continue
            try:
                await self._settle(session, each)
            except aiomqtt.MqttError:
                self._hang_ups[each] += 1
                if self._hang_ups[each] >= _HANG_UPS:
                    self._refuse(each, "it closes the connection", _REST_AFTER_HANG_UPS)
                raise
            self._hang_ups.pop(each, None)

    async def _settle(self, session: Subscriber, pattern: str) -> None:
        if pattern not in self._wanted:
            self._granted.discard(pattern)
            if self._hang_ups[pattern] < _HANG_UPS:
                await session.unsubscribe(pattern)
            if pattern not in self._wanted:
                del self.held[pattern]
        elif pattern not in self._granted:
            if refusal := await session.subscribe(pattern):
                self._refuse(pattern, refusal, _REST)
            else:
                self._granted.add(pattern)
                self.held[pattern] = None

    def _refuse(self, pattern: str, refusal: str, rest: float) -> None:
        self.held[pattern] = refusal
        self._rests_until[pattern] = time.monotonic() + rest
