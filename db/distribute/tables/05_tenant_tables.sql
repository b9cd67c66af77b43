-- The tables that are distributed by tenant. Those that are neither these nor reference tables
-- stay plain tables of the coordinator, planned and checked as on one server.
create or replace function cluster._tenant_tables()
returns setof regclass language sql stable as $$
    select c.oid
    from pg_class c
    where c.relkind in ('r', 'p') and not c.relispartition and (
        c.relnamespace = 'metering'::regnamespace
        or c.oid::regclass::text in (
            'core.tally', 'fleet.customer_state', 'fleet.ingest_event', 'fleet.traffic',
            'fleet.former_id'
        )
    )
    -- A table comes after those that it refers to.
    order by c.oid
$$;
