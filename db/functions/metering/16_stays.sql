-- A meter that has moved from a date keeps its earlier buckets at the site that it left.

create or replace function metering._note_stays(tenant_id integer, meter_id integer)
returns void language plpgsql as $$
declare
    time_zone text := (metering._rules(tenant_id, meter_id)).time_zone;
begin
    delete from metering.stay t
    where t.tenant_id = _note_stays.tenant_id and t.meter_id = _note_stays.meter_id;
    insert into metering.stay (tenant_id, meter_id, site_id, first_day, end_day, since, until)
    select
        tenant_id, meter_id, s.site_id, s.first_day, s.end_day,
        metering._day_start(s.first_day, time_zone), metering._day_start(s.end_day, time_zone)
    from (
        select e.*, lag(e.end_day, 1, '-infinity') over (order by e.end_day, e.made_at) as first_day
        from (
            -- The nearest midnight, should the site's time zone have changed since.
            select c.site_id, ((c.since + '12 hours') at time zone time_zone)::date, c.made_at
            from metering.correction c
            where c.tenant_id = _note_stays.tenant_id and c.meter_id = _note_stays.meter_id
                and c.action = 'move' and c.undone_at is null
            union all
            select m.site_id, 'infinity', null
            from metering.meter m
            where m.tenant_id = _note_stays.tenant_id and m.meter_id = _note_stays.meter_id
        ) e (site_id, end_day, made_at)
    ) s
    where s.first_day < s.end_day;
end
$$;

create or replace view metering._stays as
select
    m.tenant_id, m.meter_id, v.tenant, s.name as site, m.device, m.uuid, t.first_day, t.end_day,
    t.since, t.until, t.site_id, m.parent_uuid
from metering.stay t
join metering.meter m using (tenant_id, meter_id)
join metering.site s on t.tenant_id = s.tenant_id and t.site_id = s.site_id
join core._visible_on_nodes v on t.tenant_id = v.tenant_id;

create or replace function metering._last_move(meter metering.meter)
returns metering.correction language plpgsql stable as $$
begin
    return (
        select row(c.*)::metering.correction
        from metering.correction c
        where c.tenant_id = meter.tenant_id and c.meter_id = meter.meter_id and c.action = 'move'
            and c.undone_at is null
        order by c.since desc
        limit 1
    );
end
$$;

-- Puts a meter at another site, after checking that it can move there at that time.
create or replace function metering._move(meter metering.meter, site text, since timestamptz)
returns void language plpgsql as $$
declare
    place metering.site;
    time_zone text := (metering._rules(meter.tenant_id, meter.meter_id)).time_zone;
begin
    place := metering._find_site(meter.tenant_id, core._checked_name('site', site));
    if place.site_id = meter.site_id then
        raise exception 'the meter "%" is at the site "%" already', meter.device, site
        using errcode = 'WP409', hint = 'To change the date of its move, undo that first.';
    elsif place.time_zone <> time_zone then
        raise exception 'a meter cannot move to another time zone from a date'
        using errcode = 'WP409',
            hint = 'Give it another id with new_device, and add a new meter at the new site.';
    elsif (since = metering._day_start((since at time zone time_zone)::date, time_zone)) is not true
    then
        raise exception 'a move must take effect at midnight in %', time_zone
        using errcode = 'WP400',
            hint = 'Give such a midnight as `since`, or pass a date to metering.update_device.';
    elsif since <= (metering._last_move(meter)).since then
        raise exception 'the meter "%" has a move on that day or later', meter.device
        using errcode = 'WP409', hint = 'Undo that one first; see metering.corrections.';
    end if;
    meter.site_id := place.site_id;
    perform metering._check_family(metering._save_meter(meter));
end
$$;
