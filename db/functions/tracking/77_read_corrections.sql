-- Corrections of what devices said, and of the devices and locations themselves.

create or replace function tracking._check_of_reads(c tracking.correction)
returns void language plpgsql stable as $$
begin
    if c.since >= c.until then
        raise exception 'the span is empty, or ends before it starts'
        using errcode = 'WP400', hint = 'Give "since" before "until", which is not in the span.';
    elsif c.device is not null and not exists (
        select from iot.device d where (d.tenant_id, d.name) = (c.tenant_id, c.device)
        union all
        select from tracking.device_map m where (m.tenant_id, m.device) = (c.tenant_id, c.device)
    ) then
        raise exception 'there is no device "%"', left(c.device, 200)
        using errcode = 'WP404', hint = 'Give a device that has sent something or has a location.';
    elsif c.action = 'ignore_reads' and c.epc is null and c.device is null then
        raise exception 'ignore_reads needs an epc or a device'
        using errcode = 'WP400', hint = 'Give either or both, and optionally since and until.';
    elsif c.action in ('ignore_reads', 'retag') and c.epc is not null and not exists (
        select from iot.tag_read r where (r.tenant_id, r.epc) = (c.tenant_id, c.epc)
        union all
        select from tracking.asset a
        where (a.tenant_id, a.epc) = (c.tenant_id, tracking._asset_of(c.tenant_id, c.epc))
    ) then
        raise exception 'the tag "%" has never been read', left(c.epc, 128)
        using errcode = 'WP404', hint = 'Give its EPC in hex.';
    elsif c.action = 'retag' and (
        tracking._asset_of(c.tenant_id, tracking._checked_epc(c.new_epc)) <> c.new_epc
        or tracking._asset_of(c.tenant_id, c.epc) = c.new_epc
    ) then
        raise exception 'the tag % belongs to the asset % already',
            c.new_epc, tracking._asset_of(c.tenant_id, c.new_epc)
        using errcode = 'WP409', hint = 'Undo the earlier retag, which tracking.corrections lists.';
    elsif greatest(c.clock_offset, -c.clock_offset) > '200 years' then
        raise exception 'a clock cannot be off by more than 200 years'
        using errcode = 'WP400', hint = 'Give what to add to its times, such as -2 hours.';
    end if;
end
$$;

-- A device's offsets as spans that do not overlap. The later word holds. An offset that was undone
-- stays as one of zero, below the others, which keeps the reads that it revived from counting.
create or replace function tracking._plan_clock(tenant_id integer, device text)
returns setof iot.clock language sql stable as $$
    select tenant_id, device, lower(span), upper(span), w.shift
    from (
        select
            case when c.undone_at is null then c.clock_offset else '0' end as shift,
            tstzmultirange(c.during) - coalesce(range_agg(c.during) over (
                order by c.undone_at is null desc, c.correction_id desc
                rows between unbounded preceding and 1 preceding
            ), '{}') as spans
        from (
            select x.*, tstzrange(coalesce(x.since, '-infinity'), coalesce(x.until, 'infinity'))
                as during
            from tracking.correction x
            where (x.tenant_id, x.action, x.device)
                = (_plan_clock.tenant_id, 'clock_offset', _plan_clock.device collate "C")
        ) c
    ) w
    cross join unnest(w.spans) span
$$;

-- Leads each new tag, through any retags before it, to its asset's first. Returns the EPCs of the
-- assets that won or lost a tag.
create or replace function tracking._settle_tags(tenant_id integer)
returns text[] language plpgsql as $$
declare
    stale tracking.tag[];
    fresh tracking.tag[];
begin
    with recursive retags as materialized (
        select c.new_epc, c.epc from tracking.correction c
        where (c.tenant_id, c.action) = (_settle_tags.tenant_id, 'retag') and c.undone_at is null
    ), planned as (
        select tenant_id, r.new_epc as tag, r.epc from retags r
        where r.epc not in (select x.new_epc from retags x)
        union all
        select _settle_tags.tenant_id, r.new_epc, p.epc
        from planned p join retags r on r.epc = p.tag
    ), stored as (
        select * from tracking.tag t where t.tenant_id = _settle_tags.tenant_id
    )
    select
        array(select s::tracking.tag from (table stored except table planned) s),
        array(select p::tracking.tag from (table planned except table stored) p)
    into stale, fresh;
    delete from tracking.tag t
    where t.tenant_id = _settle_tags.tenant_id and t.tag in (select s.tag from unnest(stale) s);
    insert into tracking.tag (tenant_id, tag, epc) select * from unnest(fresh);
    return array(select distinct unnest(array[t.tag, t.epc]) from unnest(stale || fresh) t);
end
$$;

create or replace function tracking._remove_location(tenant_id integer, name text)
returns void language plpgsql as $$
declare
    place integer := tracking._find_location(tenant_id, name);
begin
    if exists (
        select from tracking.device_map m
        where (m.tenant_id, m.location_id) = (_remove_location.tenant_id, place)
    ) then
        raise exception 'a device is, or was, mapped to the location "%"', name
        using errcode = 'WP409', hint = 'Map it elsewhere or unmap it, or rename the location.';
    end if;
    -- The device may have been mapped elsewhere only a moment ago.
    if tracking._is_in_history(tenant_id, place) then
        perform tracking._rebuild_now(tenant_id, tracking._searches(tenant_id, null, null));
    end if;
    if tracking._is_in_history(tenant_id, place) then
        raise exception 'the location "%" is still part of the history', name
        using errcode = 'WP409',
            hint = 'Let the worker finish its rebuild (see tracking.rebuilds), or rename it.';
    end if;
    delete from tracking.location l
    where (l.tenant_id, l.location_id) = (_remove_location.tenant_id, place);
end
$$;

create or replace function tracking._is_in_history(tenant_id integer, location_id integer)
returns boolean language sql stable as $$
    select exists (
        select from tracking.asset a
        where a.tenant_id = _is_in_history.tenant_id
            and _is_in_history.location_id in (a.location_id, a.first_location_id)
        union all
        select from tracking.movement m
        where m.tenant_id = _is_in_history.tenant_id
            and location_id in (m.from_location_id, m.to_location_id)
    )
$$;

-- Does the first round of a rebuild in the caller's transaction, and leaves the rest to the worker.
create or replace function tracking._rebuild_now(
    tenant_id integer, items jsonb default '[]', shipment_items jsonb default '[]'
) returns void language plpgsql as $$
begin
    perform tracking._reconcile(
        tenant_id, shipment_items || tracking._track_round(tenant_id, items || '{"resume": true}')
    );
end
$$;

-- Makes one of these corrections, or its undoing, take effect.
create or replace function tracking._apply_to_reads(c tracking.correction)
returns void language plpgsql as $$
declare
    epcs text[] := case
        when c.action = 'retag' then tracking._settle_tags(c.tenant_id)
        when c.epc is not null then array[tracking._asset_of(c.tenant_id, c.epc)]
    end;
    since timestamptz := coalesce(c.since, '-infinity') - iot._direction_reach()
        - core._span_setting(c.tenant_id, 'tracking.evidence_window');
begin
    if c.action = 'remove_device' then
        perform iot._set_retired(c.tenant_id, c.device, c.undone_at is null);
    elsif c.action = 'remove_location' and c.undone_at is null then
        perform tracking._remove_location(c.tenant_id, c.location);
    elsif c.action = 'remove_location' then
        perform tracking._location_id(c.tenant_id, c.location);
    elsif epcs is not null then
        perform tracking._defer(
            c.tenant_id, 'tracking.reads', epcs, array(select since from unnest(epcs))
        );
        perform tracking._rebuild_now(c.tenant_id);
    else
        if c.action = 'clock_offset' then
            perform iot._set_clock(
                c.tenant_id, c.device, array(select tracking._plan_clock(c.tenant_id, c.device))
            );
        end if;
        perform tracking._rebuild_now(
            c.tenant_id, tracking._searches(c.tenant_id, c.device, since),
            jsonb_build_array(jsonb_build_object('rebuild', c.device))
        );
    end if;
end
$$;

create or replace function tracking.set_clock_offset(
    tenant text, device text, add interval, since timestamptz default null,
    until timestamptz default null, reason text default 'The clock was off.',
    author text default null
) returns bigint language sql security definer set search_path = pg_catalog, pg_temp as $$
    select tracking.correct(
        tenant, 'clock_offset', reason, author,
        device => device, clock_offset => add, since => since, until => until
    )
$$;
comment on function tracking.set_clock_offset(
    text, text, interval, timestamptz, timestamptz, text, text
) is 'Adds an interval to a device''s times, past ones too, from "since" to just before "until" by '
'its own clock, and revives reads that were rejected for their time. It replaces earlier offsets '
'in that span. Returns the id of the correction.';

create or replace function tracking.remove_device(
    tenant text, device text, reason text default 'It was retired.', author text default null
) returns bigint language sql security definer set search_path = pg_catalog, pg_temp as $$
    select tracking.correct(tenant, 'remove_device', reason, author, device => device)
$$;
comment on function tracking.remove_device(text, text, text, text) is
'Takes a retired reader or camera out of the lists and the health checks, until it is heard again. '
'Its past reads still count. Returns the id of the correction.';

create or replace function tracking.remove_location(
    tenant text, location text, reason text default 'It was not in use.', author text default null
) returns bigint language sql security definer set search_path = pg_catalog, pg_temp as $$
    select tracking.correct(tenant, 'remove_location', reason, author, location => location)
$$;
comment on function tracking.remove_location(text, text, text, text) is
'Removes a location that has no device and no history, with its role. Returns the id of the '
'correction.';

create or replace function tracking.rename_location(tenant text, location text, name text)
returns void language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
    id integer := core._tenant_id(tenant);
    place integer;
begin
    perform core._checked_name('location', location), core._lock('tracking.reads', id);
    place := tracking._find_location(id, location);
    update tracking.location l set name = core._checked_name('location', rename_location.name)
    where (l.tenant_id, l.location_id) = (id, place);
exception when unique_violation then
    raise exception 'there is a location "%" already', name
    using errcode = 'WP409', hint = 'Map the devices to that one, then remove this one.';
end
$$;
comment on function tracking.rename_location(text, text, text) is
'Gives a location another name, in its history too.';
