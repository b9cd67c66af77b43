create or replace view tracking.loads with (security_barrier) as
select
    v.tenant,
    l.load_id,
    l.load_number,
    l.ship_at,
    l.state,
    coalesce((
        select string_agg(distinct s.destination, ', ' order by s.destination)
        from tracking.stack s
        where (s.tenant_id, s.load_id) = (l.tenant_id, l.load_id)
    ), l.destination) as destination,
    l.trailer,
    l.stacks as stacks_expected,
    l.stacks_seen,
    l.baskets_expected,
    l.baskets_seen,
    l.baskets_shipped,
    l.baskets_returned,
    l.baskets_written_off,
    l.baskets_outstanding,
    l.shipped_at,
    (
        select f.name from iot.file f where (f.tenant_id, f.file_id) = (l.tenant_id, l.file_id)
    ) as file,
    core._page_key(l.ship_at, l.load_id::text) as page_key
from tracking.load l
join core._visible_tenants v using (tenant_id);
comment on view tracking.loads is
'Each load, expected against seen. Its state is planned, packed, shipped, partly_returned, '
'returned or cancelled. A number may recur; load_id does not.';

create or replace view tracking.stacks with (security_barrier) as
select
    v.tenant,
    s.load_id,
    l.load_number,
    s.ship_at,
    s.oblpn,
    s.destination,
    s.baskets_expected,
    s.baskets_seen,
    s.baskets_shipped,
    s.baskets_returned,
    s.baskets_written_off,
    s.baskets_outstanding,
    s.packed_at,
    s.shipped_at
from tracking.stack s
join tracking.load l using (tenant_id, load_id)
join core._visible_tenants v using (tenant_id);
comment on view tracking.stacks is 'Each stack that a load lists, expected against seen.';

create or replace view tracking.labels with (security_barrier) as
select v.tenant, l.image, l.read_at, l.oblpn, p.name as location, l.load_id, l.waiting
from tracking.label l
left join tracking.location p using (tenant_id, location_id)
join core._visible_tenants v using (tenant_id);
comment on view tracking.labels is
'Each camera read as corrected, its load, and what it waits for: missing_stack or no_baskets.';

create or replace view tracking.load_counts with (security_barrier) as
select v.tenant, c.state, c.count as loads
from tracking.shipment_count c
join core._visible_tenants v using (tenant_id)
where c.entity = 'load' and c.count <> 0;
comment on view tracking.load_counts is 'How many loads are in each state.';

create or replace function tracking.get_load(tenant text, load_id bigint)
returns tracking.loads language plpgsql stable security definer
set search_path = pg_catalog, pg_temp set enable_seqscan = off as $$
declare
    load tracking.loads;
begin
    perform core._tenant_id(tenant);
    select * into load from tracking.loads l
    where l.tenant = get_load.tenant and l.load_id = get_load.load_id;
    if not found then
        raise exception 'there is no load with the id %', load_id
        using errcode = 'WP404', hint = 'Give a load_id from tracking.loads, not a load number.';
    end if;
    return load;
end
$$;
comment on function tracking.get_load(text, bigint) is 'One load, by its id.';

create or replace function tracking.list_loads(
    tenant text, state text default null, load_number text default null,
    since timestamptz default null, until timestamptz default null,
    after text default null, page_size integer default 100
) returns setof tracking.loads language plpgsql stable security definer
set search_path = pg_catalog, pg_temp set plan_cache_mode = force_custom_plan as $$
declare
    id integer := core._tenant_id(tenant);
    key record := core._parse_page_key(after, '^[0-9]{1,18}$');
    page bigint[] := array(
        select l.load_id
        from tracking.load l
        where l.tenant_id = id and (list_loads.state is null or l.state = list_loads.state)
            and (
                list_loads.load_number is null
                or l.load_number = upper(btrim(list_loads.load_number) collate "C")
            )
            and (since is null or l.ship_at >= since) and (until is null or l.ship_at < until)
            and (after is null or (l.ship_at, l.load_id) < (key.moment, key.rest::bigint))
        order by l.ship_at desc, l.load_id desc
        limit core._page_size(page_size)
    );
begin
    if state <> all('{planned,packed,shipped,partly_returned,returned,cancelled}') then
        raise exception 'a load cannot be "%"', left(state, 60)
        using errcode = 'WP400',
            hint = 'Give planned, packed, shipped, partly_returned, returned or cancelled.';
    end if;
    return query
    select * from tracking.loads l
    where l.tenant = list_loads.tenant and l.load_id = any(page)
    order by l.ship_at desc, l.load_id desc;
end
$$;
comment on function tracking.list_loads(
    text, text, text, timestamptz, timestamptz, text, integer
) is
'A page of loads, latest ship time first, after a row''s page_key; optionally in one state, of '
'one number, or shipping from "since" to just before "until".';

grant execute on function tracking.get_load, tracking.list_loads to waypost_analyst;
