"""A small bakery, and short ways to tell it what happened."""

from datetime import UTC, datetime, timedelta

START = datetime(2026, 3, 2, 4, tzinfo=UTC)
PLACES = {"gantry": "Gantry", "cam": "Gantry", "out": "Door 1", "in": "Returns", "wash": "Washer"}
ROLES = {"Gantry": "packing", "Door 1": "shipping", "Returns": "returns"}


def at(hours=0, minutes=0, seconds=0):
    return START + timedelta(hours=hours, minutes=minutes, seconds=seconds)


def lines(load, ship_at, *oblpns, **more):
    common = {"load": load, "ship_at": ship_at, "destination": "Shop 1"} | more
    return [common | {"oblpn": oblpn} for oblpn in oblpns]


class Site:
    """Each step is worked off before it returns."""

    def __init__(self, db, tenant="default"):
        self.db, self.tenant = db, tenant
        for device, location in PLACES.items():
            self.call("tracking.map_device", device, location)
        for location, role in ROLES.items():
            self.call("tracking.set_location_role", location, role)

    def call(self, function, *arguments):
        marks = ", %s" * len(arguments)
        row = self.db.row(f"select * from {function}(%s{marks})", self.tenant, *arguments)
        self.db.drain()
        return row

    def read(self, device, time, *epcs):
        return self.call("iot.ingest_tag_reads", device, [{"epc": e, "time": time} for e in epcs])

    def label(self, oblpn, time, image=None):
        event = {"image": image or f"{oblpn}-{time:%d%H%M%S}", "time": time, "oblpn": oblpn}
        self.call("iot.ingest_camera_reads", "cam", event)
        return event["image"]

    def pack(self, oblpn, time, *epcs):
        self.read("gantry", time, *epcs)
        return self.label(oblpn, time)

    def manifest(self, rows, issued_at=None, name="loads.csv"):
        return self.call("iot.ingest_manifest", name, rows, issued_at)

    def correct(self, action, **named):
        marks = "".join(f", {name} => %s" for name in named)
        query = f"select tracking.correct(%s, %s, 'checked on the floor'{marks})"
        return self.db.value(query, self.tenant, action, *named.values())

    def view(self, name, columns):
        """Sorted rows; single values if there is one column."""
        order = ", ".join(str(n + 1) for n in range(columns.count(",") + 1))
        query = f"select {columns} from {name} where tenant = %s order by {order}"
        return (self.db.rows if "," in columns else self.db.column)(query, self.tenant)

    def loads(self, columns="state"):
        return self.view("tracking.loads", columns)

    def trips(self, columns="state"):
        return self.view("tracking.trips", columns)

    def exceptions(self, columns="kind"):
        return self.view("tracking.exceptions", columns)

    def dead_letters(self, columns="last_error"):
        return self.view("core.dead_letters", columns)

    def set(self, key, value):
        self.call("core.set_setting", key, value)
