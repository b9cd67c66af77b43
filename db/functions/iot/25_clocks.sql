-- Reads are stored with their device's own time. An offset is added wherever they are used.

create or replace function iot._true_time(tenant_id integer, device text, moment timestamptz)
returns timestamptz language plpgsql stable as $$
begin
    return moment + coalesce((
        select c.shift from iot.clock c
        where (c.tenant_id, c.device) = (_true_time.tenant_id, _true_time.device collate "C")
            and c.since <= moment and moment < c.until
    ), '0');
end
$$;

-- Why a device's time is not to be stored, or null. It is enough that it is plausible with or
-- without its offset, so that what is stored does not depend on when the offset was given.
create or replace function iot._time_problem(
    tenant_id integer, device text, moment timestamptz, earliest timestamptz, latest timestamptz,
    oldest timestamptz default null
) returns text language plpgsql stable as $$
declare
    corrected timestamptz := iot._true_time(tenant_id, device, moment);
begin
    if core._time_problem(moment, earliest, latest) is not null
        and core._time_problem(corrected, earliest, latest) is not null
    then
        return core._time_problem(corrected, earliest, latest);
    end if;
    return case when corrected < oldest then
        'expired_time: the read is older than iot.read_retention, so it can change no history. '
        'If the device''s clock is behind, give it an offset.'
    end;
end
$$;

-- The spans in which a tenant's devices have, or once had, an offset.
create or replace function iot._clocks(tenant_id integer)
returns table (device_id integer, since timestamptz, until timestamptz, shift interval)
language sql stable as $$
    select d.device_id, c.since, c.until, c.shift
    from iot.clock c
    join iot.device d on (d.tenant_id, d.name) = (c.tenant_id, c.device)
    where c.tenant_id = _clocks.tenant_id
$$;

-- Replaces a device's offsets, and has the worker try again what they cover of the reads that
-- were rejected for their time.
create or replace function iot._set_clock(tenant_id integer, device text, spans iot.clock[])
returns void language sql as $$
    delete from iot.clock c
    where (c.tenant_id, c.device) = (_set_clock.tenant_id, _set_clock.device collate "C");

    insert into iot.clock (tenant_id, device, since, until, shift)
    select _set_clock.tenant_id, _set_clock.device, s.since, s.until, s.shift from unnest(spans) s;

    update core.dead_letter d set attempts = 0, next_attempt_at = now()
    where d.tenant_id = _set_clock.tenant_id
        and d.processor in ('iot.tag_reads', 'iot.camera_reads')
        and d.last_error ~ '^(implausible|expired)_time' and d.payload ->> 'device' = device
        and exists (
            select
            from iot._map_reads(
                _set_clock.tenant_id, iot._as_messages(jsonb_build_array(d.payload))
            ) r
            join unnest(spans) s
                on core._parse_time(r.moment) <@ tstzrange(s.since, s.until) and s.shift <> '0'
        );
$$;
