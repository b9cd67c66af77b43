-- The values that count: a field as it was sent, after the meter's corrections and multiplier.

-- Keeps a value within what sums can hold. Judging finds anything that large impossible.
create or replace function metering._bounded(value double precision)
returns double precision language sql immutable as $$
    select case when value > 1e15 then 1e15 when value < -1e15 then -1e15 else value end
$$;

-- Energy and power are added up as whole billionths, which gives the same sum in any order.
create or replace function metering._billionths(value double precision)
returns double precision language sql immutable as $$
    select round(metering._bounded(value) * 1e9)
$$;

create or replace function metering._scaled(value double precision, factor double precision)
returns double precision language sql immutable as $$
    select metering._billionths(value) * factor / 1e9
$$;

create or replace function metering._all_scaled(vals double precision[], factor double precision)
returns double precision[] language plpgsql immutable as $$
begin
    for i in 1..coalesce(cardinality(vals), 0) loop
        vals[i] := metering._scaled(vals[i], factor);
    end loop;
    return vals;
end
$$;

create or replace function metering._multiplied(vals double precision[], factor double precision)
returns double precision[] language sql immutable as $$
    select case when factor = 1 then vals else metering._all_scaled(vals, factor) end
$$;

-- The standing corrections of a meter that bear on the readings between two times. Values are
-- taken first, so that a span which is scaled or excluded covers them too.
create or replace function metering._corrections(
    st metering.meter_state, since timestamptz, until timestamptz
) returns metering.correction[] language plpgsql stable as $$
begin
    return (
        select array_agg(
            row(c.*)::metering.correction order by c.action <> 'take_other', c.made_at, c.uuid
        )
        from metering.correction c
        where c.tenant_id = st.tenant_id and c.meter_id = st.meter_id and c.undone_at is null
            and c.action in ('take_other', 'scale', 'exclude')
            and tstzrange(c.since, c.until)
                && tstzrange(_corrections.since, _corrections.until, '[]')
    );
end
$$;

-- The times at which corrections break a register, or with a null field either of them, each with
-- the ratio of its scale after to that before. It is 0 where the meter was replaced.
create or replace function metering._seams(st metering.meter_state, field text)
returns metering.curve language plpgsql stable as $$
begin
    return (
        select (
            array_agg(e.time order by e.time), array_agg(e.ratio order by e.time)
        )::metering.curve
        from metering.correction c
        cross join lateral (
            values (c.since, coalesce(c.factor, 0)), (c.until, 1 / c.factor)
        ) e (time, ratio)
        where c.tenant_id = st.tenant_id and c.meter_id = st.meter_id and c.undone_at is null
            and c.action in ('replace_meter', 'scale') and (c.field = _seams.field) is not false
            and e.time is not null
    );
end
$$;

create or replace function metering._corrected(
    field text, times timestamptz[], vals double precision[], multiplier double precision,
    corrections metering.correction[]
) returns double precision[] language plpgsql immutable as $$
declare
    c metering.correction;
begin
    foreach c in array coalesce(corrections, '{}') loop
        continue when c.field <> field;
        vals := array(
            select case
                when not u.t <@ tstzrange(c.since, c.until) then u.v
                when c.action = 'take_other' then c.value
                when c.action = 'scale' then metering._scaled(u.v, c.factor)
            end
            from unnest(times, vals) u (t, v)
        );
    end loop;
    return metering._multiplied(vals, multiplier);
end
$$;

-- The field without its NULLs, or null if nothing is left.
create or replace function metering._curve(times timestamptz[], vals double precision[])
returns metering.curve language plpgsql immutable as $$
begin
    if 1e15 >= all(vals) and -1e15 <= all(vals) then
        return (times, vals);
    elsif cardinality(array_remove(vals, null)) = 0 then
        return null;
    end if;
    return (
        select (array_agg(u.t), array_agg(metering._bounded(u.v)))::metering.curve
        from unnest(times, vals) u (t, v)
        where u.v is not null
    );
end
$$;

-- Only the counted fields of the result mean anything.
call metering._define($define$
create or replace function metering._corrected_series(
    r metering.series, multiplier double precision, corrections metering.correction[]
) returns metering.series language plpgsql immutable as $$
begin
    return (
        r.meter_id, r.times, <<metering._corrected('@', r.times, r.@, multiplier, corrections)>>,
        r.interval_seconds, r.sources
    )::metering.series;
end
$$;
$define$);
