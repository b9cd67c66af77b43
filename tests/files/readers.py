"""Reading a file to its end with each import, without a database.

As a program, it does so under a cap on memory and processor time, and prints the outcome.
"""

import json
import resource
import sys

from waypost.errors import WaypostError
from waypost.files import ReadOptions
from waypost.files.device_map import read_device_map
from waypost.files.meters import Lookups, MeterOptions, describe, open_meter_files, warnings
from waypost.files.tag_events import TagReadOptions
from waypost.files.tag_reads import open_tag_reads

MEMORY_BYTES = 150 * 2**20
PROCESSOR_SECONDS = 40


def meters(file, **flags):
    options = MeterOptions(**{"device": "m", "time_zone": "Europe/Paris"} | flags)
    nothing_known = Lookups(lambda device: None, lambda clock, zone: None)
    with open_meter_files(file, options, ReadOptions(), nothing_known) as (files, _):
        count = 0
        for found in files:
            said = [describe(found), *warnings(found), *found.stage.rejected()]
            json.dumps(said, ensure_ascii=False).encode()
            for batch in found.batches():
                json.dumps([found.series, batch], allow_nan=False)
                count += sum(layer >= 0 for *_, layer, _ in batch)
        return count


def reads(file):
    with open_tag_reads(file, TagReadOptions("r", None, "Europe/Paris"), ReadOptions()) as found:
        payloads = (json.loads(text.encode()) for _, text in found.payloads())
        return sum(len(payload) if isinstance(payload, list) else 1 for payload in payloads)


def device_map(file):
    return len(read_device_map(file, ReadOptions(), "Europe/Paris")[1])


READERS = {"meters": meters, "reads": reads, "device_map": device_map}

if __name__ == "__main__":
    resource.setrlimit(resource.RLIMIT_DATA, (MEMORY_BYTES, MEMORY_BYTES))
    resource.setrlimit(resource.RLIMIT_CPU, (PROCESSOR_SECONDS, PROCESSOR_SECONDS))
    try:
        print(READERS[sys.argv[1]](sys.argv[2]), "rows")
    except WaypostError as error:
        print(error)
