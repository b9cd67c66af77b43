-- How far a meter's readings reach: an interval's row covers the time until its end.
create or replace function metering._known_until(
    last_at timestamptz, last_values double precision[]
) returns timestamptz language sql stable as $$
    select last_at + coalesce(last_values[11], 0) * interval '1 second'
$$;
grant execute on function metering._known_until to waypost_app, waypost_analyst;

-- False for the usual batch, which follows on from the last reading without a pause.
create or replace function metering._may_change_gaps(
    last_at timestamptz, times timestamptz[], max_gap interval
) returns boolean language plpgsql immutable as $$
begin
    if times[1] <= last_at or times[1] - last_at > max_gap then
        return true;
    elsif metering._last(times) - times[1] <= max_gap then
        return false;
    end if;
    return exists (select from metering._steps(times) s where s.item - s.previous > max_gap);
end
$$;

-- A gap is time that no reading covers, for longer than the meter's max_gap. New readings can
-- only shorten and split gaps, if the time before the first and after the last counts as two.
-- `st` is the meter's state before the series.
create or replace function metering._note_gaps(
    st metering.meter_state, s metering.series, max_gap interval
) returns void language plpgsql as $$
declare
    ends timestamptz[] := s.times;
    known_until timestamptz := metering._known_until(st.last_at, st.last_values);
    remaining tstzmultirange;
begin
    if cardinality(array_remove(s.interval_seconds, null)) > 0 then
        ends := array(
            select u.t + coalesce(u.seconds, 0) * interval '1 second'
            from unnest(s.times, s.interval_seconds) u (t, seconds)
        );
    end if;
    with touched as (
        delete from metering.gap g
        where g.tenant_id = st.tenant_id and g.meter_id = st.meter_id
            and g.ended_at > s.times[1] and g.started_at <= metering._last(ends)
        returning tstzrange(g.started_at, g.ended_at, '()') as span
    ), open_before as (
        select t.span from touched t
        union all
        values (tstzrange(null, st.first_at, '()')), (tstzrange(known_until, null, '()'))
    ), left_open as (
        select tstzrange(u.since, u.until, '()') as span
        from (select unnest(array_prepend(null, ends)), unnest(s.times)) u (since, until)
        where (u.until - u.since <= max_gap) is not true
    )
    select (select range_agg(o.span) from open_before o)
        * (select range_agg(o.span) from left_open o)
    into remaining;

    insert into metering.gap (tenant_id, meter_id, started_at, ended_at)
    select st.tenant_id, st.meter_id, lower(span), upper(span)
    from unnest(remaining) span
    where upper(span) - lower(span) > max_gap;
end
$$;
