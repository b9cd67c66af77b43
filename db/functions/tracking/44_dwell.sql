-- Where assets were, and for how long. These go by the movements, and by each asset's first place,
-- which is no movement.

-- Each asset that had been seen by a time, where it then was, and since when.
create or replace function tracking._stays_at(tenant_id integer, moment timestamptz)
returns table (epc text, location_id integer, arrived_at timestamptz) language sql stable as $$
    select
        a.epc, coalesce(m.to_location_id, a.first_location_id),
        coalesce(m.moved_at, a.first_seen_at)
    from tracking.asset a
    left join lateral (
        select x.to_location_id, x.moved_at from tracking.movement x
        where (x.tenant_id, x.epc) = (a.tenant_id, a.epc) and x.moved_at <= moment
            and x.withdrawn_at is null
        order by x.moved_at desc
        limit 1
    ) m on true
    where a.tenant_id = _stays_at.tenant_id and a.first_seen_at <= moment
$$;

create or replace function tracking.stock_at(tenant text, at timestamptz)
returns table (location text, assets bigint) language plpgsql stable security definer
set search_path = pg_catalog, pg_temp set plan_cache_mode = force_custom_plan as $$
declare
    id integer := core._tenant_id(tenant);
begin
    return query
    select l.name, coalesce(s.count, 0)
    from tracking.location l
    left join (
        select x.location_id, count(*) from tracking._stays_at(id, at) x group by 1
    ) s using (location_id)
    where l.tenant_id = id
    order by l.name;
end
$$;
comment on function tracking.stock_at(text, timestamptz) is
'Every location, and how many assets were at it at a time, those that never moved too.';

create or replace function tracking.dwell_times(
    tenant text, since timestamptz default null, until timestamptz default null
) returns table (
    location text, assets bigint, stays bigint, open_stays bigint, mean_dwell interval,
    median_dwell interval, longest_dwell interval
) language plpgsql stable security definer
set search_path = pg_catalog, pg_temp set plan_cache_mode = force_custom_plan as $$
declare
    id integer := core._tenant_id(tenant);
begin
    until := least(until, now());
    since := coalesce(since, until - interval '720 hours');
    perform core._check_range(since, until);
    return query
    with arrivals as (
        select * from tracking._stays_at(id, since)
        union all
        select a.epc, a.first_location_id, a.first_seen_at from tracking.asset a
        where a.tenant_id = id and a.first_seen_at > since and a.first_seen_at < until
        union all
        select m.epc, m.to_location_id, m.moved_at from tracking.movement m
        where m.tenant_id = id and m.moved_at > since and m.moved_at < until
            and m.withdrawn_at is null
    ), stays as (
        select a.*, lead(a.arrived_at) over (
            partition by a.epc collate "C" order by a.arrived_at
        ) as left_at
        from arrivals a
    )
    select
        l.name, count(distinct s.epc collate "C"), count(*), count(*) - count(s.left_at),
        avg(d.dwell), percentile_cont(0.5) within group (order by d.dwell), max(d.dwell)
    from stays s
    cross join lateral (select coalesce(s.left_at, until) - s.arrived_at as dwell) d
    join tracking.location l on (l.tenant_id, l.location_id) = (id, s.location_id)
    group by l.name
    order by l.name;
end
$$;
comment on function tracking.dwell_times(text, timestamptz, timestamptz) is
'How long assets stay at each location, over the stays that reach into the time from "since" '
'(default: 30 days back) to "until" (default: now). A stay counts from its arrival, and one that '
'is still open, up to "until".';

grant execute on function tracking.stock_at, tracking.dwell_times to waypost_analyst;
