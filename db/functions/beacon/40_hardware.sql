create or replace function beacon._unit(tenant_id integer, hardware_id text)
returns beacon.unit language plpgsql stable as $$
declare
    key text := beacon._hardware_id(hardware_id);
    unit beacon.unit;
begin
    select * into unit from beacon.unit u
    where u.tenant_id = _unit.tenant_id and u.hardware_id = key;
    if not found then
        raise exception 'there is no beacon %', key
        using errcode = 'WP404', hint = 'Check the hardware id, or register the beacon first.';
    end if;
    return unit;
end
$$;

-- Writes the beacon's present state into its history.
create or replace function beacon._log(unit beacon.unit, event text, detail text default null)
returns void language sql as $$
    insert into beacon.unit_event (
        tenant_id, hardware_id, event, status, business_id, service_point_id,
        uuid, major, minor, detail
    )
    select
        u.tenant_id, u.hardware_id, event, u.status, u.business_id, u.service_point_id,
        u.uuid, u.major, u.minor, detail
    from beacon.unit u
    where u.tenant_id = (unit).tenant_id and u.hardware_id = (unit).hardware_id
$$;

create or replace function beacon._hold(unit beacon.unit, uuid uuid, major integer, minor integer)
returns void language sql as $$
    insert into beacon.address_hold (tenant_id, uuid, major, minor, hardware_id)
    values ((unit).tenant_id, uuid, major, minor, (unit).hardware_id)
    on conflict do nothing
$$;

-- The beacon is known to broadcast nothing but the address that it is meant to, if any.
create or replace function beacon._drop_other_holds(unit beacon.unit)
returns void language plpgsql as $$
declare
    dropped beacon.address_hold;
begin
    for dropped in
        delete from beacon.address_hold h
        where h.tenant_id = unit.tenant_id and h.hardware_id = unit.hardware_id
            and (h.uuid, h.major, h.minor) is distinct from (unit.uuid, unit.major, unit.minor)
        returning h.*
    loop
        perform beacon._reopen(unit.tenant_id, dropped.uuid, dropped.major, dropped.minor);
    end loop;
end
$$;

-- Returns the beacon, adding it to the stock if it is new. Nulls leave its details as they are.
create or replace function beacon._stock(
    tenant_id integer, hardware_id text, model text default null, firmware text default null
) returns beacon.unit language plpgsql as $$
declare
    unit beacon.unit;
begin
    insert into beacon.unit (tenant_id, hardware_id)
    values (tenant_id, beacon._hardware_id(hardware_id))
    on conflict do nothing returning * into unit;
    if found then
        perform beacon._log(unit, 'added');
    end if;
    unit := beacon._unit(tenant_id, hardware_id);
    update beacon.unit u
    set model = case when _stock.model <> ''
        then core._checked_name('model', _stock.model) else u.model end,
        firmware = case when _stock.firmware <> ''
            then core._checked_name('firmware', _stock.firmware) else u.firmware end
    where u.tenant_id = _stock.tenant_id and u.hardware_id = unit.hardware_id
        and (_stock.model <> '' or _stock.firmware <> '');
    return unit;
end
$$;

create or replace function beacon.add_hardware(
    tenant text, hardware_id text, model text default null, firmware text default null
) returns text language sql security definer set search_path = pg_catalog, pg_temp as $$
    select u.status from beacon._stock(beacon._lock_tenant(tenant), hardware_id, model, firmware) u
$$;
comment on function beacon.add_hardware(text, text, text, text) is
'Adds a beacon to the stock as unassigned, unless it is known, and returns its status.';

-- Takes a beacon out of service. It may go on broadcasting, so its addresses stay held.
create or replace function beacon._withdraw(unit beacon.unit, status text, detail text)
returns void language plpgsql as $$
begin
    if unit.status <> status then
        update beacon.unit u
        set status = _withdraw.status, business_id = null, service_point_id = null, uuid = null,
            major = null, minor = null, verified_at = null, replaced_by = null
        where u.tenant_id = unit.tenant_id and u.hardware_id = unit.hardware_id;
        perform beacon._log(unit, status, detail);
    end if;
end
$$;

create or replace function beacon.unassign_hardware(tenant text, hardware_id text)
returns text language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
    unit beacon.unit := beacon._unit(beacon._lock_tenant(tenant), hardware_id);
begin
    perform beacon._withdraw(unit, 'unassigned', null);
    return 'unassigned';
end
$$;
comment on function beacon.unassign_hardware(text, text) is
'Returns a beacon to the stock, from a service point or from retirement.';

create or replace function beacon.retire_hardware(
    tenant text, hardware_id text, silenced boolean default false
) returns text language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
    unit beacon.unit := beacon._unit(beacon._lock_tenant(tenant), hardware_id);
begin
    perform beacon._withdraw(unit, 'retired', null);
    if silenced and exists (
        select from beacon.address_hold h
        where h.tenant_id = unit.tenant_id and h.hardware_id = unit.hardware_id
    ) then
        perform beacon._drop_other_holds(beacon._unit(unit.tenant_id, unit.hardware_id));
        perform beacon._log(unit, 'silenced');
    end if;
    return 'retired';
end
$$;
comment on function beacon.retire_hardware(text, text, boolean) is
'Retires a beacon. Its addresses stay out of use until you say that it is silenced: wiped or '
'destroyed.';
