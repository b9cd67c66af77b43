-- Brings the assets in items of [EPC, first time, last time] in line with their raw reads.
-- Doing so twice changes nothing. Its plans may be made while the tables are still empty, so
-- scans are ruled out: each step is a look-up by key, whatever the size of the history.
create or replace function tracking._track(tenant_id integer, items jsonb)
returns void language plpgsql
set jit = off set enable_seqscan = off set enable_bitmapscan = off
set plan_cache_mode = force_generic_plan set work_mem = '32MB' as $$
#variable_conflict use_variable
declare
    change record := tracking._work_out(
        tenant_id, items, core._span_setting(tenant_id, 'tracking.bounce_window'),
        core._setting(tenant_id, 'tracking.epc_filter')::text[]
    );
begin
    delete from tracking.movement where ctid = any(array(
        select (
            select m.ctid from tracking.movement m
            where (m.tenant_id, m.epc, m.moved_at) = (tenant_id, o.epc, o.moved_at)
        )
        from unnest(change.old_movements) o
    ));
    insert into tracking.movement select * from unnest(change.new_movements);

    if change.lost_epcs <> '{}' then
        delete from tracking.asset a
        where a.tenant_id = tenant_id and a.epc = any(change.lost_epcs);
    end if;
    insert into tracking.asset select * from unnest(change.assets)
    on conflict on constraint asset_pkey do update set
        location_id = excluded.location_id, last_seen_at = excluded.last_seen_at,
        first_location_id = excluded.first_location_id, first_seen_at = excluded.first_seen_at;

    update tracking.location l set assets = l.assets + net.assets
    from (
        select flow.location_id, sum(flow.assets) as assets
        from (
            select a.location_id, 1 as assets from unnest(change.assets) a
            union all
            select unnest(change.left_locations), -1
        ) flow
        group by flow.location_id
    ) net
    where l.tenant_id = tenant_id and l.location_id = net.location_id and net.assets <> 0;

    perform tracking._pass_to_shipments(tenant_id, items);
end
$$;
call core._register_processor(
    'tracking.reads', 'tracking._track', 'asset',
    topic => 'iot.tag_reads', queue => 'tracking_reads'
);

-- The assets that a device (null: any) read in a time range, and when it last read each.
create or replace function tracking._read_assets(
    tenant_id integer, device text, since timestamptz, until timestamptz
) returns table (epc text, last_read_at timestamptz) language sql stable as $$
    select r.epc, max(r.read_at)
    from iot.device d
    join iot.tag_read r using (tenant_id, device_id)
    where d.tenant_id = $1 and (device is null or d.name = device)
        and r.read_at between since and until
    group by r.epc
$$;

-- Has the worker rebuild, from the start, every asset that a device (null: any) has read.
-- A read that is not committed yet is missed here, and brings a message of its own.
create or replace function tracking._queue_rebuild(tenant_id integer, device text default null)
returns void language plpgsql as $$
begin
    perform core._lock('tracking.reads', tenant_id);
    perform core._enqueue('tracking_reads', tenant_id, jsonb_agg(a.item))
    from (
        select
            jsonb_build_array(epc, '-infinity', last_read_at) as item,
            row_number() over () / 1000 as chunk
        from tracking._read_assets(tenant_id, device, '-infinity', 'infinity')
    ) a
    group by a.chunk;
    if device is not null then
        perform tracking._queue_shipments(tenant_id, device);
    end if;
end
$$;

create or replace function tracking.replay(
    tenant text, since timestamptz default null, until timestamptz default null
) returns bigint language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
    id integer := core._tenant_id(tenant);
    items jsonb;
    assets bigint := 0;
begin
    since := coalesce(since, '-infinity');
    until := coalesce(until, 'infinity');
    perform core._check_range(since, until), core._lock('tracking.reads', id);
    for items in
        select jsonb_agg(jsonb_build_array(a.epc, since, a.last_at))
        from (
            select s.epc, max(s.last_read_at) as last_at, row_number() over () / 2000 as chunk
            from (
                select * from tracking._read_assets(id, null, since, until)
                union all
                select m.epc, m.moved_at from tracking.movement m
                where m.tenant_id = id and m.moved_at between since and until
            ) s
            group by s.epc
        ) a
        group by a.chunk
    loop
        perform tracking._track(id, items);
        assets := assets + jsonb_array_length(items);
    end loop;

    update tracking.location l set assets = coalesce(counted.assets, 0)
    from tracking.location o
    left join (
        select a.location_id, count(*) as assets
        from tracking.asset a where a.tenant_id = id group by 1
    ) counted using (location_id)
    where (l.tenant_id, o.tenant_id, l.location_id) = (id, id, o.location_id);
    return assets;
end
$$;
comment on function tracking.replay(text, timestamptz, timestamptz) is
'Rebuilds from raw reads the assets that were read in a time range (null: open-ended), from its '
'start on, and returns how many. Ingest goes on meanwhile; this tenant''s tracking waits.';
