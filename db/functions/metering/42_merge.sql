-- The stored readings that have the same meter and time as a row of the batch.
create or replace function metering._stored_twins(tenant_id integer, batch metering.series[])
returns setof metering.reading language sql stable as $$
    select r.*
    from (
        select u.meter_id, array_agg(u.time order by u.time) as times
        from (select s.meter_id, unnest(s.times) as time from unnest(batch) s) u
        group by u.meter_id, metering._utc_day(u.time)
    ) d
    cross join lateral (select * from metering._read_at(tenant_id, d.meter_id, d.times) offset 0) r
$$;

-- Settles rows that may share a meter and time with each other or with stored readings. For each
-- field the first value stands, and a different one is kept as a conflict. Gives the readings to
-- store, in time order, how many rows brought a value that stands, and how many one that differs.
call metering._define($define$
create or replace function metering._merge(
    tenant_id integer, batch metering.series[], out fresh metering.series[], out accepted integer,
    out differing integer
) language plpgsql as $$
declare
    replaced metering.reading[];
    conflicts metering.conflict[];
begin
    with versions as (
        -- Place 0 is the stored one. Exact repeats end here.
        select distinct on (1, 2, 3)
            r.meter_id, r.time, array[<<r.@>>, r.interval_seconds] as vals, r.place, r.source
        from (
            select 0 as place, t.* from metering._stored_twins(tenant_id, batch) t
            union all
            select row_number() over (), t.* from metering._rows(tenant_id, batch) t
        ) r
        order by 1, 2, 3, r.place
    ), rivals as materialized (
        select v.*, count(*) over (partition by v.meter_id, v.time) > 1 as contested from versions v
    ), cells as materialized (
        select
            v.meter_id, v.time, v.place, v.source, c.field, c.value,
            first_value(c.value) over by_field as kept_value,
            row_number() over by_field = 1 as stands
        from rivals v
        cross join unnest(v.vals) with ordinality c (value, field)
        where v.contested and c.value is not null
        window by_field as (partition by v.meter_id, v.time, c.field order by v.place)
    ), settled as (
        select v.meter_id, v.time, v.vals, v.source, 1 as givers, false as was_stored
        from rivals v
        where not v.contested and v.place > 0
        union all
        select
            c.meter_id, c.time,
            metering._spread_fields(array_agg(c.field), array_agg(c.value)),
            (array_agg(c.source order by c.place) filter (where c.source is not null))[1],
            count(distinct c.place) filter (where c.place > 0), min(c.place) = 0
        from cells c
        where c.stands
        group by c.meter_id, c.time
        having max(c.place) > 0
    ), readings as (
        select s.meter_id, s.time, s.givers, s.was_stored, (
            tenant_id, s.meter_id, s.time, <<s.vals[#]>>, s.vals[cardinality(metering._fields())],
            s.source
        )::metering.reading as reading
        from settled s
    )
    select
        array(
            select metering._series(array_agg(r.reading order by r.time))
            from readings r group by r.meter_id
        ),
        (select coalesce(sum(r.givers), 0) from readings r),
        (select array_agg(r.reading) from readings r where r.was_stored),
        (
            select array_agg((
                tenant_id, c.meter_id, c.time, (metering._fields())[c.field], c.value, c.kept_value,
                c.source, now()
            )::metering.conflict)
            from cells c
            where c.value <> c.kept_value
        ),
        (select count(distinct c.place) from cells c where c.value <> c.kept_value)
    into fresh, accepted, replaced, conflicts, differing;
    if conflicts is not null then
        insert into metering.conflict (
            tenant_id, meter_id, time, field, other_value, kept_value, source, received_at
        ) select * from unnest(conflicts) on conflict do nothing;
    end if;
    if replaced is not null then
        perform metering._remove_readings(tenant_id, replaced);
    end if;
end
$$;
$define$);

-- An array that has each value at the index of its field.
create or replace function metering._spread_fields(fields bigint[], vals double precision[])
returns double precision[] language plpgsql immutable as $$
declare
    spread double precision[];
begin
    for i in 1..cardinality(fields) loop
        spread[fields[i]] := vals[i];
    end loop;
    return spread;
end
$$;
