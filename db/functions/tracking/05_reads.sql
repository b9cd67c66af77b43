-- The reads that tracking goes by: those of mapped devices, at their corrected times, under the
-- asset that carries their tag, less those that a person had ignored.

call core._define_setting(
    'tracking.epc_filter', 'text[]', '{}',
    'If not empty, only tags whose hex EPC or URI starts with one of these are tracked. '
    'A change rebuilds the history.',
    on_change => 'tracking._queue_rebuild'
);

create or replace function tracking._passes_filter(epc text, uri text, prefixes text[])
returns boolean language plpgsql immutable as $$
declare
    prefix text;
begin
    foreach prefix in array prefixes loop
        if (case
            when prefix not like 'urn:%' then starts_with(epc, upper(prefix))
            else starts_with(coalesce(uri, iot.epc_uri(epc)), prefix)
        end) then
            return true;
        end if;
    end loop;
    return false;
end
$$;

-- A read counts at a zone if it is of its device and antenna, no older than it, and not too weak.
-- Of several such zones, the lowest in precedence is the read's.
create or replace function tracking._zones(tenant_id integer)
returns table (
    device_id integer, antenna smallint, since timestamptz, min_rssi real, location_id integer,
    device_rank bigint, precedence bigint
) language sql stable as $$
    select
        d.device_id, m.antenna, m.since, coalesce(f.min_rssi, '-infinity'), m.location_id,
        rank() over (order by m.device),
        row_number() over (order by m.antenna nulls last, m.since desc)
    from tracking.device_map m
    join iot.device d on (d.tenant_id, d.name) = (m.tenant_id, m.device)
    left join tracking.rssi_floor f on (f.tenant_id, f.device) = (m.tenant_id, m.device)
    where m.tenant_id = _zones.tenant_id
$$;

-- The EPC of the asset that carries a tag: the tag's own, unless it replaced another.
create or replace function tracking._asset_of(tenant_id integer, tag text)
returns text language plpgsql stable as $$
begin
    return coalesce(
        (
            select t.epc from tracking.tag t
            where (t.tenant_id, t.tag) = (_asset_of.tenant_id, _asset_of.tag collate "C")
        ), tag
    );
end
$$;

create or replace function tracking._tags_of(tenant_id integer, epc text)
returns text[] language plpgsql stable as $$
begin
    return array(
        select epc where tracking._asset_of(tenant_id, epc) = epc
        union all
        select t.tag from tracking.tag t
        where (t.tenant_id, t.epc) = (_tags_of.tenant_id, _tags_of.epc collate "C")
    );
end
$$;

-- Where in iot.tag_read to look for the nth asset's reads in a span, both ends included: under
-- each of its tags, once for the devices with no offset and once for each offset.
create or replace function tracking._scans(
    tenant_id integer, epcs text[], sinces timestamptz[], untils timestamptz[]
) returns table (
    n bigint, tag text, device_id integer, shift interval, since timestamptz, until timestamptz
) language sql stable as $$
    with clocks as materialized (select * from iot._clocks(tenant_id))
    select s.n, t.tag, c.*
    from unnest(epcs, sinces, untils) with ordinality s (epc, since, until, n)
    cross join unnest(case
        when exists (select from tracking.tag x where x.tenant_id = _scans.tenant_id)
        then tracking._tags_of(tenant_id, s.epc) else array[s.epc]
    end) t (tag)
    cross join lateral (
        select null::integer, interval '0', s.since, s.until
        union all
        select
            k.device_id, k.shift, greatest(s.since - k.shift, k.since),
            least(s.until - k.shift, k.until - interval '1 microsecond')
        from clocks k
        where s.since - k.shift < k.until and s.until - k.shift >= k.since
    ) c
$$;

-- The nth asset's reads in a span, in order: by time, and at one instant the strongest first.
-- Where a device has had an offset, a read counts only if its corrected time is plausible.
create or replace function tracking._reads(
    tenant_id integer, epcs text[], sinces timestamptz[], untils timestamptz[]
) returns table (
    n bigint, read_at timestamptz, location_id integer, device_id integer, antenna smallint,
    rssi real, tag text, device_at timestamptz
) language sql stable as $$
    with ignored as materialized (
        select c.epc, d.device_id, tstzrange(c.since, c.until) as during
        from tracking.correction c
        left join iot.device d on (d.tenant_id, d.name) = (c.tenant_id, c.device)
        where c.tenant_id = _reads.tenant_id and c.action = 'ignore_reads' and c.undone_at is null
            and (c.device is null or d.device_id is not null)
    ), clocks as materialized (
        select * from iot._clocks(tenant_id)
    ), reads as (
        select s.n, s.tag, r.*, r.device_at + s.shift as read_at
        from (
            select x.*, exists (select from ignored i where coalesce(i.epc, x.tag) = x.tag) as doubt
            from tracking._scans(tenant_id, epcs, sinces, untils) x
            offset 0
        ) s
        cross join lateral (
            select x.read_at as device_at, x.device_id, x.antenna, x.rssi
            from iot.tag_read x
            where x.tenant_id = _reads.tenant_id and x.epc = s.tag collate "C"
                and x.read_at between s.since and s.until
                and case
                    when s.device_id is not null then x.device_id = s.device_id
                        and x.read_at + s.shift
                            between (
                                select core._setting(
                                    _reads.tenant_id, 'core.earliest_time'
                                )::timestamptz
                            )
                            and x.received_at + (
                                select core._span_setting(_reads.tenant_id, 'core.clock_tolerance')
                            )
                    when exists (select from clocks) then not exists (
                        select from clocks k
                        where k.device_id = x.device_id
                            and x.read_at >= k.since and x.read_at < k.until
                    )
                    else true
                end
                and not (s.doubt and exists (
                    select from ignored i
                    where coalesce(i.epc, s.tag) = s.tag and i.during @> x.read_at + s.shift
                        and coalesce(i.device_id, x.device_id) = x.device_id
                ))
            offset 0
        ) r
        offset 0
    )
    select distinct on (r.n, r.read_at, r.rssi, z.device_rank, r.antenna, r.tag collate "C")
        r.n, r.read_at, z.location_id, r.device_id, r.antenna, r.rssi, r.tag collate "C",
        r.device_at
    from reads r
    join tracking._zones(tenant_id) z
        on z.device_id = r.device_id and coalesce(z.antenna, r.antenna) = r.antenna
        and z.since <= r.read_at and (r.rssi < z.min_rssi) is not true
    order by
        r.n, r.read_at, r.rssi desc nulls last, z.device_rank, r.antenna, r.tag collate "C",
        z.precedence
$$;

-- Spans that lead back from just before a time to an earlier one, each 30 times the last. To find
-- the latest read of some kind this way costs little, however densely the tag was read.
create or replace function tracking._steps_back(before timestamptz, earliest timestamptz)
returns table (since timestamptz, until timestamptz) language sql immutable as $$
    select greatest(s.far, earliest), s.near - interval '1 microsecond'
    from (
        select
            before - make_interval(secs => 10 * floor(30 ^ (step - 1))) as near,
            before - make_interval(secs => 10 * 30 ^ step) as far
        from generate_series(0, 6) step
    ) s
    where s.near > earliest
$$;

create or replace function tracking._last_read_at(
    tenant_id integer, epc text, before timestamptz, earliest timestamptz
) returns timestamptz language plpgsql stable as $$
declare
    span record;
    latest timestamptz;
begin
    for span in select * from tracking._steps_back(before, earliest) loop
        select max(r.read_at) into latest
        from tracking._reads(tenant_id, array[epc], array[span.since], array[span.until]) r;
        exit when latest is not null;
    end loop;
    return latest;
end
$$;

-- The items that ingest publishes, [tag, first time, last time, device], as those of assets at
-- corrected times. Times that may lie under several offsets are widened by all of them.
create or replace function tracking._corrected_items(tenant_id integer, items jsonb)
returns jsonb language plpgsql stable as $$
begin
    if not exists (select from iot.clock c where c.tenant_id = _corrected_items.tenant_id)
        and not exists (select from tracking.tag t where t.tenant_id = _corrected_items.tenant_id)
    then
        return items;
    end if;
    return (
        with clocks as materialized (select * from iot._clocks(tenant_id))
        select coalesce(jsonb_agg(jsonb_build_array(
            tracking._asset_of(tenant_id, i.tag), i.since + least(c.least_shift, c.plain),
            i.until + greatest(c.most_shift, c.plain), i.device
        )), '[]')
        from (
            select e ->> 0, (e ->> 1)::timestamptz, (e ->> 2)::timestamptz, (e ->> 3)::integer
            from jsonb_array_elements(items) e
        ) i (tag, since, until, device)
        cross join lateral (
            select min(k.shift) as least_shift, max(k.shift) as most_shift, case
                when bool_or(k.device_id = i.device and k.since <= i.since and k.until > i.until)
                then null else interval '0'
            end as plain
            from clocks k
            where k.device_id = coalesce(i.device, k.device_id)
                and k.since <= i.until and k.until > i.since
        ) c
    );
end
$$;
