-- An outbound label as cameras and files both spell it: in capitals, and an SSCC without the
-- application identifier that its barcode carries.
create or replace function iot._clean_label(oblpn text)
returns text language sql immutable as $$
    select nullif(regexp_replace(
        upper(btrim(oblpn, e' \t\r\n') collate "C"), '^(?:\]C1)?(?:\(00\) ?|00)([0-9]{18})$', '\1'
    ), '')
$$;

-- The first of some keys that holds a string or a number.
create or replace function iot._field(event jsonb, variadic keys text[])
returns text language sql immutable as $$
    select event ->> k.key
    from unnest(keys) with ordinality k (key, n)
    where jsonb_typeof(event -> k.key) in ('string', 'number')
    order by k.n
    limit 1
$$;

create or replace function iot._camera_fields(
    event jsonb, out image text, out oblpn text, out read_at timestamptz
) language sql stable as $$
    select
        iot._field(event, 'image', 'image_name', 'imageName'),
        iot._clean_label(iot._field(event, 'oblpn', 'OBLPN', 'label', 'barcode')),
        core._parse_time(iot._field(event, 'time', 'timestamp'))
$$;

-- Null if any event is whole: the handler then judges each by itself.
create or replace function iot._camera_shape_problem(document jsonb)
returns text language sql stable as $$
    select 'unknown_shape: no event has an image, a label and a time. '
        'Send {"image": NAME, "time": ISO 8601, "oblpn": LABEL}, or name a mapping.'
    where document <> '[]' and not exists (
        select from jsonb_path_query(document, '$[*]') e, iot._camera_fields(e) f
        where f is not null
    )
$$;

create or replace function iot._judge_camera_reads(tenant_id integer, messages core.message[])
returns table (camera_read iot.camera_read, item jsonb, problem text) language sql stable as $$
    with reads as materialized (
        select * from iot._events(tenant_id, messages) e, iot._camera_fields(e.event)
    )
    select
        (tenant_id, r.device_id, r.read_at, r.received_at, r.image, r.oblpn)::iot.camera_read,
        jsonb_build_object('device', r.device, 'event', r.event),
        case
            when not core._is_name(r.image)
                then 'bad_image: the image name is missing or over 200 characters. '
                    'Send {"image": NAME, "time": ISO 8601, "oblpn": LABEL}.'
            when not core._is_name(r.oblpn)
                then 'bad_oblpn: the label is missing or over 200 characters. Send it as "oblpn".'
            else iot._time_problem(
                tenant_id, r.device, r.read_at,
                (select core._setting(tenant_id, 'core.earliest_time')::timestamptz),
                r.received_at + (select core._setting(tenant_id, 'core.clock_tolerance')::interval)
            )
        end
    from reads r
$$;

-- Two different reads claim one image name. The earlier one keeps it, whichever came first, and
-- the other is kept as a dead letter. Returns whether the newcomer won.
create or replace function iot._contest_image(newcomer iot.camera_read)
returns boolean language plpgsql as $$
declare
    holder iot.camera_read;
    loser record;
begin
    select * into holder from iot.camera_read c
    where (c.tenant_id, c.image) = (newcomer.tenant_id, newcomer.image)
    for update;
    select r.*, d.name as device into loser
    from unnest(array[holder, newcomer]) r
    join iot.device d using (tenant_id, device_id)
    order by r.read_at desc, r.oblpn collate "C" desc, d.name desc
    limit 1;
    perform core._reject('iot.camera_reads', loser.tenant_id, array[jsonb_build_object(
        'device', loser.device, 'event', jsonb_build_object(
            'image', loser.image, 'oblpn', loser.oblpn, 'time', core._format_time(loser.read_at)
        )
    )], array['image_conflict: another read has this image name. Give each image its own name.']);

    update iot.camera_read c
    set device_id = newcomer.device_id, read_at = newcomer.read_at, oblpn = newcomer.oblpn,
        received_at = newcomer.received_at
    where (c.tenant_id, c.image) = (newcomer.tenant_id, newcomer.image)
        and (c.device_id, c.read_at, c.oblpn) = (loser.device_id, loser.read_at, loser.oblpn);
    return found;
end
$$;

create or replace function iot._ingest_camera_reads(tenant_id integer, messages core.message[])
returns core.ingest_result language plpgsql set enable_seqscan = off as $$
declare
    batch record;
    stored text[];
    won text[];
    contested integer;
begin
    perform iot._register_devices(tenant_id, messages);
    -- Instances that got the same camera's messages take turns.
    perform core._lock('iot.camera', tenant_id, m.device)
    from (select distinct u.device collate "C" from unnest(messages) u order by 1) m;

    select
        coalesce(array_agg(j.camera_read) filter (where j.problem is null), '{}') as good,
        array_agg(j.item) filter (where j.problem is not null) as bad,
        array_agg(j.problem) filter (where j.problem is not null) as reasons
    into batch
    from iot._judge_camera_reads(tenant_id, messages) j;

    with new as (
        insert into iot.camera_read as c (tenant_id, device_id, read_at, received_at, image, oblpn)
        select * from unnest(batch.good) g order by g.image, g.read_at
        on conflict do nothing
        returning c.image
    )
    select array(select n.image from new n) into stored;

    select array_agg(r.image) filter (where iot._contest_image(r.newcomer)), count(*)
    into won, contested
    from (
        select distinct on (g.image, g.read_at, g.oblpn, g.device_id) g.image, g as newcomer
        from unnest(batch.good) g
        join iot.camera_read c on (c.tenant_id, c.image) = (_ingest_camera_reads.tenant_id, g.image)
        where (c.device_id, c.read_at, c.oblpn) <> (g.device_id, g.read_at, g.oblpn)
        order by g.image, g.read_at, g.oblpn, g.device_id
    ) r;

    perform core._publish('iot.warehouse', tenant_id, jsonb_agg(jsonb_build_object('image', image)))
    from unnest(stored || won) image;
    return (
        cardinality(stored), cardinality(batch.good) - cardinality(stored) - contested,
        contested + core._reject('iot.camera_reads', tenant_id, batch.bad, batch.reasons)
    )::core.ingest_result;
end
$$;
call core._register_message_kind('cameras', 'iot._ingest_camera_reads');
call core._register_shape('cameras', 'iot._camera_shape_problem', '[
    {"field": "image", "type": "text", "role": "required"},
    {"field": "oblpn", "type": "text", "role": "required"},
    {"field": "time", "type": "time"}
]');

create or replace function iot._retry_camera_reads(tenant_id integer, items jsonb)
returns void language sql as $$
    select core._deliver('cameras', tenant_id, iot._as_messages(items))
$$;
call core._register_processor('iot.camera_reads', 'iot._retry_camera_reads', 'camera_read');

create or replace function iot.ingest_camera_reads(tenant text, device text, payload jsonb)
returns core.ingest_result language sql security definer set search_path = pg_catalog, pg_temp as $$
    select core._ingest_payload('cameras', tenant, device, payload)
$$;
comment on function iot.ingest_camera_reads(text, text, jsonb) is
'Stores a camera''s reads of outbound labels: {image, time, oblpn}, or an array of them. Returns '
'the reads accepted, duplicate and rejected; the rejected are kept in core.dead_letters.';

create or replace function iot.ingest_camera_reads(tenant text, device text, payload json)
returns core.ingest_result language sql security definer set search_path = pg_catalog, pg_temp as $$
    select core._ingest_payload('cameras', tenant, device, payload::text)
$$;
comment on function iot.ingest_camera_reads(text, text, json) is 'The same, for a json value.';

create or replace function iot.ingest_camera_reads(tenant text, device text, payload text)
returns core.ingest_result language sql security definer set search_path = pg_catalog, pg_temp as $$
    select core._ingest_payload('cameras', tenant, device, payload)
$$;
comment on function iot.ingest_camera_reads(text, text, text) is 'The same, for text.';

create or replace function iot.ingest_camera_reads(tenant text, device text, payload bytea)
returns core.ingest_result language sql security definer set search_path = pg_catalog, pg_temp as $$
    select core._ingest_payload('cameras', tenant, device, payload)
$$;
comment on function iot.ingest_camera_reads(text, text, bytea) is
'The same, for bytes as they came. Those that are not UTF-8 JSON are kept as a dead letter.';

grant execute on function
iot.ingest_camera_reads(text, text, jsonb), iot.ingest_camera_reads(text, text, json),
iot.ingest_camera_reads(text, text, text), iot.ingest_camera_reads(text, text, bytea)
to waypost_ingest;

create or replace view iot.camera_reads with (security_barrier) as
select v.tenant, d.name as device, c.image, c.read_at, c.oblpn, c.received_at
from iot.camera_read c
join iot.device d using (tenant_id, device_id)
join core._visible_tenants v using (tenant_id);
comment on view iot.camera_reads is 'Every camera read of an outbound label, once for each image.';
