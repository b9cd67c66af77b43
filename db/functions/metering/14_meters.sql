create or replace function metering._find_meter(tenant_id integer, device text)
returns metering.meter language plpgsql stable as $$
declare
    meter metering.meter;
begin
    select m.* into meter from metering.meter m
    where m.tenant_id = _find_meter.tenant_id and m.device = _find_meter.device;
    if not found then
        raise exception 'there is no meter "%"', left(device, 200)
        using errcode = 'WP404', hint = 'Add it with "waypost meters add" or metering.add_device.';
    end if;
    return meter;
end
$$;

create or replace function metering._checked_meter(meter metering.meter)
returns metering.meter language plpgsql immutable as $$
begin
    meter.device := core._checked_name('device', meter.device);
    meter.name := core._checked_name('meter''s name', coalesce(meter.name, meter.device));
    meter.description := metering._checked_note('description', meter.description);
    meter.is_active := coalesce(meter.is_active, true);
    meter.wraps_at_kwh := nullif(meter.wraps_at_kwh, 0);
    meter.max_gap := coalesce(meter.max_gap, '65 minutes');
    meter.max_power_kw := nullif(meter.max_power_kw, 0);
    meter.multiplier := coalesce(meter.multiplier, 1);
    meter.register := coalesce(meter.register, 'cumulative');
    meter.role := nullif(meter.role, '');
    if meter.role not in ('grid', 'load', 'generation', 'storage') then
        raise exception 'there is no role "%"', left(meter.role, 60)
        using errcode = 'WP400', hint = 'Give grid, load, generation or storage.';
    elsif meter.max_power_kw not between 0.001 and 3e7 then
        raise exception 'max_power_kw cannot be %', meter.max_power_kw
        using errcode = 'WP400',
            hint = 'Give the highest power that the meter can measure, or 0 for no limit.';
    elsif meter.multiplier not between 1e-9 and 1e9 then
        raise exception 'the multiplier cannot be %', meter.multiplier
        using errcode = 'WP400', hint = 'Give a positive ratio, such as 40 for 200:5.';
    elsif meter.register not in ('cumulative', 'net', 'daily') then
        raise exception 'there is no register "%"', left(meter.register, 60)
        using errcode = 'WP400', hint = 'Give cumulative, net or daily.';
    elsif meter.wraps_at_kwh is not null and meter.register <> 'cumulative' then
        raise exception 'a % register cannot wrap', meter.register
        using errcode = 'WP400', hint = 'Give a wraps_at_kwh of 0.';
    elsif meter.wraps_at_kwh not between 0.001 and 1e15 then
        raise exception 'a register cannot wrap at % kWh', meter.wraps_at_kwh
        using errcode = 'WP400',
            hint = 'Give the value at which the register rolls over to zero, such as 100000.';
    elsif meter.max_gap not between '1 second' and '400 days' then
        raise exception 'max_gap cannot be %', meter.max_gap
        using errcode = 'WP400', hint = 'Give from 1 second to 400 days, such as "20 minutes".';
    end if;
    meter.max_gap := core._in_seconds(meter.max_gap);
    return meter;
end
$$;

-- What the totals of a meter depend on, beside its readings.
create or replace view metering._meter_rules as
select
    m.tenant_id, m.meter_id, s.time_zone, m.max_gap, m.wraps_at_kwh, m.max_power_kw, m.multiplier,
    m.register
from metering.meter m
join metering.site s using (tenant_id, site_id);

create or replace function metering._rules(tenant_id integer, meter_id integer)
returns metering._meter_rules language sql stable as $$
    select r.* from metering._meter_rules r
    where r.tenant_id = _rules.tenant_id and r.meter_id = _rules.meter_id
$$;

-- Every change to a meter passes here, with the tenant's lock "metering.catalog" held.
-- updated_at moves only when something has changed.
create or replace function metering._save_meter(meter metering.meter)
returns metering.meter language plpgsql as $$
declare
    previous metering.meter;
    rules metering._meter_rules;
begin
    select m.* into previous
    from metering.meter m where m.tenant_id = meter.tenant_id and m.uuid = meter.uuid;
    meter := metering._checked_meter(meter);
    meter.meter_id := coalesce(previous.meter_id, metering._next_id(meter.tenant_id, 'device', (
        select max(m.meter_id) from metering.meter m where m.tenant_id = meter.tenant_id
    )));
    meter.updated_at := previous.updated_at;
    if meter is not distinct from previous then
        return meter;
    end if;

    rules := metering._rules(meter.tenant_id, meter.meter_id);
    meter.updated_at := clock_timestamp();
    insert into metering.meter (
        tenant_id, meter_id, site_id, uuid, device, name, description, is_active, wraps_at_kwh,
        max_gap, updated_at, max_power_kw, multiplier, register, parent_uuid, role
    ) select meter.*
    on conflict on constraint meter_pkey do update set
        site_id = excluded.site_id, device = excluded.device, name = excluded.name,
        description = excluded.description, is_active = excluded.is_active,
        wraps_at_kwh = excluded.wraps_at_kwh, max_gap = excluded.max_gap,
        max_power_kw = excluded.max_power_kw, multiplier = excluded.multiplier,
        register = excluded.register, parent_uuid = excluded.parent_uuid, role = excluded.role,
        updated_at = excluded.updated_at;
    if meter.site_id is distinct from previous.site_id then
        perform metering._note_stays(meter.tenant_id, meter.meter_id);
    end if;
    if previous.meter_id is null then
        insert into metering.meter_state (tenant_id, meter_id)
        values (meter.tenant_id, meter.meter_id);
    elsif rules is distinct from metering._rules(meter.tenant_id, meter.meter_id) then
        perform metering._replay(meter.tenant_id, array[meter.meter_id]);
    end if;
    return meter;
exception when unique_violation then
    raise exception 'another meter already has the id "%"', meter.device
    using errcode = 'WP409', hint = 'Choose an id that metering.devices does not show.';
end
$$;

-- Makes a meter what another database says it is.
create or replace function metering._upsert_meter(
    tenant_id integer, uuid uuid, site_uuid uuid, device text, name text default null,
    description text default null, is_active boolean default true,
    wraps_at_kwh double precision default null, max_gap interval default null,
    max_power_kw double precision default null, multiplier double precision default null,
    register text default null, parent_uuid uuid default null, role text default null
) returns integer language plpgsql as $$
declare
    site_id integer;
begin
    perform core._lock('metering.catalog', tenant_id);
    select s.site_id into site_id
    from metering.site s where s.tenant_id = _upsert_meter.tenant_id and s.uuid = site_uuid;
    if not found then
        raise exception 'there is no site %', site_uuid
        using errcode = 'WP404', hint = 'Send the site before its meters.';
    end if;
    device := coalesce(nullif(device, ''), uuid::text);
    device := metering._distinct_name(device, uuid, exists (
        select from metering.meter m
        where m.tenant_id = _upsert_meter.tenant_id and m.device = _upsert_meter.device
            and m.uuid <> _upsert_meter.uuid
    ));
    return (metering._save_meter((
        tenant_id, null, site_id, uuid, device, name, description, is_active, wraps_at_kwh,
        max_gap, null, max_power_kw, multiplier, register, parent_uuid, role
    )::metering.meter)).meter_id;
end
$$;

create or replace function metering.add_device(
    tenant text, site text, device text, name text default null, description text default null,
    wraps_at_kwh double precision default null, max_gap interval default null,
    max_power_kw double precision default null, multiplier double precision default null,
    register text default null, parent text default null, role text default null
) returns uuid language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
    id integer := core._tenant_id(tenant);
    place metering.site;
    meter metering.meter;
begin
    perform core._checked_name('device', device), core._lock('metering.catalog', id);
    place := metering._find_site(id, site);
    select m.* into meter from metering.meter m
    where m.tenant_id = id and m.device = add_device.device;
    if not found then
        perform metering._upsert_meter(id, gen_random_uuid(), place.uuid, device);
    elsif meter.site_id <> place.site_id then
        raise exception 'the meter "%" exists, at another site', device
        using errcode = 'WP409',
            hint = 'Move it with "waypost meters update" or metering.update_device.';
    end if;
    perform metering.update_device(
        tenant, device, name => name, description => description,
        wraps_at_kwh => wraps_at_kwh, max_gap => max_gap, max_power_kw => max_power_kw,
        multiplier => multiplier, register => register, parent => parent, role => role
    );
    return (metering._find_meter(id, device)).uuid;
end
$$;
comment on function metering.add_device(
    text, text, text, text, text, double precision, interval, double precision, double precision,
    text, text, text
) is
'Adds a meter to a site, unless it is there, takes in the rows that waited for it, and returns '
'its UUID. wraps_at_kwh is the reading at which its registers return to zero. max_gap is the '
'longest silence that is normal for it: 65 minutes unless given. A step or a sample above '
'max_power_kw counts nothing. Its power and energy are multiplied by the multiplier. Its '
'register is cumulative, net or daily. Its parent is the meter whose energy includes its own, and '
'its role is grid, load, generation or storage.';

create or replace function metering.update_device(
    tenant text, device text, site text default null, name text default null,
    description text default null, is_active boolean default null,
    wraps_at_kwh double precision default null, max_gap interval default null,
    new_device text default null, max_power_kw double precision default null,
    multiplier double precision default null, register text default null, since date default null,
    reason text default null, author text default null, parent text default null,
    role text default null
) returns void language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
    id integer := core._tenant_id(tenant);
    meter metering.meter;
begin
    perform core._lock('metering.catalog', id);
    perform metering._set_parent(id, device, parent) where parent is not null;
    if since is not null and site is null then
        raise exception 'a date can be given only when the meter moves to another site'
        using errcode = 'WP400',
            hint = 'Name the new site. To change a multiplier for a period, scale it with '
                'metering.correct.';
    elsif since is not null then
        perform metering.correct(
            tenant, 'move', coalesce(reason, 'The meter was moved.'), device,
            metering._day_start(since, (metering._find_site(id, site)).time_zone),
            site => site, author => author
        );
    end if;
    meter := metering._find_meter(id, device);
    if site is not null then
        meter.site_id := (metering._find_site(id, site)).site_id;
    end if;
    meter.device := coalesce(new_device, meter.device);
    meter.name := coalesce(name, meter.name);
    meter.description := coalesce(description, meter.description);
    meter.is_active := coalesce(is_active, meter.is_active);
    meter.wraps_at_kwh := coalesce(wraps_at_kwh, meter.wraps_at_kwh);
    meter.max_gap := coalesce(max_gap, meter.max_gap);
    meter.max_power_kw := coalesce(max_power_kw, meter.max_power_kw);
    meter.multiplier := coalesce(multiplier, meter.multiplier);
    meter.register := coalesce(register, meter.register);
    meter.role := coalesce(role, meter.role);
    perform metering._check_family(metering._save_meter(meter));
    while metering._release_waiting(id, meter.device) > 0 loop
    end loop;
end
$$;
comment on function metering.update_device(
    text, text, text, text, text, boolean, double precision, interval, text, double precision,
    double precision, text, date, text, text, text, text
) is
'Changes what is given of a meter. An empty description, parent or role, or a wraps_at_kwh or '
'max_power_kw of 0, clears it. A setting that bears on energy totals its history again. A new site '
'takes the whole history along, or with `since` only the days from that date.';

-- Every meter that the caller may see, with its names.
create or replace view metering._visible_meters as
select
    m.tenant_id,
    m.meter_id,
    v.tenant,
    m.device,
    s.name as site,
    s.time_zone,
    m.name,
    m.description,
    m.is_active and s.is_active as in_service,
    m.is_active,
    m.wraps_at_kwh,
    m.max_gap,
    m.uuid,
    m.updated_at,
    m.max_power_kw,
    m.multiplier,
    m.register,
    m.parent_uuid,
    m.role
from metering.meter m
join metering.site s using (tenant_id, site_id)
join core._visible_on_nodes v using (tenant_id);

create or replace view metering.devices with (security_barrier) as
select
    m.tenant,
    m.device,
    m.site,
    m.time_zone,
    m.name,
    m.description,
    m.is_active,
    m.wraps_at_kwh,
    m.max_gap,
    st.first_at as first_measured_at,
    st.last_at as last_measured_at,
    m.uuid,
    m.updated_at,
    date_part('epoch', m.max_gap) as max_gap_seconds,
    m.max_power_kw,
    m.multiplier,
    m.register,
    p.device as parent,
    m.role
from metering._visible_meters m
join metering.meter_state st using (tenant_id, meter_id)
left join metering.meter p on m.tenant_id = p.tenant_id and m.parent_uuid = p.uuid;
comment on view metering.devices is 'Meters. The device is the id that their rows carry.';

-- For joins with a batch. The fence keeps this a look-up by key: without statistics, the planner
-- takes a tenant for one meter, and would go through the batch once for each.
create or replace function metering._state(tenant_id integer, meter_id integer)
returns setof metering.meter_state language sql stable as $$
    select st.* from metering.meter_state st
    where st.tenant_id = _state.tenant_id and st.meter_id = _state.meter_id offset 0
$$;

-- Takes meters for writing, in one order for everybody. Returns how many of them still exist.
create or replace function metering._lock_meters(tenant_id integer, meter_ids integer[])
returns integer language plpgsql as $$
declare
    locked integer;
begin
    perform from metering.meter_state st
    where st.tenant_id = _lock_meters.tenant_id and st.meter_id = any(meter_ids)
    order by st.meter_id
    for no key update;
    get diagnostics locked = row_count;
    return locked;
end
$$;
