-- Queues every fact that a camera's rebuild (null: the whole tenant's) has to go through. This
-- runs in the worker, so it also finds what was committed alongside the change that asked for it.
create or replace function tracking._expand_rebuild(tenant_id integer, camera text)
returns void language sql as $$
    select core._enqueue('tracking_shipments', $1, jsonb_agg(i.item order by i.step))
    from (
        select u.*, row_number() over (order by u.step) / 1000 as chunk
        from (
            select 1 as step, jsonb_build_object('loads', array[l.load_number]) as item
            from iot.listing l
            where l.tenant_id = $1 and camera is null
            group by l.load_number
            union all
            select 2, jsonb_build_object('image', c.image)
            from iot.device d
            join iot.camera_read c using (tenant_id, device_id)
            where d.tenant_id = $1 and (camera is null or d.name = camera)
            union all
            select 3, jsonb_build_array(b.epc, '-infinity', 'infinity')
            from (
                select a.epc from tracking.asset a where a.tenant_id = $1
                union
                select t.epc from tracking.trip t where t.tenant_id = $1
            ) b
            where camera is null
        ) u
    ) i
    group by i.chunk
    order by i.chunk
$$;

-- The labels whose waiting can have changed with some trips: a stack won or lost a basket.
create or replace function tracking._labels_of_trips(
    tenant_id integer, stale tracking.trip[], fresh tracking.trip[], span interval
) returns setof text language sql stable as $$
    select l.image
    from (
        select t.oblpn, t.packed_at
        from (select *, -1 as step from unnest(stale) union all select *, 1 from unnest(fresh)) t
        group by t.oblpn, t.packed_at, t.load_id
        having sum(t.step) <> 0
    ) k
    cross join lateral (
        select x.image from tracking.label x
        where (x.tenant_id, x.oblpn) = ($1, k.oblpn)
            and x.read_at between k.packed_at - span and k.packed_at + span
        offset 0
    ) l
$$;

-- A plan made while a table is small may use any index that starts with the tenant, and a worker
-- would keep it until the next ANALYZE. So plans are dropped whenever a table has grown fourfold.
create or replace function tracking._refresh_plans()
returns void language plpgsql as $$
declare
    sizes text := (
        select string_agg(floor(ln(pg_relation_size(t) + 1) / ln(4))::text, ' ')
        from unnest('{
            iot.tag_read, iot.camera_read, iot.file, iot.listing, tracking.load, tracking.stack,
            tracking.label, tracking.trip, tracking.exception, tracking.correction, core.dead_letter
        }'::text[]) t
    );
begin
    if sizes is distinct from current_setting('waypost.planned_sizes', true) then
        perform set_config('waypost.planned_sizes', sizes, false);
        discard plans;
    end if;
end
$$;

-- Works out again whatever the items touch: loads, then labels, then trips, then the counts.
-- Each step is a function of the raw facts, so neither order nor repetition matters. An item is
--   [EPC, first time, last time]   new or changed tag reads
--   {"loads": [number]}            a file, or a word on a load
--   {"image": name}                a camera read, or a word on one
--   {"id": name}                   the retry of a label that waits
--   {"rebuild": camera or null}    a change of rules or places
-- Plans may be made while the tables are empty, so scans are ruled out, as in tracking._track.
create or replace function tracking._reconcile(tenant_id integer, items jsonb)
returns void language plpgsql
set jit = off set enable_seqscan = off set enable_bitmapscan = off set enable_mergejoin = off
set plan_cache_mode = force_generic_plan set work_mem = '32MB' as $$
#variable_conflict use_variable
declare
    rules tracking.shipment_rules := tracking._shipment_rules(tenant_id);
    others jsonb := jsonb_path_query_array(items, 'strict $[*] ? (@.type() == "object")');
    numbers text[] := tracking._item_texts(others, '$[*].loads[*]');
    images text[] := tracking._item_texts(others, '$[*].image');
    retried text[] := tracking._item_texts(others, '$[*].id');
    load_ids bigint[];
    stacks tracking.stack[];
    labels tracking.label[];
    stale tracking.trip[];
    fresh tracking.trip[];
    baskets record;
    touched record;
begin
    perform tracking._refresh_plans();
    perform tracking._expand_rebuild(tenant_id, camera)
    from unnest(tracking._item_texts(others, '$[*].rebuild')) camera;

    if numbers <> '{}' then
        select * into load_ids, stacks
        from tracking._settle_loads(tenant_id, numbers, rules.reuse_window);
        perform tracking._refresh_plans();
        images := images || array(
            select l.image
            from unnest(stacks) s
            cross join lateral (
                select x.image from tracking.label x
                where (x.tenant_id, x.oblpn) = (tenant_id, s.oblpn) and x.read_at
                    between s.ship_at - rules.pack_before and s.ship_at + rules.pack_after
                offset 0
            ) l
        );
    end if;
    if images <> '{}' then
        labels := tracking._settle_labels(tenant_id, images, rules);
        perform tracking._refresh_plans();
    end if;

    select array_agg(b.epc) as epcs, array_agg(b.since) as sinces into baskets
    from (
        select u.epc collate "C" as epc, min(u.since) as since
        from (
            select * from tracking._baskets_of_reads(tenant_id, items, rules)
            union all
            select * from tracking._baskets_of_labels(tenant_id, labels, rules.pack_window)
        ) u
        group by 1
    ) b;
    if baskets.epcs is not null then
        select * into stale, fresh
        from tracking._settle_trips(tenant_id, baskets.epcs, baskets.sinces, rules);
        perform tracking._refresh_plans();
    end if;

    select array_agg(k.load_id) as load_ids, array_agg(k.oblpn) as oblpns into touched
    from (
        select s.load_id, s.oblpn from unnest(stacks) s
        union
        select t.load_id, t.oblpn from unnest(stale || fresh) t where t.load_id is not null
    ) k;
    if load_ids || touched.load_ids <> '{}' then
        perform tracking._recount_stacks(tenant_id, touched.load_ids, touched.oblpns, rules);
        perform tracking._recount_loads(tenant_id, load_ids || touched.load_ids);
    end if;
    images := images || retried
        || array(select tracking._labels_of_trips(tenant_id, stale, fresh, rules.reuse_window));
    if images <> '{}' then
        perform tracking._review_labels(tenant_id, images, retried, rules.reuse_window);
    end if;
end
$$;
call core._register_processor(
    'tracking.shipments', 'tracking._reconcile', 'camera_read',
    topic => 'iot.warehouse', queue => 'tracking_shipments'
);

create or replace function tracking._item_texts(items jsonb, path jsonpath)
returns text[] language plpgsql immutable as $$
begin
    return array(select distinct v #>> '{}' from jsonb_path_query(items, path) v);
end
$$;

-- Hands tracked reads on to shipments, unless the tenant has neither a door nor a camera. A door
-- or a camera read that comes later looks for past reads itself.
create or replace function tracking._pass_to_shipments(tenant_id integer, items jsonb)
returns void language plpgsql as $$
#variable_conflict use_variable
begin
    if exists (select from tracking.location_role r where r.tenant_id = tenant_id)
        or exists (select from iot.camera_read c where c.tenant_id = tenant_id)
    then
        perform core._enqueue('tracking_shipments', tenant_id, items);
    end if;
end
$$;

create or replace function tracking.replay_shipments(tenant text)
returns void language sql security definer set search_path = pg_catalog, pg_temp as $$
    select tracking._queue_shipments(core._tenant_id(tenant))
$$;
comment on function tracking.replay_shipments(text) is
'Has the worker work out all loads and trips again from the raw facts.';
