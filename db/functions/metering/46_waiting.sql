create or replace function metering._keep_waiting(
    tenant_id integer, items jsonb[], received_at timestamptz, import_id bigint
) returns void language sql as $$
    -- In key order, so that two batches with the same rows cannot deadlock.
    insert into metering.waiting_row (
        tenant_id, device, digest, received_at, place, payload, import_id
    )
    select
        tenant_id, u.item ->> 'device', core._entity_id(u.item), received_at, u.place, u.item,
        import_id
    from unnest(items) with ordinality u (item, place)
    order by 2, 3, 5
    on conflict do nothing
$$;

-- Takes in the first 5,000 rows that wait for a meter, and returns how many. Rows with times on
-- the site's clock are judged by when they came, so those go with others of that moment.
create or replace function metering._release_waiting(tenant_id integer, device text)
returns bigint language plpgsql as $$
declare
    batch record;
    released bigint := 0;
begin
    for batch in
        with taken as (
            delete from metering.waiting_row w
            where w.tenant_id = _release_waiting.tenant_id and w.device = _release_waiting.device
                and w.digest = any(array(
                    select f.digest from metering.waiting_row f
                    where f.tenant_id = _release_waiting.tenant_id
                        and f.device = _release_waiting.device
                    order by f.received_at, f.place
                    limit 5000
                ))
            returning w.*
        )
        select json_agg(t.payload order by t.received_at, t.place) as items, count(*) as size,
            max(t.received_at) as received_at, t.import_id
        from taken t
        group by t.import_id, case when metering._is_local_time(t.payload ->> 'time')
            then date_bin('10 minutes', t.received_at, '2000-01-01 00:00+00') end
        order by min(t.received_at)
    loop
        perform core._tally(
            'meters', tenant_id,
            (metering._ingest(tenant_id, batch.items, batch.received_at, batch.import_id)).result
        );
        released := released + batch.size;
    end loop;
    return released;
end
$$;

-- Adding a meter releases its rows, but cannot see those of an ingest that has yet to commit.
create or replace function metering._release_stragglers()
returns bigint language plpgsql as $$
declare
    meter record;
    released bigint := 0;
begin
    for meter in
        select m.tenant_id, m.device
        from metering.meter m
        where exists (
            select from metering.waiting_row w
            where w.tenant_id = m.tenant_id and w.device = m.device
        )
        limit 10
    loop
        released := released + metering._release_waiting(meter.tenant_id, meter.device);
    end loop;
    return released;
end
$$;
call core._register_job('metering.release_waiting', 'metering._release_stragglers', '30 seconds');

create or replace function metering.discard_waiting(tenant text, device text)
returns bigint language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
    id integer := core._tenant_id(tenant);
    discarded bigint;
begin
    delete from metering.waiting_row w where w.tenant_id = id and w.device = discard_waiting.device;
    get diagnostics discarded = row_count;
    return discarded;
end
$$;
comment on function metering.discard_waiting(text, text) is
'Deletes the rows that wait for a meter that will never be added, and returns how many.';

create or replace view metering.waiting with (security_barrier) as
select
    v.tenant,
    w.device,
    count(*) as row_count,
    min(w.received_at) as first_received_at,
    max(w.received_at) as last_received_at
from metering.waiting_row w
join core._visible_on_nodes v using (tenant_id)
group by w.tenant_id, v.tenant, w.device;
comment on view metering.waiting is
'Devices that send rows but are no meter yet. Adding the meter takes the rows in.';
