-- One page of a camera's rebuild (null: the whole tenant's), as items. It goes through loads,
-- labels and baskets, and queues its own next page. This runs in the worker, so it also finds what
-- was committed alongside the change that asked for it.
create or replace function tracking._expand_rebuild(
    tenant_id integer, camera text, step text, after text
) returns jsonb language plpgsql as $$
declare
    size integer := 500;
    keys text[];
    items jsonb := '[]'::jsonb;
    device integer := (
        select d.device_id from iot.device d
        where (d.tenant_id, d.name) = (_expand_rebuild.tenant_id, camera)
    );
begin
    if camera is not null and not exists (
        select from iot.camera_read c
        where (c.tenant_id, c.device_id) = (_expand_rebuild.tenant_id, device)
    ) then
        return items;
    end if;
    foreach step in array case
        when camera is not null or step = 'labels' then '{labels}'::text[]
        when step = 'baskets' then '{}'
        else '{loads,labels}'
    end || case when camera is null then '{baskets}'::text[] end loop
        if step = 'loads' then
            keys := array(
                select distinct l.load_number from iot.listing l
                where l.tenant_id = _expand_rebuild.tenant_id and l.load_number > after
                order by 1 limit size
            );
            items := items || jsonb_build_object('loads', keys);
        elsif step = 'labels' then
            keys := array(
                select c.image from iot.camera_read c
                where c.tenant_id = _expand_rebuild.tenant_id and c.image > after
                    and c.device_id = coalesce(device, c.device_id)
                order by 1 limit size
            );
            items := items || to_jsonb(array(select jsonb_build_object('image', unnest(keys))));
        else
            keys := array(
                (
                    select a.epc from tracking.asset a
                    where a.tenant_id = _expand_rebuild.tenant_id and a.epc > after order by 1
                    limit size
                )
                union (
                    select distinct t.epc from tracking.trip t
                    where t.tenant_id = _expand_rebuild.tenant_id and t.epc > after order by 1
                    limit size
                )
                order by 1 limit size
            );
            items := items
                || to_jsonb(array(select jsonb_build_array(unnest(keys), '-infinity', 'infinity')));
        end if;
        if cardinality(keys) = size then
            perform core._enqueue('tracking_shipments', tenant_id, jsonb_build_array(
                jsonb_build_object('rebuild', camera, 'step', step, 'after', keys[size])
            ));
            exit;
        end if;
        after := '';
    end loop;
    return items;
end
$$;

-- Brings the trips of some baskets in line, as far as a round goes.
create or replace function tracking._settle_baskets(
    tenant_id integer, epcs text[], sinces timestamptz[], rules tracking.shipment_rules,
    inout stale tracking.trip[], inout fresh tracking.trip[], inout deferred boolean
) language plpgsql as $$
declare
    round record := tracking._fit_round(tenant_id, 'tracking.shipments', epcs, sinces);
    trips record := tracking._settle_trips(
        tenant_id, round.epcs, round.sinces, round.untils, rules
    );
begin
    stale := stale || trips.stale;
    fresh := fresh || trips.fresh;
    deferred := deferred or round.deferred;
    perform tracking._refresh_plans();
end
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
        where (x.tenant_id, x.oblpn) = (_labels_of_trips.tenant_id, k.oblpn)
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
            tracking.label, tracking.trip, tracking.exception, tracking.correction,
            core.dead_letter, tracking.movement, tracking.backlog
        }'::text[]) t
    );
begin
    if sizes is distinct from current_setting('waypost.planned_sizes', true) then
        perform set_config('waypost.planned_sizes', sizes, false);
        discard plans;
    end if;
end
$$;

-- The images of the labels that may belong to these stacks.
create or replace function tracking._labels_of_stacks(
    tenant_id integer, stacks tracking.stack[], rules tracking.shipment_rules
) returns setof text language sql stable as $$
    select l.image
    from unnest(stacks) s
    cross join lateral (
        select x.image from tracking.label x
        where (x.tenant_id, x.oblpn) = (_labels_of_stacks.tenant_id, s.oblpn)
            and x.read_at between s.ship_at - rules.pack_before and s.ship_at + rules.pack_after
        offset 0
    ) l
$$;

-- The items that a round's requests for a rebuild stand for.
create or replace function tracking._expand_rebuilds(tenant_id integer, items jsonb)
returns jsonb language sql as $$
    select coalesce(jsonb_agg(i), '[]')
    from (select distinct jsonb_path_query(items, '$[*] ? (exists(@.rebuild))')) r (r)
    cross join jsonb_array_elements(tracking._expand_rebuild(
        tenant_id, r.r ->> 'rebuild', r.r ->> 'step', coalesce(r.r ->> 'after', '')
    )) i
$$;

-- Counts again the loads and stacks that changed, and those of the trips that did.
create or replace function tracking._recount(
    tenant_id integer, load_ids bigint[], stacks tracking.stack[], trips tracking.trip[],
    rules tracking.shipment_rules
) returns void language plpgsql as $$
declare
    touched record;
begin
    select array_agg(k.load_id) as load_ids, array_agg(k.oblpn) as oblpns into touched
    from (
        select s.load_id, s.oblpn from unnest(stacks) s
        union
        select t.load_id, t.oblpn from unnest(trips) t where t.load_id is not null
    ) k;
    if load_ids || touched.load_ids <> '{}' then
        perform tracking._recount_stacks(tenant_id, touched.load_ids, touched.oblpns, rules);
        perform tracking._recount_loads(tenant_id, load_ids || touched.load_ids);
    end if;
end
$$;

-- Works out again whatever the items touch: loads, then labels, then trips, then the counts.
-- Each step is a function of the raw facts, so neither order nor repetition matters. An item is
--   [EPC, first time, last time]   tag reads that are new, or were judged anew
--   {"loads": [number]}            a file, or a word on a load
--   {"image": name}                a camera read, or a word on one
--   {"id": name}                   the retry of a label that waits
--   {"rebuild": camera or null}    a change of rules or places
--   {"resume": true}               a turn for the backlog
-- Plans may be made while the tables are empty, so scans are ruled out, as in tracking.
create or replace function tracking._reconcile(tenant_id integer, items jsonb)
returns void language plpgsql
set enable_seqscan = off set enable_bitmapscan = off set enable_mergejoin = off
set plan_cache_mode = force_generic_plan set work_mem = '32MB' as $$
declare
    rules tracking.shipment_rules := tracking._shipment_rules(tenant_id);
    others jsonb := jsonb_path_query_array(items, 'strict $[*] ? (@.type() == "object")');
    resumes boolean := others @> '[{"resume": true}]';
    deferred boolean := resumes;
    numbers text[];
    images text[];
    retried text[] := tracking._item_texts(others, '$[*].id');
    load_ids bigint[];
    stacks tracking.stack[];
    labels tracking.label[];
    stale tracking.trip[];
    fresh tracking.trip[];
    baskets record;
begin
    perform tracking._refresh_plans();
    if others @? '$[*].rebuild' then
        items := items || tracking._expand_rebuilds(tenant_id, others);
        others := jsonb_path_query_array(items, 'strict $[*] ? (@.type() == "object")');
    end if;
    numbers := tracking._item_texts(others, '$[*].loads[*]');
    images := tracking._item_texts(others, '$[*].image');

    if numbers <> '{}' then
        select * into load_ids, stacks
        from tracking._settle_loads(tenant_id, numbers, rules.reuse_window);
        perform tracking._refresh_plans();
        images := images
            || array(select * from tracking._labels_of_stacks(tenant_id, stacks, rules));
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
        order by 2 desc
    ) b;
    if baskets.epcs is not null then
        select * into stale, fresh, deferred from tracking._settle_baskets(
            tenant_id, baskets.epcs, baskets.sinces, rules, stale, fresh, deferred
        );
    end if;
    if resumes and tracking._has_backlog(tenant_id, 'tracking.shipments') then
        baskets := tracking._resume(tenant_id, 'tracking.shipments');
        select * into stale, fresh, deferred from tracking._settle_baskets(
            tenant_id, baskets.epcs, baskets.sinces, rules, stale, fresh, deferred
        );
    end if;
    if deferred and tracking._has_backlog(tenant_id, 'tracking.shipments') then
        perform core._enqueue('tracking_shipments', tenant_id, '[{"resume": true}]');
    end if;

    perform tracking._recount(tenant_id, load_ids, stacks, stale || fresh, rules);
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
begin
    if exists (
        select from tracking.location_role r where r.tenant_id = _pass_to_shipments.tenant_id
    )
        or exists (select from iot.camera_read c where c.tenant_id = _pass_to_shipments.tenant_id)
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
