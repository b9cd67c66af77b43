-- The journal that lets an import be taken back. For the times that imports touch, it holds all
-- rows as they came and in their order, from imports and from elsewhere. The readings of those
-- times can so be made again without one import, or with one in place of all before it.

create or replace function metering._add_delivery(
    tenant_id integer, s metering.series, import_id bigint, has_turn boolean default true
) returns void language plpgsql as $$
declare
    fresh record;
begin
    select coalesce(max(d.delivery_id), 0) + 1 as id, coalesce(max(d.turn), 0) + 1 as turn
    into fresh
    from metering.delivery d
    where d.tenant_id = _add_delivery.tenant_id and d.meter_id = s.meter_id;
    insert into metering.delivery (
        tenant_id, meter_id, delivery_id, turn, import_id, row_count, since, last_at, until, series
    )
    select
        tenant_id, s.meter_id, fresh.id, case when has_turn then fresh.turn end, import_id,
        count(*), min(u.t), max(u.t), max(u.t + coalesce(u.seconds, 1e-6) * interval '1 second'), s
    from unnest(s.times, s.interval_seconds) u (t, seconds)
    having count(*) > 0;
end
$$;

create or replace function metering._within(s metering.series, spans tstzmultirange)
returns metering.series language sql immutable as $$
    select metering._series(array(
        select r::metering.reading from metering._rows(null, array[s]) r where r.time <@ spans
    ))
$$;

-- Starts the journal for a span of a locked meter, with the readings and conflicts that it holds.
create or replace function metering._start_journal(
    tenant_id integer, meter_id integer, span tstzrange
) returns void language plpgsql as $$
declare
    st metering.meter_state := metering._locked_state(tenant_id, meter_id);
    added tstzmultirange := multirange(span) - coalesce(st.journalled, '{}');
begin
    perform metering._add_delivery(tenant_id, metering._read_series(
        tenant_id, meter_id, since, least(since + interval '720 hours', upper(part))
    ), null)
    from unnest(added) part
    cross join generate_series(lower(part), upper(part), interval '720 hours') since
    where since <= st.last_at and upper(part) > st.first_at;
    perform metering._add_delivery(tenant_id, metering._series(array(
        select jsonb_populate_record(null::metering.reading, jsonb_build_object(
            'meter_id', _start_journal.meter_id, 'time', c.time, 'source', c.source, c.field,
            c.other_value
        ))
        from metering.conflict c
        where c.tenant_id = _start_journal.tenant_id and c.meter_id = _start_journal.meter_id
            and c.time between lower(span) and upper(span) and c.time <@ added
        order by c.received_at
    )), null);
    update metering.meter_state m set journalled = coalesce(m.journalled + added, added)
    where m.tenant_id = _start_journal.tenant_id and m.meter_id = _start_journal.meter_id;
end
$$;

-- Journals series that are about to be stored. Returns true if they belong to a replacing import
-- that is not finished, and so must not be stored yet.
create or replace function metering._journal(
    tenant_id integer, batch metering.series[], import_id bigint
) returns boolean language plpgsql as $$
declare
    import metering.import;
    waits boolean;
    s metering.series;
begin
    if import_id is null then
        perform metering._add_delivery(_journal.tenant_id, metering._within(b, st.journalled), null)
        from unnest(batch) b
        cross join metering._state(tenant_id, b.meter_id) st;
        return false;
    end if;
    select i.* into import
    from metering.import i
    where i.tenant_id = _journal.tenant_id and i.import_id = _journal.import_id;
    waits := import.replaces and import.finished_at is null;
    foreach s in array batch loop
        perform metering._start_journal(tenant_id, s.meter_id, tstzrange(
            min(t), max(t) + interval '1 microsecond'
        ))
        from unnest(s.times) t
        having not waits;
        perform metering._add_delivery(tenant_id, s, import_id, not waits);
    end loop;
    return waits;
end
$$;

-- For each meter of an import, the times that it speaks for. One that replaces speaks for all from
-- its first row to its last.
create or replace function metering._import_spans(tenant_id integer, import_id bigint)
returns table (meter_id integer, spans tstzmultirange) language sql stable as $$
    select d.meter_id, case
        when i.replaces then multirange(tstzrange(min(d.since), max(d.until)))
        else range_agg(tstzrange(d.since, d.until))
    end
    from metering.delivery d
    join metering.import i using (tenant_id, import_id)
    where d.tenant_id = _import_spans.tenant_id and d.import_id = _import_spans.import_id
    group by d.meter_id, i.replaces
    order by d.meter_id
$$;

-- Makes a locked meter's readings in journalled spans afresh, and returns how many they held.
create or replace function metering._rebuild_meter(
    tenant_id integer, meter_id integer, spans tstzmultirange
) returns bigint language plpgsql as $$
declare
    held bigint;
    delivery record;
    s metering.series;
begin
    select coalesce(sum(
        metering._delete_readings(tenant_id, meter_id, lower(span), upper(span))
    ), 0) into held
    from unnest(spans) span;
    for delivery in
        with standing as materialized (
            select d.delivery_id, d.turn, d.since, d.until, i.replaces
            from metering.delivery d
            left join metering.import i
                on i.tenant_id = _rebuild_meter.tenant_id and i.import_id = d.import_id
            where d.tenant_id = _rebuild_meter.tenant_id and d.meter_id = _rebuild_meter.meter_id
                and d.turn is not null and i.undone_at is null
        ), replaced as materialized (
            select k.turn, tstzrange(min(k.since), max(k.until)) as span
            from standing k
            where k.replaces
            group by k.turn
        )
        select k.delivery_id, spans - coalesce(
            (select range_agg(r.span) from replaced r where r.turn > k.turn), '{}'
        ) as left_over
        from standing k
        where tstzrange(k.since, k.until) && spans
        order by k.turn, k.delivery_id
    loop
        s := metering._within((
            select d.series from metering.delivery d
            where d.tenant_id = _rebuild_meter.tenant_id and d.meter_id = _rebuild_meter.meter_id
                and d.delivery_id = delivery.delivery_id
        ), delivery.left_over);
        continue when s.times is null;
        perform metering._insert(tenant_id, (metering._merge(tenant_id, array[s])).fresh);
    end loop;

    update metering.meter_state st set
        first_at = least(st.first_at, lower(spans)), last_at = greatest(st.last_at, upper(spans))
    where st.tenant_id = _rebuild_meter.tenant_id and st.meter_id = _rebuild_meter.meter_id;
    perform metering._replay(tenant_id, array[meter_id]);
    insert into metering.rewrite (tenant_id, meter_id, since, until)
    select tenant_id, meter_id, lower(span), upper(span) from unnest(spans) span;
    return held;
end
$$;

-- After spans have been made afresh, a value that was taken from a conflict goes with that
-- conflict. Other corrections hold for the new readings as for the old, which is worth a warning.
create or replace function metering._review_corrections(
    tenant_id integer, meter_id integer, spans tstzmultirange, import_id bigint
) returns void language plpgsql as $$
declare
    c metering.correction;
begin
    for c in
        select k.* from metering.correction k
        where k.tenant_id = _review_corrections.tenant_id
            and k.meter_id = _review_corrections.meter_id and k.undone_at is null
            and k.action in ('take_other', 'scale', 'exclude')
            and tstzrange(k.since, k.until) && spans
            and not exists (
                select from metering.conflict x
                where x.tenant_id = _review_corrections.tenant_id
                    and x.meter_id = _review_corrections.meter_id
                    and (x.time, x.field, x.other_value) = (k.since, k.field, k.value)
            )
    loop
        if c.action = 'take_other' then
            c.undone_at := clock_timestamp();
            c.undo_reason := format('Its conflict went with import %s.', import_id);
            select coalesce(i.undone_by, i.author) into c.undone_by
            from metering.import i
            where i.tenant_id = _review_corrections.tenant_id
                and i.import_id = _review_corrections.import_id;
            perform metering._save_correction(c);
        else
            raise warning 'correction % (%) still applies to these times', c.correction_id, c.action
            using hint = 'If it was meant for the readings that have gone, undo it.';
        end if;
    end loop;
end
$$;

-- Gives effect to an import that has replaced what came before it, or has been undone. Returns how
-- many readings its spans held.
create or replace function metering._rebuild(tenant_id integer, import_id bigint)
returns bigint language plpgsql set plan_cache_mode = force_generic_plan as $$
declare
    touched record;
    held bigint := 0;
begin
    perform core._lock('metering.catalog', tenant_id);
    for touched in select * from metering._import_spans(tenant_id, import_id) loop
        perform metering._start_journal(tenant_id, touched.meter_id, span)
        from unnest(touched.spans) span;
        update metering.delivery d set turn = n.turn
        from (
            select coalesce(max(k.turn), 0) + 1 as turn from metering.delivery k
            where k.tenant_id = _rebuild.tenant_id and k.meter_id = touched.meter_id
        ) n
        where d.tenant_id = _rebuild.tenant_id and d.meter_id = touched.meter_id
            and d.import_id = _rebuild.import_id and d.turn is null;
        held := held + metering._rebuild_meter(tenant_id, touched.meter_id, touched.spans);
        perform metering._review_corrections(tenant_id, touched.meter_id, touched.spans, import_id);
    end loop;
    return held;
end
$$;
