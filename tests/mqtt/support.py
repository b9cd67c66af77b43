import json

from tests.support.system import eventually

TOPIC = "waypost/default/reads/r1"


def reads(numbers, topic=TOPIC, **more):
    return [(topic, json.dumps({"epc": f"{n:08X}", "time": 1772439330, **more})) for n in numbers]


def await_reads(db, count):
    eventually(lambda: db.value("select count(*) from iot.tag_reads") >= count)
    assert db.value("select count(*) from iot.tag_reads") == count
