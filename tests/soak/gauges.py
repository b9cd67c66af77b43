"""What is measured of a running stack."""

from contextlib import suppress

import psutil

from tests.support.stack import backlog

MB = 1e6
_QUERIES = {
    "queued messages": "select sum(messages) from core.list_queues()",
    "queue tables, MB": """
        select sum(pg_total_relation_size(relid)) / 1e6 from pg_stat_user_tables
        where schemaname = 'pgmq' or relid = 'fleet.outbox'::regclass
    """,
    "dead letters": "select count(*) from core.dead_letters",
    "dead tuples": "select sum(n_dead_tup) from pg_stat_user_tables",
    "autovacuum runs": "select sum(autovacuum_count) from pg_stat_user_tables",
    "raw reads, MB": "select pg_total_relation_size('iot.tag_read') / 1e6",
    "movements, MB": "select pg_total_relation_size('tracking.movement') / 1e6",
    "database, MB": "select pg_database_size(current_database()) / 1e6",
}


def _memory(processes):
    """The largest one's resident memory, less what is shared, such as PostgreSQL's buffers."""
    largest = 0
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            memory = process.memory_info()
            largest = max(largest, memory.rss - memory.shared)
    return largest / MB


def memory(stack):
    parts = {name: service.process for name, service in stack.services.items()}
    parts |= {"Mosquitto": stack.broker, "PgBouncer": stack.pooler}
    found = {name: _memory([psutil.Process(part.popen.pid)]) for name, part in parts.items()}
    for mode, server in stack.servers.items():
        found[f"{mode}'s largest backend"] = _memory(server.process().children())
    return {f"memory of {name}, MB": size for name, size in found.items()}


def sizes(stack):
    found = {}
    for mode, server in stack.servers.items():
        with stack.connect(mode) as db:
            found |= {f"{mode}: {name}": float(db.value(query)) for name, query in _QUERIES.items()}
        logs = server.folder.glob("postgres.log*")
        found[f"{mode}: postgres.log, MB"] = sum(log.stat().st_size for log in logs) / MB
    with stack.connect() as site:
        found["outbox, rows"] = backlog(site)[1]
    found["output of our processes, MB"] = sum(len(s.log) for s in stack.services.values()) / MB
    return found


def most_dead_tuples(db):
    return db.rows(
        "select relid::regclass::text, n_dead_tup, n_live_tup from pg_stat_user_tables"
        " order by 2 desc limit 3"
    )
