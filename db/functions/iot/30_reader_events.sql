call core._define_setting(
    'iot.quiet_after', 'interval', '00:15:00',
    'A reader that sends nothing for this long shows as quiet.', min => '1 second', max => '1 year'
);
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
    insert into iot.reader_event
    select
        $1, e.device_id, iot._event_kind(e.event),
        case
            when core._time_problem(
                t.moment, (select core._setting($1, 'core.earliest_time')::timestamptz),
                e.received_at + (select core._setting($1, 'core.clock_tolerance')::interval)
            ) is null then t.moment
            else e.received_at
        end,
        core._entity_id(e.event), e.received_at, iot._event_message(e.event), e.event
    from iot._events($1, messages) e, core._parse_time(e.event ->> 'timestamp') t (moment)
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

create or replace view iot.reader_health with (security_barrier) as
select
    v.tenant,
    d.name as device,
    case
        when e.offline_at >= heard.at then 'offline'
        when heard.at < now() - s.value::interval then 'quiet'
        when e.last_error_received_at > now() - s.value::interval then 'error'
        else 'ok'
    end as status,
    heard.at as last_heard_at,
    r.read_at as last_read_at,
    e.last_heartbeat_at,
    e.last_error_at,
    e.last_error,
    -- Zebra's count since its start, wherever the firmware puts it.
    (
        select sum(n::numeric)::bigint
        from jsonb_path_query(
            jsonb_build_array(e.heartbeat #> '{data,reader_gateway}'),
            'strict $.**.numDataMessagesDropped ? (@ >= 0 && @ < 1e12)', silent => true
        ) n
    ) as dropped_messages,
    array(
        select a ->> 'key'
        from jsonb_path_query(
            e.heartbeat, '$.data.radio_control.antennas.keyvalue() ? (@.value == "disconnected")',
            silent => true
        ) a
    ) as disconnected_antennas
from iot.device d
join core._visible_tenants v using (tenant_id)
join core._settings s on s.tenant_id = d.tenant_id and s.key = 'iot.quiet_after'
left join lateral (
    select t.read_at, t.received_at
    from iot.tag_read t
    where (t.tenant_id, t.device_id) = (d.tenant_id, d.device_id)
    order by t.read_at desc
    limit 1
) r on true
cross join lateral (
    select
        max(l.received_at) as received_at,
        max(l.received_at) filter (where l.kind = 'offline') as offline_at,
        max(l.occurred_at) filter (where l.kind = 'heartbeat') as last_heartbeat_at,
        (array_agg(l.payload) filter (where l.kind = 'heartbeat'))[1] as heartbeat,
        max(l.occurred_at) filter (where l.kind = 'error') as last_error_at,
        max(l.received_at) filter (where l.kind = 'error') as last_error_received_at,
        max(l.message) filter (where l.kind = 'error') as last_error
    from unnest(array['heartbeat', 'error', 'warning', 'status', 'offline']) k (kind)
    cross join lateral (
        select x.kind, x.occurred_at, x.received_at, x.message, x.payload
        from iot.reader_event x
        where (x.tenant_id, x.device_id, x.kind) = (d.tenant_id, d.device_id, k.kind)
        order by x.occurred_at desc
        limit 1
    ) l
) e
cross join lateral (
    select coalesce(greatest(r.received_at, e.received_at), d.first_heard_at) as at
) heard;
comment on view iot.reader_health is
'Each device that has sent anything: ok, error, quiet or offline, with its last read, heartbeat '
'and error.';
