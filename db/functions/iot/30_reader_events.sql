call core._define_setting(
    'iot.event_retention', 'interval', '30 days',
    'How long heartbeats and other reader events are kept. The last of each kind always is.',
    min => '1 hour', max => '1000 years'
);

-- What a reader tells of itself, or null if the event is nothing of the sort.
create or replace function iot._event_kind(event jsonb)
returns text language sql immutable as $$
    select case
        -- Impinj's connect and last-will messages are plain text.
        when event in ('"connection lost"', '"disconnected"') then 'offline'
        when event = '"connected"' then 'status'
        when event ->> 'type' in ('heartbeat', 'error', 'warning') then event ->> 'type'
        when event ->> 'type' in ('gpi', 'gpo', 'userapp', 'firmwareUpdateProgress') then 'status'
        when event ->> 'eventType' in ('antennaDisconnected', 'overflow') then 'error'
        when event ->> 'eventType' <> 'tagInventory' then 'status'
    end
$$;

create or replace function iot._event_message(event jsonb)
returns text language sql immutable as $$
    select left(coalesce(
        event #>> '{data,message}',
        'Antenna disconnected on port ' || (event #>> '{antennaDisconnectedEvent,antennaPort}'),
        'Buffer overflow: ' || (event #>> '{overflowEvent,eventsPurged}') || ' events purged',
        'Inventory ' || (event #>> '{inventoryStatusEvent,status}'),
        event ->> 'eventType', event ->> 'type', event #>> '{}'
    ), 500)
$$;

-- An event from a reader with a wrong clock is dated by its receipt: it may say what is wrong.
create or replace function iot._store_events(tenant_id integer, messages core.message[])
returns void language sql as $$
    insert into iot.reader_event (
        tenant_id, device_id, kind, occurred_at, digest, received_at, message, payload
    )
    select
        tenant_id, e.device_id, iot._event_kind(e.event),
        case
            when core._time_problem(
                t.moment, (select core._setting(tenant_id, 'core.earliest_time')::timestamptz),
                e.received_at + (select core._setting(tenant_id, 'core.clock_tolerance')::interval)
            ) is null then t.moment
            else e.received_at
        end,
        core._entity_id(e.event), e.received_at, iot._event_message(e.event), e.event
    from iot._events(tenant_id, messages) e, core._parse_time(e.event ->> 'timestamp') t (moment)
    order by 2, 3, 4, 5
    on conflict do nothing
$$;

create or replace function iot._expire_events()
returns bigint language sql as $$
    with cutoff as materialized (
        select tenant_id, now() - value::interval as received_at
        from core._settings where key = 'iot.event_retention'
    ), expired as (
        select e.ctid as place
        from cutoff c
        join iot.reader_event e on e.tenant_id = c.tenant_id and e.received_at < c.received_at
        where exists (
            select from iot.reader_event later
            where (later.tenant_id, later.device_id) = (e.tenant_id, e.device_id)
                and later.kind = e.kind and later.occurred_at > e.occurred_at
        )
        limit 10000
    ), gone as (
        delete from iot.reader_event where ctid = any(array(select place from expired)) returning 1
    )
    select count(*) from gone
$$;
call core._register_job('iot.expire_events', 'iot._expire_events', '10 minutes');

create or replace view iot.reader_events with (security_barrier) as
select v.tenant, d.name as device, e.kind, e.occurred_at, e.message, e.received_at, e.payload
from iot.reader_event e
join iot.device d using (tenant_id, device_id)
join core._visible_tenants v using (tenant_id);
comment on view iot.reader_events is
'What readers tell of themselves: heartbeat, error, warning, status and offline events.';
