create or replace view tracking._trips as
select
    t.tenant_id,
    t.epc,
    t.state,
    t.load_id,
    (
        select l.load_number from tracking.load l
        where (l.tenant_id, l.load_id) = (t.tenant_id, t.load_id)
    ) as load_number,
    t.oblpn,
    t.destination,
    t.image,
    t.started_at,
    t.packed_at,
    t.shipped_at,
    case
        when t.door_at is not null then 'door' when t.shipped_at is not null then 'manifest'
    end as shipped_by,
    t.ended_at,
    t.ended_by,
    case when t.state = 'returned' then t.ended_at - t.shipped_at end as cycle_time,
    core._page_key(t.started_at, t.epc) as page_key
from tracking.trip t;

create or replace view tracking.trips with (security_barrier) as
select
    v.tenant,
    t.epc,
    t.state,
    t.load_id,
    t.load_number,
    t.oblpn,
    t.destination,
    t.image,
    t.started_at,
    t.packed_at,
    t.shipped_at,
    t.shipped_by,
    t.ended_at,
    t.ended_by,
    t.cycle_time,
    t.page_key
from tracking._trips t
join core._visible_tenants v using (tenant_id);
comment on view tracking.trips is
'Each journey of a basket. Open ones are packed, shipped, cancelled or written_off; ended ones '
'are returned, inferred (it went out again unseen) or unpacked (it never left).';

create or replace view tracking._outstanding as
select
    t.tenant_id,
    t.epc,
    t.destination,
    t.load_id,
    t.load_number,
    t.oblpn,
    t.shipped_at,
    greatest(now() - t.shipped_at, '0') as age,
    now() - t.shipped_at > s.lost_after as presumed_lost,
    core._page_key(t.shipped_at, t.epc) as page_key
from tracking._trips t
join (
    select tenant_id, value::interval as lost_after
    from core._settings
    where key = 'tracking.lost_after'
    offset 0
) s using (tenant_id)
where t.state = 'shipped';

create or replace view tracking.outstanding_baskets with (security_barrier) as
select
    v.tenant,
    o.epc,
    o.destination,
    o.load_id,
    o.load_number,
    o.oblpn,
    o.shipped_at,
    o.age,
    o.presumed_lost,
    o.page_key
from tracking._outstanding o
join core._visible_tenants v using (tenant_id);
comment on view tracking.outstanding_baskets is 'Each basket that has left and has not come back.';

create or replace view tracking.presumed_lost with (security_barrier) as
select tenant, epc, destination, load_id, load_number, oblpn, shipped_at, age
from tracking.outstanding_baskets
where presumed_lost;
comment on view tracking.presumed_lost is
'Baskets that have been out for longer than tracking.lost_after and are not written off.';

create or replace view tracking.outstanding_by_destination with (security_barrier) as
select
    v.tenant,
    o.destination,
    count(*) as baskets,
    count(*) filter (where o.age < '2 days') as under_2_days,
    count(*) filter (where o.age >= '2 days' and o.age < '7 days') as under_7_days,
    count(*) filter (where o.age >= '7 days' and o.age < '30 days') as under_30_days,
    count(*) filter (where o.age >= '30 days') as older,
    count(*) filter (where o.presumed_lost) as presumed_lost,
    min(o.shipped_at) as oldest_shipped_at
from tracking._outstanding o
join core._visible_tenants v using (tenant_id)
group by v.tenant, o.destination;
comment on view tracking.outstanding_by_destination is
'Baskets that are out, by destination and age. Each is in one of the four age columns.';

create or replace view tracking.cycle_times with (security_barrier) as
select
    v.tenant,
    c.day,
    nullif(c.destination, '') as destination,
    c.returned,
    c.inferred,
    c.seconds / nullif(c.returned, 0) * interval '1 second' as mean_cycle_time
from tracking.cycle_day c
join core._visible_tenants v using (tenant_id)
where c.returned + c.inferred > 0;
comment on view tracking.cycle_times is
'Trips that ended on each day, and the mean time from shipping to return of those not inferred.';

create or replace function tracking.summarize_cycle_times(
    tenant text, since date default null, until date default null
) returns table (destination text, returned bigint, inferred bigint, mean_cycle_time interval)
language sql stable security definer set search_path = pg_catalog, pg_temp as $$
    select
        nullif(c.destination, ''), sum(c.returned)::bigint, sum(c.inferred)::bigint,
        sum(c.seconds) / nullif(sum(c.returned), 0) * interval '1 second'
    from tracking.cycle_day c
    where c.tenant_id = (select core._tenant_id(tenant))
        and c.day >= coalesce(since, least(until, current_date) - 30)
        and c.day < coalesce(until, 'infinity')
    group by c.destination
    having sum(c.returned + c.inferred) > 0
    order by 1
$$;
comment on function tracking.summarize_cycle_times(text, date, date) is
'Cycle time by destination, of trips that ended from "since" (default: 30 days back) to the day '
'before "until".';

create or replace function tracking.list_outstanding_baskets(
    tenant text, destination text default null, presumed_lost boolean default false,
    after text default null, page_size integer default 100
) returns setof tracking.outstanding_baskets language plpgsql stable security definer
set search_path = pg_catalog, pg_temp set plan_cache_mode = force_custom_plan as $$
declare
    id integer := core._tenant_id(tenant);
    key record := core._parse_page_key(after, '^[0-9A-F]+$');
    lost_before timestamptz := now() - core._span_setting(id, 'tracking.lost_after');
begin
    return query
    select
        tenant, o.epc, o.destination, o.load_id, o.load_number, o.oblpn, o.shipped_at, o.age,
        o.presumed_lost, o.page_key
    from tracking._outstanding o
    where o.tenant_id = id
        and (
            list_outstanding_baskets.destination is null
            or coalesce(o.destination, '') = list_outstanding_baskets.destination
        )
        and (list_outstanding_baskets.presumed_lost is not true or o.shipped_at < lost_before)
        and (after is null or (o.shipped_at, o.epc) > (key.moment, key.rest))
    order by o.shipped_at, o.epc
    limit core._page_size(page_size);
end
$$;
comment on function tracking.list_outstanding_baskets(text, text, boolean, text, integer) is
'A page of the baskets that are out, longest first, after a row''s page_key; optionally at one '
'destination (empty: an unknown one), or only those presumed lost.';

create or replace function tracking.list_trips(
    tenant text, epc text, after text default null, page_size integer default 100
) returns setof tracking.trips language plpgsql stable security definer
set search_path = pg_catalog, pg_temp set plan_cache_mode = force_custom_plan as $$
declare
    id integer := core._tenant_id(tenant);
    key record := core._parse_page_key(after, '^[0-9A-F]+$');
begin
    return query
    select
        tenant, t.epc, t.state, t.load_id, t.load_number, t.oblpn, t.destination, t.image,
        t.started_at, t.packed_at, t.shipped_at, t.shipped_by, t.ended_at, t.ended_by,
        t.cycle_time, t.page_key
    from tracking._trips t
    where t.tenant_id = id and t.epc = (select tracking._asset_of(id, upper(list_trips.epc)))
        and (after is null or t.started_at < key.moment)
    order by t.started_at desc
    limit core._page_size(page_size);
end
$$;
comment on function tracking.list_trips(text, text, text, integer) is
'A page of one basket''s trips, newest first, after a row''s page_key.';

create or replace function tracking.list_load_trips(
    tenant text, load_id bigint, after text default null, page_size integer default 100
) returns setof tracking.trips language plpgsql stable security definer
set search_path = pg_catalog, pg_temp set plan_cache_mode = force_custom_plan as $$
declare
    id integer := core._tenant_id(tenant);
    load tracking.loads := tracking.get_load(tenant, load_id);
    rules tracking.shipment_rules := tracking._shipment_rules(id);
    key record := core._parse_page_key(after, '^[0-9A-F]+$');
begin
    return query
    select
        tenant, t.epc, t.state, t.load_id, t.load_number, t.oblpn, t.destination, t.image,
        t.started_at, t.packed_at, t.shipped_at, t.shipped_by, t.ended_at, t.ended_by,
        t.cycle_time, t.page_key
    from tracking.stack s
    cross join lateral (
        select * from tracking._trips x
        where (x.tenant_id, x.oblpn) = (id, s.oblpn) and x.load_id = list_load_trips.load_id
            and x.packed_at
            between load.ship_at - rules.pack_before and load.ship_at + rules.pack_after
        offset 0
    ) t
    where (s.tenant_id, s.load_id) = (id, list_load_trips.load_id)
        and (after is null or (t.started_at, t.epc) > (key.moment, key.rest))
    order by t.started_at, t.epc
    limit core._page_size(page_size);
end
$$;
comment on function tracking.list_load_trips(text, bigint, text, integer) is
'A page of the trips of one load''s baskets, in the order of packing, after a row''s page_key.';

grant execute on function
tracking.list_outstanding_baskets, tracking.list_trips, tracking.list_load_trips
to waypost_analyst;
