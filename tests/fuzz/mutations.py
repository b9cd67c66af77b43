"""Seeded damage to payloads: to their bytes, and to the values in their JSON."""

import json
import os
import random

# WAYPOST_FUZZ_SEEDS=50 makes a longer search of the same tests.
SEEDS = range(int(os.environ.get("WAYPOST_FUZZ_SEEDS", "1")))

_TIMES = [
    *("2026-02-30T00:00:00Z", "2026-03-04T24:00:00Z", "2026-03-04T23:59:60Z", "2026-03-04"),
    *("2026-03-04T10:00:00+99:99", "2026-03-04T10:00:00-15:59", "2026-03-29T02:30:00"),
    *("0000-01-01T00:00:00Z", "9999-12-31T23:59:59.9999999Z", "294276-12-31T00:00:00Z"),
    *("2000-12-31T23:59:59Z", "2026-03-04T10:00:00.000001Z", "٢٠٢٤-٠٣-٠٤T10:00:00Z"),
    *("infinity", "-infinity", "now", "epoch", "99999999999999", "1772618400.123456789"),
]
_TEXTS = [
    *("", " ", "NaN", "Infinity", "-inf", "1e400", "1e-400", "0x10", "1_000", "1,5", "١٢٣", "²"),
    *("'; --", "%s %I", "\\", '"', "{a,b}", "(1,2)", "\n", "\x7f", "ß", "İ", "🧺" * 200),
    *("\x00", "\ud800", "A" * 201, "F" * 129, "é" * 9000, "AA", "==", "A=A=", "A==", "null"),
    *("00000000-0000-0000-0000-000000000000", "Mars/Olympus", "UTC+99", "heartbeat", "error"),
]
_NUMBERS = [
    *("0", "-0", "-0.0", "-1", "0.5", "255", "32768", "2147483648", "9223372036854775808"),
    *("1e15", "1e38", "1e39", "-1e99", "1e154", "1e300", "1.7e308", "-1.7e308", "1e309", "1e999"),
    *("1e-46", "1e-99", "1e-300", "5e-324", "1e-999", "1e99999", "9" * 400, "0." + "0" * 400 + "1"),
]
_SHAPES = ["null", "true", "false", "[]", "{}", "[null]", "[[1]]", '[1, "a"]', '{"": {"": 1}}']
_VALUES = [[json.dumps(text) for text in _TIMES], list(map(json.dumps, _TEXTS)), _NUMBERS, _SHAPES]
_BYTES = [b"\x00", b"\xff", b"\xef\xbb\xbf", b"\xed\xa0\x80", b"}{", b"\\u0000", b"e999", b"[" * 40]
_BYTES += [bytes([each]) for each in b'{}[]",:\\\n\r-.9']


class _Raw(str):
    """JSON that Python could not hold as a value, such as 1e999."""


def _dumps(value):
    if isinstance(value, _Raw):
        return value
    if isinstance(value, dict):
        return "{" + ",".join(f"{json.dumps(k)}:{_dumps(v)}" for k, v in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ",".join(map(_dumps, value)) + "]"
    return json.dumps(value)


def _places(value):
    """Each (container, key) in a document."""
    if isinstance(value, dict | list):
        for key in list(value) if isinstance(value, dict) else range(len(value)):
            yield value, key
            yield from _places(value[key])


def _with_other_values(rng, document):
    places = list(_places(document))
    # Most of a vendor's fields are ignored, so a large payload gets more changes.
    for container, key in rng.sample(
        places, min(len(places), rng.randint(1, 2 + len(places) // 8))
    ):
        chance = rng.random()
        if chance < 0.1 and isinstance(container, dict):
            del container[key]
        elif chance < 0.15:
            container[key] = [container[key]] * 2
        elif chance < 0.55 and isinstance(container[key], int | float):
            container[key] = _Raw(rng.choice(_NUMBERS))
        else:
            container[key] = _Raw(rng.choice(rng.choice(_VALUES)))
    return _dumps(document).encode()


def with_other_bytes(rng, payload):
    for _ in range(rng.randint(1, 3)):
        start = rng.randrange(len(payload) + 1)
        end = start + rng.choice([0, 0, 1, 1, 8, len(payload)])
        piece = rng.choice([b"", rng.randbytes(1), rng.choice(_BYTES), payload[start:end] * 2])
        payload = payload[:start] + piece + payload[end:]
    return payload


def mutants(seed, samples, count):
    """Damaged payloads. `samples(rng)` gives the bytes of a sound one."""
    rng = random.Random(seed)
    for _ in range(count):
        sample = samples(rng)
        try:
            document = json.loads(sample)
        except ValueError:
            document = None
        if document and rng.random() < 0.75:
            yield _with_other_values(rng, document)
        else:
            yield with_other_bytes(rng, sample)
