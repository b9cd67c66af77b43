-- Finds, for a round's worth of a device's reads, the assets to rebuild. A search is
-- {device, after, since}: it goes through the device's reads after a time of its own, and defers
-- their assets from `since` on. Returns the searches that have further to go.
create or replace function tracking._search_reads(tenant_id integer, searches jsonb)
returns jsonb language plpgsql as $$
declare
    search record;
    batch record;
    room integer := 5 * tracking._round_size();
    unfinished jsonb := '[]'::jsonb;
begin
    for search in
        select s.device, min(s.after) as after, min(s.since) as since
        from jsonb_to_recordset(searches) s (device integer, after timestamptz, since timestamptz)
        where s.device is not null
        group by s.device
    loop
        if room > 0 then
            select array_agg(tracking._asset_of(tenant_id, t.epc)) as epcs,
                coalesce(sum(t.reads), 0) as reads, max(t.last_at) as last_at
            into batch
            from (
                select r.epc, count(*) as reads, max(r.read_at) as last_at
                from (
                    select x.epc, x.read_at from iot.tag_read x
                    where (x.tenant_id, x.device_id) = (_search_reads.tenant_id, search.device)
                        and x.read_at > search.after
                    order by x.read_at
                    fetch first (room) rows with ties
                ) r
                group by r.epc
            ) t;
            perform tracking._defer(tenant_id, 'tracking.reads', batch.epcs, array(
                select search.since from unnest(batch.epcs)
            ));
            room := room - batch.reads;
            search.after := batch.last_at;
        end if;
        if room <= 0 then
            unfinished := unfinished || to_jsonb(search);
        end if;
    end loop;
    return unfinished;
end
$$;

-- One round of a tenant's tracking. Doing it twice changes nothing. An item is
--   [tag, first time, last time, device]   new reads
--   {"device", "after", "since"}           a search for assets to rebuild
--   {"resume": true}                       a turn for the backlog
-- Returns the items for shipments. Its plans may be made while the tables are still empty, so
-- scans are ruled out: each step is a look-up by key, whatever the size of the history.
create or replace function tracking._track_round(tenant_id integer, items jsonb)
returns jsonb language plpgsql
set enable_seqscan = off set enable_bitmapscan = off
set plan_cache_mode = force_generic_plan set work_mem = '32MB' as $$
declare
    span interval := core._span_setting(tenant_id, 'tracking.evidence_window');
    others jsonb := jsonb_path_query_array(items, 'strict $[*] ? (@.type() == "object")');
    passed jsonb := tracking._corrected_items(tenant_id, case
        when others = '[]' then items
        else jsonb_path_query_array(items, 'strict $[*] ? (@.type() == "array")')
    end);
    searches jsonb := '[]'::jsonb;
    waiting record;
    round record;
    resumes boolean := others <> '[]';
begin
    if passed <> '[]' then
        -- The most recent go first, so that a very late read holds up no other.
        select array_agg(t.epc) as epcs, array_agg(t.since - span) as sinces into waiting
        from (
            select (i ->> 0) collate "C" as epc, min((i ->> 1)::timestamptz) as since
            from jsonb_array_elements(passed) i
            group by 1
            order by 2 desc
        ) t;
        round := tracking._fit_round(tenant_id, 'tracking.reads', waiting.epcs, waiting.sinces);
        passed := passed
            || tracking._settle_assets(tenant_id, round.epcs, round.sinces, round.untils);
        resumes := resumes or round.deferred;
    end if;

    if others <> '[]' then
        searches := tracking._search_reads(tenant_id, others);
    end if;
    -- An asset that a search has yet to find again would be rebuilt twice.
    if others <> '[]' and searches = '[]' and tracking._has_backlog(tenant_id, 'tracking.reads')
    then
        passed := passed || tracking._rebuild_some(tenant_id);
    end if;
    if searches <> '[]' then
        perform core._enqueue('tracking_reads', tenant_id, searches);
    elsif resumes and tracking._has_backlog(tenant_id, 'tracking.reads') then
        perform core._enqueue('tracking_reads', tenant_id, '[{"resume": true}]');
    end if;
    return passed;
end
$$;

-- A round's worth of the backlog. Returns the items for shipments.
create or replace function tracking._rebuild_some(tenant_id integer)
returns jsonb language plpgsql
set enable_seqscan = off set enable_bitmapscan = off
set plan_cache_mode = force_generic_plan set work_mem = '32MB' as $$
declare
    waiting record := tracking._resume(tenant_id, 'tracking.reads');
    round record := tracking._fit_round(tenant_id, 'tracking.reads', waiting.epcs, waiting.sinces);
begin
    perform tracking._settle_assets(tenant_id, round.epcs, round.sinces, round.untils);
    return (
        select jsonb_agg(jsonb_build_array(r.epc, r.since, 'infinity'))
        from unnest(round.epcs, round.sinces) r (epc, since)
    );
end
$$;

create or replace function tracking._track(tenant_id integer, items jsonb)
returns void language sql as $$
    select tracking._pass_to_shipments(tenant_id, tracking._track_round(tenant_id, items))
$$;
call core._register_processor(
    'tracking.reads', 'tracking._track', 'asset',
    topic => 'iot.tag_reads', queue => 'tracking_reads'
);

-- The searches for every asset that a device (null: any) has read from a time on, by its own clock
-- or a corrected one. A read that is not committed yet is missed, and brings a message of its own.
create or replace function tracking._searches(tenant_id integer, device text, since timestamptz)
returns jsonb language sql stable as $$
    select coalesce(jsonb_agg(
        jsonb_build_object('device', d.device_id, 'after', s.since, 'since', s.since)
    ), '[]')
    from iot.device d
    cross join lateral (
        select coalesce(_searches.since, '-infinity') - interval '1 microsecond'
            - core._span_setting(_searches.tenant_id, 'tracking.evidence_window')
            - coalesce(max(greatest(c.clock_offset, -c.clock_offset)), '0') as since
        from tracking.correction c
        where (c.tenant_id, c.action, c.device) = (_searches.tenant_id, 'clock_offset', d.name)
    ) s
    where d.tenant_id = _searches.tenant_id and (device is null or d.name = device)
$$;

-- Has the worker rebuild those assets, and what the device saw as a camera.
create or replace function tracking._queue_rebuild(
    tenant_id integer, device text default null, since timestamptz default null
) returns void language plpgsql as $$
begin
    perform core._lock('tracking.reads', tenant_id);
    perform core._enqueue(
        'tracking_reads', tenant_id, tracking._searches(tenant_id, device, since)
    );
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
    epcs text[];
begin
    since := coalesce(since, '-infinity');
    until := coalesce(until, 'infinity');
    perform core._check_range(since, until), core._lock('tracking.horizon', id);
    perform core._lock('tracking.reads', id);
    epcs := array(
        select tracking._asset_of(id, t.epc) collate "C"
        from (
            select distinct r.epc
            from iot.device d
            join iot.tag_read r using (tenant_id, device_id)
            where d.tenant_id = id and r.read_at between since and until
            union
            select r.epc
            from iot._clocks(id) c
            join iot.tag_read r on (r.tenant_id, r.device_id) = (id, c.device_id)
            where r.read_at between replay.since - c.shift and replay.until - c.shift
        ) t
        union
        select m.epc from tracking.movement m
        where m.tenant_id = id and m.moved_at between since and until
    );
    perform tracking._defer(id, 'tracking.reads', epcs, array(select since from unnest(epcs)));
    while tracking._has_backlog(id, 'tracking.reads') loop
        perform tracking._pass_to_shipments(id, tracking._rebuild_some(id));
    end loop;

    update tracking.location l set assets = coalesce(counted.assets, 0)
    from tracking.location o
    left join (
        select a.location_id, count(*) as assets
        from tracking.asset a where a.tenant_id = id group by 1
    ) counted using (location_id)
    where (l.tenant_id, o.tenant_id, l.location_id) = (id, id, o.location_id);
    return cardinality(epcs);
end
$$;
comment on function tracking.replay(text, timestamptz, timestamptz) is
'Rebuilds from raw reads the assets that were read in a time range (null: open-ended), from its '
'start on, and returns how many. Ingest goes on meanwhile; this tenant''s tracking waits.';
