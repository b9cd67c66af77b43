call core._define_setting(
    'iot.quiet_after', 'interval', '00:15:00',
    'A reader that sends nothing for this long shows as quiet.', min => '1 second', max => '1 year'
);
call core._define_setting(
    'iot.clock_warning', 'interval', '00:00:10',
    'A device''s clock shows as ahead or behind if it is further off than this.',
    min => '1 second', max => '1 year'
);

-- Each device's tag and camera reads.
create or replace view iot._receipts as
select
    r.tenant_id,
    r.device_id,
    r.read_at,
    r.received_at
from iot.tag_read r
union all
select
    c.tenant_id,
    c.device_id,
    c.read_at,
    c.received_at
from iot.camera_read c;

create or replace view iot.reader_health with (security_barrier) as
select
    v.tenant,
    d.name as device,
    case
        when e.offline_at >= heard.at then 'offline'
        when heard.at < now() - s.value::interval then 'quiet'
        when bad.reads > 0 and (r.received_at > now() - s.value::interval) is not true
            then 'rejected'
        when e.last_error_received_at > now() - s.value::interval then 'error'
        else 'ok'
    end as status,
    heard.at as last_heard_at,
    r.latest_at as last_read_at,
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
    ) as disconnected_antennas,
    -- One late read may have waited in a buffer. Two that are equally late tell of the clock.
    case
        when r.skew > w.value::interval then 'ahead'
        when r.skew >= -w.value::interval then 'ok'
        when exists (
            select
            from (
                select x.read_at, x.received_at from iot._receipts x
                where (x.tenant_id, x.device_id) = (d.tenant_id, d.device_id)
                    and x.read_at <= r.read_at - interval '1 minute'
                order by x.read_at desc
                limit 100
            ) earlier
            where (r.read_at - earlier.read_at) - (r.received_at - earlier.received_at)
                between interval '-5 seconds' and interval '5 seconds'
        ) then 'behind'
    end as clock,
    r.skew as clock_skew,
    coalesce(bad.reads, 0) as rejected_reads,
    bad.reason as last_rejection
from iot.device d
join core._visible_tenants v using (tenant_id)
join core._settings s on s.tenant_id = d.tenant_id and s.key = 'iot.quiet_after'
join core._settings w on w.tenant_id = d.tenant_id and w.key = 'iot.clock_warning'
left join lateral (
    select
        t.read_at,
        t.received_at,
        max(t.read_at) over () as latest_at,
        t.read_at - t.received_at + coalesce((
            select c.shift from iot.clock c
            where (c.tenant_id, c.device) = (d.tenant_id, d.name)
                and t.read_at >= c.since and t.read_at < c.until
        ), '0') as skew
    from (
        (
            select x.read_at, x.received_at from iot._receipts x
            where (x.tenant_id, x.device_id) = (d.tenant_id, d.device_id)
            order by x.read_at desc
            limit 1
        )
        union all
        select d.noted_read_at, d.noted_received_at
    ) t
    order by t.received_at desc nulls last
    limit 1
) r on true
left join (
    select
        l.tenant_id,
        l.payload ->> 'device' as device,
        count(*) as reads,
        max(l.last_failed_at) as received_at,
        (array_agg(l.last_error order by l.last_failed_at desc))[1] as reason
    from core._settings q
    join core.dead_letter l
        on l.tenant_id = q.tenant_id and l.last_failed_at > now() - q.value::interval
    where q.key = 'iot.quiet_after'
        and l.processor in ('iot.tag_reads', 'iot.camera_reads', 'core.messages')
    group by 1, 2
) bad on (bad.tenant_id, bad.device) = (d.tenant_id, d.name)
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
    select coalesce(
        greatest(r.received_at, e.received_at, bad.received_at),
        d.first_heard_at
    ) as at
) heard
where not d.retired;
comment on view iot.reader_health is
'Each reader and camera in service: ok, error, rejected (nothing that it sends is stored), quiet '
'or offline, with its last read, heartbeat and error, its clock, and its recent rejections.';
