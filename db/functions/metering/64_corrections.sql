-- A correction is a fact beside the readings. It holds all that it needs, so it means the same
-- whether it comes before them or after, here or on a hub.

create or replace function metering._checked_reason(reason text)
returns text language plpgsql immutable as $$
begin
    if coalesce(btrim(reason), '') = '' then
        raise exception 'the reason is missing'
        using errcode = 'WP400', hint = 'Say why, for whoever reads the record later.';
    end if;
    return metering._checked_note('reason', reason);
end
$$;

create or replace function metering._author(author text)
returns text language sql stable as $$
    select core._checked_name('author', coalesce(author, core._actor()))
$$;

-- What is wrong with a correction, and the remedy; null if nothing.
create or replace function metering._correction_fault(c metering.correction)
returns text[] language sql stable as $$
    select case
        when (c.action in ('exclude', 'scale', 'replace_meter', 'take_other', 'move')) is not true
            then array[
                format('there is no correction "%s"', left(c.action, 60)),
                'Give exclude, scale, replace_meter, take_other or move.'
            ]
        when c.since >= c.until or not tstzrange('1900-01-01Z', '3000-01-01Z')
            @> all(array_remove(array[c.since, c.until], null))
            then array['the span is empty or out of range', 'Give a `since` before `until`.']
        when c.action = 'exclude' and coalesce(c.since, c.until) is null
            then array['an exclusion needs a span', 'Give `since`, `until` or both.']
        when c.action in ('replace_meter', 'move') and (
            c.since is null or c.until is not null or c.field is not null
        ) then array[
            format('%s takes `since` alone', c.action), 'Give the time from which it holds.'
        ]
        when (c.action = 'scale') <> (c.factor is not null)
            or abs(c.factor) not between 1e-9 and 1e9
            or c.factor < 0 and c.field is distinct from 'active_power_kw'
            then array[
                'the factor is missing, out of range or out of place',
                'Only scale takes one, such as 0.001 for Wh. It is negative only for the field '
                'active_power_kw.'
            ]
        when c.field <> all(metering._counted_fields()) then array[
            format('the field "%s" counts in no total', left(c.field, 60)),
            format('Give one of %s.', array_to_string(metering._counted_fields(), ', '))
        ]
        when (c.action = 'take_other') <> (c.value is not null) or abs(c.value) >= 'infinity'
            or c.action = 'take_other' and (
                c.field is null or (c.until = c.since + interval '1 microsecond') is not true
            )
            then array['only take_other has a value, for one time and field', 'Leave it out.']
        when (c.action = 'move') <> (c.site_id is not null)
            then array['only a move has a site', 'Give it for a move, and for nothing else.']
    end
$$;

-- Brings what follows from a meter's readings in line with a correction that was made or undone.
create or replace function metering._apply_correction(c metering.correction)
returns void language plpgsql set plan_cache_mode = force_generic_plan as $$
declare
    st metering.meter_state;
    since timestamptz;
    until timestamptz;
begin
    if c.action = 'move' then
        perform metering._note_stays(c.tenant_id, c.meter_id);
        return;
    end if;
    update metering.meter_state m set is_corrected = true
    where m.tenant_id = c.tenant_id and m.meter_id = c.meter_id;
    st := metering._catch_up(c.tenant_id, c.meter_id);
    since := greatest(c.since, st.first_at);
    until := least(case when c.action = 'replace_meter' then c.since else c.until end, st.last_at);
    if st.first_at is null or since > until then
        return;
    elsif until - since > '31 days' then
        perform metering._replay(c.tenant_id, array[c.meter_id]);
    else
        perform metering._save_states(array[
            metering._retotal_span(metering._rules(c.tenant_id, c.meter_id), st, since, until)
        ]);
    end if;
end
$$;

-- Every change to a correction passes here. It is known by its UUID. Once it is stored, all that
-- can change is its meter, and that it is undone, which is final.
create or replace function metering._save_correction(c metering.correction)
returns metering.correction language plpgsql as $$
declare
    fault text[] := metering._correction_fault(c);
    previous metering.correction;
    saved metering.correction;
begin
    if fault is not null then
        raise exception '%', fault[1] using errcode = 'WP400', hint = fault[2];
    end if;
    perform core._lock('metering.catalog', c.tenant_id);
    select k.* into previous
    from metering.correction k where k.tenant_id = c.tenant_id and k.uuid = c.uuid;
    if not found then
        saved := c;
        saved.author := metering._author(c.author);
        saved.reason := metering._checked_reason(c.reason);
        saved.made_at := coalesce(c.made_at, clock_timestamp());
        select coalesce(max(k.correction_id), 0) + 1 into saved.correction_id
        from metering.correction k where k.tenant_id = c.tenant_id;
    else
        saved := previous;
        saved.meter_id := c.meter_id;
    end if;
    if previous.undone_at is null and c.undone_at is not null then
        saved.undone_at := c.undone_at;
        saved.undone_by := metering._author(c.undone_by);
        saved.undo_reason := metering._checked_reason(c.undo_reason);
    end if;
    if saved is not distinct from previous then
        return saved;
    end if;

    saved.updated_at := clock_timestamp();
    perform metering._lock_meters(c.tenant_id, array[c.meter_id, previous.meter_id]);
    insert into metering.correction (
        tenant_id, correction_id, uuid, meter_id, action, since, until, factor, field, value,
        site_id, author, reason, made_at, undone_at, undone_by, undo_reason, updated_at
    ) select saved.*
    on conflict on constraint correction_pkey do update set
        meter_id = excluded.meter_id, undone_at = excluded.undone_at,
        undone_by = excluded.undone_by, undo_reason = excluded.undo_reason,
        updated_at = excluded.updated_at;
    if previous.meter_id <> saved.meter_id then
        perform metering._apply_correction(previous);
    end if;
    perform metering._apply_correction(saved);
    return saved;
end
$$;

-- Completes a correction that takes a conflict's other value. There must be just one to take.
create or replace function metering._with_other_value(c metering.correction)
returns metering.correction language plpgsql stable as $$
declare
    choices bigint;
begin
    select count(*), min(k.field), min(k.other_value) into choices, c.field, c.value
    from metering.conflict k
    where k.tenant_id = c.tenant_id and k.meter_id = c.meter_id and k.time = c.since
        and k.field = coalesce(c.field, k.field)
        and k.other_value = coalesce(c.value, k.other_value)
        and k.field = any(metering._counted_fields());
    if choices = 0 then
        raise exception 'the meter has no such conflict of power or energy'
        using errcode = 'WP404', hint = 'Give its time in metering.conflicts as `since`.';
    elsif choices > 1 then
        raise exception 'the meter has % conflicts at that time', choices
        using errcode = 'WP409', hint = 'Say which to take, with `field` and `value`.';
    end if;
    c.until := coalesce(c.until, c.since + interval '1 microsecond');
    return c;
end
$$;

-- The id of the standing correction that this one repeats, as when a request is sent again.
create or replace function metering._repeated(c metering.correction)
returns bigint language plpgsql stable as $$
declare
    twin metering.correction;
begin
    select k.* into twin
    from metering.correction k
    where k.tenant_id = c.tenant_id and k.meter_id = c.meter_id and k.undone_at is null
        and (k.action, k.since, k.until, k.factor, k.field)
            is not distinct from (c.action, c.since, c.until, c.factor, c.field);
    if twin.value <> c.value then
        raise exception 'correction % has already chosen another value for that time',
            twin.correction_id
        using errcode = 'WP409', hint = 'Undo it first.';
    end if;
    return twin.correction_id;
end
$$;

create or replace function metering.correct(
    tenant text, action text, reason text, device text default null,
    since timestamptz default null, until timestamptz default null,
    factor double precision default null, field text default null,
    value double precision default null, site text default null, author text default null
) returns bigint language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
    id integer := core._tenant_id(tenant);
    meter metering.meter;
    c metering.correction;
begin
    perform core._checked_name('device', device), core._lock('metering.catalog', id);
    meter := metering._find_meter(id, device);
    c := (
        id, null, gen_random_uuid(), meter.meter_id, action, nullif(since, '-infinity'),
        nullif(until, 'infinity'), factor, field, value,
        case when action = 'move' or site is not null then meter.site_id end,
        metering._author(author), reason, null, null, null, null, null
    );
    if action = 'take_other' then
        c := metering._with_other_value(c);
    elsif action = 'move' then
        perform metering._move(meter, site, since);
    end if;
    return coalesce(metering._repeated(c), (metering._save_correction(c)).correction_id);
end
$$;
comment on function metering.correct(
    text, text, text, text, timestamptz, timestamptz, double precision, text, double precision,
    text, text
) is
'Records a correction of a meter, totals again what it changes, and returns its id. exclude and '
'scale (by a factor) apply to the readings from `since` up to and without `until`, in all fields '
'of power and energy or in one. replace_meter says that a new meter reads from `since` on. '
'take_other takes the other value of the conflict at `since`. move puts the meter at a site from '
'the midnight `since` on. One that repeats a standing correction returns the id of that.';

create or replace function metering.undo_correction(
    tenant text, correction_id bigint, reason text, author text default null
) returns void language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
    id integer := core._tenant_id(tenant);
    c metering.correction;
    meter metering.meter;
begin
    perform core._lock('metering.catalog', id);
    select k.* into c
    from metering.correction k
    where k.tenant_id = id and k.correction_id = undo_correction.correction_id;
    if not found then
        raise exception 'there is no correction %', correction_id
        using errcode = 'WP404', hint = 'See metering.corrections.';
    elsif c.undone_at is not null then
        raise exception 'correction % is undone already', correction_id
        using errcode = 'WP409', hint = 'To apply it again, make a new correction.';
    elsif c.action = 'move' then
        select m.* into meter
        from metering.meter m where m.tenant_id = id and m.meter_id = c.meter_id;
        if (metering._last_move(meter)).uuid <> c.uuid then
            raise exception 'the meter "%" has moved again since', meter.device
            using errcode = 'WP409', hint = 'Undo its latest move first.';
        end if;
        meter.site_id := c.site_id;
        perform metering._check_family(metering._save_meter(meter));
    end if;
    c.undone_at := clock_timestamp();
    c.undone_by := metering._author(author);
    c.undo_reason := reason;
    perform metering._save_correction(c);
end
$$;
comment on function metering.undo_correction(text, bigint, text, text) is
'Takes a correction back, and totals again what that changes. Its record stays.';

create or replace view metering.corrections with (security_barrier) as
select
    m.tenant,
    c.correction_id,
    m.device,
    c.action,
    c.since,
    c.until,
    c.factor,
    c.field,
    c.value,
    s.name as from_site,
    c.author,
    c.reason,
    c.made_at,
    c.undone_at,
    c.undone_by,
    c.undo_reason,
    c.uuid
from metering._visible_meters m
join metering.correction c using (tenant_id, meter_id)
left join metering.site s on c.tenant_id = s.tenant_id and c.site_id = s.site_id;
comment on view metering.corrections is
'Every correction of a meter, with who made it and why. Those with undone_at no longer apply.';
