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
    covered tstzmultirange := (
        select range_agg(tstzrange(u.t, u.t + coalesce(u.seconds, 0) * interval '1 second', '[]'))
        from unnest(s.times, s.interval_seconds) u (t, seconds)
    );
    remaining tstzmultirange;
begin
    with touched as (
        delete from metering.gap g
        where g.tenant_id = st.tenant_id and g.meter_id = st.meter_id
            and g.ended_at > lower(covered) and g.started_at < upper(covered)
        returning tstzrange(g.started_at, g.ended_at, '()') as span
    ), open_before as (
        select t.span from touched t
        union all
        values
            (tstzrange(null, st.first_at, '()')),
            (tstzrange(greatest(st.last_at, st.interval_until), null, '()'))
    )
    select range_agg(o.span) - covered into remaining from open_before o;

    insert into metering.gap (tenant_id, meter_id, started_at, ended_at)
    select st.tenant_id, st.meter_id, lower(span), upper(span)
    from unnest(remaining) span
    where upper(span) - lower(span) > max_gap;
end
$$;
