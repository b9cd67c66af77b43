"""Customers with a meter each, and where they live."""

from tests.fleet.support import ingest, readings


def add_customer(db, code, rows=0):
    token = db.value("select fleet.register_customer(%s, %s)", code, code)
    db.execute("select metering.add_site(%s, 'Plant', 'Europe/Brussels')", code)
    db.execute("select metering.add_device(%s, 'Plant', 'm1')", code)
    assert ingest(db, readings(rows), code) == (rows, 0, 0)
    return token


def placement(db, code):
    """The shard of a tenant, and its node's host and port."""
    return db.row(
        "select shardid, nodename, nodeport from pg_dist_shard_placement"
        " where shardid = get_shard_id_for_distribution_column('cluster.anchor', %s::integer)",
        db.value("select core._tenant_id(%s)", code),
    )
