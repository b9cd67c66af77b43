-- Registers the senders of messages. In name order, so that two batches cannot deadlock.
create or replace function iot._register_devices(tenant_id integer, messages core.message[])
returns void language plpgsql as $$
begin
    insert into iot.device (tenant_id, name)
    select tenant_id, m.device
    from (select distinct device from unnest(messages)) m
    where not exists (
        select from iot.device d
        where d.tenant_id = _register_devices.tenant_id and d.name = m.device
    )
    order by m.device
    on conflict do nothing;

    -- A retired device that is heard again is in service. Another batch may be saying so too.
    update iot.device set retired = false
    where ctid = any(array(
        select d.ctid from iot.device d
        where d.tenant_id = _register_devices.tenant_id and d.retired
            and d.name in (select m.device from unnest(messages) m)
        for no key update skip locked
    ));
end
$$;

create or replace function iot._set_retired(tenant_id integer, device text, retired boolean)
returns void language sql as $$
    insert into iot.device (tenant_id, name, retired) values (tenant_id, device, retired)
    on conflict on constraint device_tenant_id_name_key do update set retired = excluded.retired
$$;

-- Notes a read for its device's health, unless another transaction is noting one.
create or replace function iot._note_read(
    tenant_id integer, device_id integer, read_at timestamptz, received_at timestamptz
) returns void language sql as $$
    update iot.device set noted_read_at = read_at, noted_received_at = received_at
    where ctid = (
        select d.ctid from iot.device d
        where (d.tenant_id, d.device_id) = (_note_read.tenant_id, _note_read.device_id)
            and (d.noted_received_at > received_at) is not true
        for no key update skip locked
    )
$$;

-- A payload is one event or an array of them.
create or replace function iot._events(tenant_id integer, messages core.message[])
returns table (device_id integer, device text, received_at timestamptz, event jsonb)
language sql stable as $$
    select
        m.device_id, m.device, m.received_at,
        jsonb_array_elements(
            case jsonb_typeof(m.payload) when 'array' then m.payload else '[]' || m.payload end
        )
    from (
        select u.device, u.received_at, u.payload, (
            select d.device_id from iot.device d
            where d.tenant_id = _events.tenant_id and d.name = u.device
        )
        from unnest(messages) u
        offset 0
    ) m
$$;

-- Dead letters of {device, event}, as messages that have just come.
create or replace function iot._as_messages(items jsonb)
returns core.message[] language sql stable as $$
    select array(
        select (i ->> 'device', null, jsonb_build_array(i -> 'event'), now())::core.message
        from jsonb_array_elements(items) i
    )
$$;
