"""What storing and tracking tag reads is compared with."""

from waypost.postgres.database import Connection

TABLES = """
    create schema baseline;
    create table baseline.bare (
        tenant_id integer, device text collate "C", epc text collate "C", read_at timestamptz,
        antenna smallint, rssi real, primary key (tenant_id, epc, read_at, device, antenna)
    );
"""


def bare_insert(db: Connection, payloads: list[tuple[str, str]]) -> None:
    """The same JSON into one table with the same key: no checks, no queue, no tracking."""
    for payload in payloads:
        db.execute(
            """
            insert into baseline.bare
            select 1, %s, e #>> '{data,idHex}', (e ->> 'timestamp')::timestamptz,
                (e #> '{data,antenna}')::smallint, (e #> '{data,peakRssi}')::real
            from jsonb_array_elements(%s::jsonb) e
            on conflict do nothing
            """,
            payload,
        )
