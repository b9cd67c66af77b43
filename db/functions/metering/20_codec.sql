-- Meters round what they measure, so a value is nearly always a small whole number over a power
-- of ten (or of two, from a 32-bit float). Those numbers are kept as offsets from a line, in as
-- few bits as the column needs. Any one can be read without decoding the others.

-- The whole number that gives back exactly this value, or null. Minus zero has none.
create or replace function metering._whole(value double precision, divisor double precision)
returns bigint language sql immutable as $$
    select case
        when abs(value) >= 1e15 / divisor then null
        when value = 0 then case when atan2(value, -1) > 0 then 0 end
        when round(value * divisor) / divisor = value then round(value * divisor)::bigint
    end
$$;

-- The divisor that takes the fewest bits, judged on a sample. A value that it misses takes 64.
create or replace function metering._choose_divisor(vals double precision[])
returns double precision language plpgsql immutable as $$
begin
    return (
        select d.divisor
        from (select array_remove(vals, null) offset 0) known (vals)
        cross join generate_series(1, cardinality(known.vals), cardinality(known.vals) / 29 + 1) i
        cross join unnest(
            '{1,10,100,1e3,1e4,65536,1e5,1e6,1e7,16777216,1e9,4294967296}'::double precision[]
        ) d (divisor)
        group by d.divisor
        order by ln(d.divisor) / ln(2::double precision)
            + 64 * avg(
                (metering._whole(known.vals[i], d.divisor) is null)::integer
            )::double precision
        limit 1
    );
end
$$;

create or replace function metering._pack(vals double precision[])
returns metering.packed language plpgsql immutable as $$
declare
    p metering.packed;
    wholes bigint[];
    flat_range bigint;
    sloped_range bigint;
    lowest bigint;
    reserved integer;
begin
    if coalesce(cardinality(array_remove(vals, null)), 0) = 0 then
        return null;
    end if;
    p.divisor := metering._choose_divisor(vals);
    wholes := array(select metering._whole(v, p.divisor) from unnest(vals) v);
    if array_position(wholes, null) is not null then
        p.odd := array(
            select u.v from unnest(vals, wholes) u (v, w) where u.w is null and u.v is not null
        );
    end if;
    reserved := coalesce(cardinality(p.odd) + 1, 0);

    -- A register climbs, so the line from its first value to its last fits it better than a level.
    p.slope := coalesce(
        round((wholes[cardinality(wholes)] - wholes[1]) / cardinality(wholes)::numeric), 0
    );
    select min(u.w), max(u.w) - min(u.w), min(u.w - p.slope * (u.n - 1)),
        max(u.w - p.slope * (u.n - 1)) - min(u.w - p.slope * (u.n - 1))
    into lowest, flat_range, p.base, sloped_range
    from unnest(wholes) with ordinality u (w, n);
    if flat_range <= sloped_range then
        p.slope := 0;
        p.base := lowest;
    end if;
    p.base := coalesce(p.base, 0) - reserved;
    p.width := length(ltrim(
        (coalesce(least(flat_range, sloped_range), 0) + reserved)::bit(64)::text, '0'
    ));

    select string_agg(substring(c.code::bit(64) from 65 - p.width)::text, '')::bit varying
    into p.bits
    from (
        select case
            when u.v is null then 0
            else coalesce(
                u.w - p.slope * (u.n - 1) - p.base,
                count(*) filter (where u.w is null and u.v is not null)
                    over (rows unbounded preceding)
            )
        end as code
        from unnest(vals, wholes) with ordinality u (v, w, n)
    ) c;
    return p;
end
$$;

-- Value i of a column, counted from 0.
create or replace function metering._unpack(p metering.packed, i integer)
returns double precision language sql immutable parallel safe as $$
    select case
        when p.odd is not null
            and substring(p.bits, i * p.width + 1, p.width)::bigint <= cardinality(p.odd)
            then p.odd[substring(p.bits, i * p.width + 1, p.width)::bigint]
        else (p.base + p.slope * i + substring(p.bits, i * p.width + 1, p.width)::bigint)
            / p.divisor
    end
$$;

-- Returns its argument. Passing through PL/pgSQL fetches and decompresses a column once, where
-- _unpack would otherwise do so for each value.
create or replace function metering._loaded(p metering.packed)
returns metering.packed language plpgsql immutable strict parallel safe cost 1 as $$
begin
    return p;
end
$$;

-- A series of one UTC day, in time order, as a block.
call metering._define($define$
create or replace function metering._pack_block(tenant_id integer, s metering.series)
returns metering.block language plpgsql stable as $$
declare
    readings integer := cardinality(s.times);
    step interval := coalesce(s.times[2] - s.times[1], '1 second');
    names text[] := array(select distinct n from unnest(s.sources) n where n is not null);
    seconds metering.packed;
begin
    if exists (
        select from unnest(s.times) with ordinality u (t, n)
        where u.t - s.times[1] <> step * (u.n - 1)
    ) then
        step := null;
        seconds := metering._pack(array(
            select extract(epoch from t - s.times[1])::double precision from unnest(s.times) t
        ));
    end if;
    return (
        tenant_id, s.meter_id, metering._utc_day(s.times[1]), readings, s.times[1], step, seconds,
        <<metering._pack(s.@)>>, metering._pack(s.interval_seconds),
        metering._pack(array(select array_position(names, n) from unnest(s.sources) n)),
        nullif(names, '{}')
    )::metering.block;
end
$$;
$define$);

-- The planner inlines this, so only the columns and rows that a query keeps are decoded.
-- Takes a row of metering.block. Neither this nor _rows may name a table's row type: to Citus, a
-- table depends on the functions of each view that reads it, and that would close a circle.
call metering._define($define$
create or replace function metering._unpack_block(b anyelement)
returns table (
    tenant_id integer, meter_id integer, "time" timestamptz, <<@ double precision>>,
    interval_seconds double precision, source text
) language sql immutable parallel safe as $$
    select
        c.tenant_id, c.meter_id,
        coalesce(n.even, c.first_at + metering._unpack(c.seconds, i) * interval '1 second'),
        <<metering._unpack(c.@, i)>>, metering._unpack(c.interval_seconds, i),
        c.source_names[metering._unpack(c.source, i)::integer]
    from (
        select
            b.tenant_id, b.meter_id, b.readings, b.first_at, b.step,
            metering._loaded(b.seconds) as seconds,
            <<metering._loaded(b.@) as @>>,
            metering._loaded(b.interval_seconds) as interval_seconds,
            metering._loaded(b.source) as source,
            b.source_names[:] as source_names
        offset 0
    ) c
    cross join lateral (
        select
            generate_series(0, c.readings - 1),
            generate_series(c.first_at, c.first_at + c.step * (c.readings - 1), c.step)
    ) n (i, even)
$$;
$define$);

-- The view of measurements calls these with its reader's rights. They read no table.
grant execute on function
metering._utc_day, metering._unpack, metering._loaded, metering._unpack_block
to waypost_app, waypost_analyst;
