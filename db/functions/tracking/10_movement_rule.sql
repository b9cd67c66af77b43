call core._define_setting(
    'tracking.bounce_window', 'interval', '00:05:00',
    'A move that repeats a movement sooner than this is a bounce. A change rebuilds the history.',
    min => '0', max => '1 day', on_change => 'tracking._queue_rebuild'
);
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

-- One asset's moves in time order, less each bounce and the movements that it withdraws.
create or replace function tracking._drop_bounces(moves tracking.movement[], span interval)
returns tracking.movement[] language plpgsql stable as $$
declare
    move tracking.movement;
    standing integer := 0;
begin
    -- FOREACH walks a copy, so the front of the array serves as the stack of standing movements.
    <<each_move>>
    foreach move in array moves loop
        for i in reverse standing..1 loop
            exit when moves[i].moved_at + span <= move.moved_at;
            if moves[i].from_location_id = move.from_location_id
                and moves[i].to_location_id = move.to_location_id
            then
                standing := i;
                continue each_move;
            end if;
        end loop;
        standing := standing + 1;
        moves[standing] := move;
    end loop;
    return moves[:standing];
end
$$;

-- For each asset in items of [EPC, first time, last time]: the span of reads to go through, and
-- where the asset was just before it. It is recent if it may have moved within a bounce window.
--
-- Reads that are on time carry on from the asset. A late one goes back to the last movement
-- before it. Nothing that was withdrawn after that movement can outlive its bounce window, so
-- past the window the state is known, and within it the span starts at that movement.
create or replace function tracking._spans(tenant_id integer, items jsonb, span interval)
returns table (
    epc text, since timestamptz, until timestamptz, start_location_id integer, late boolean,
    recent boolean, old_location_id integer, first_seen_at timestamptz, first_location_id integer,
    epc_uri text
) language sql stable as $$
    select
        t.epc,
        case when m.moved_at + span > t.since then m.moved_at + '1 microsecond' else t.since end,
        greatest(t.until, a.last_seen_at),
        case
            when a.last_seen_at < t.since then a.location_id
            when a.first_seen_at < t.since then coalesce(m.to_location_id, a.first_location_id)
        end,
        (a.last_seen_at >= t.since) is true,
        a.last_seen_at >= t.since - span,
        a.location_id, a.first_seen_at, a.first_location_id, a.epc_uri
    from (
        select
            (i ->> 0) collate "C" as epc,
            min((i ->> 1)::timestamptz) as since, max((i ->> 2)::timestamptz) as until
        from jsonb_array_elements(items) i
        group by 1
    ) t
    left join lateral (
        select * from tracking.asset x where x.tenant_id = $1 and x.epc = t.epc limit 1
    ) a on true
    left join lateral (
        select x.moved_at, x.to_location_id
        from tracking.movement x
        where a.last_seen_at >= t.since
            and x.tenant_id = $1 and x.epc = t.epc and x.moved_at < t.since
        order by x.moved_at desc
        limit 1
    ) m on true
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
    where m.tenant_id = $1
$$;

-- What the reads in the items' spans change: assets as they were and will be, and movements.
create or replace function tracking._work_out(
    tenant_id integer, items jsonb, span interval, prefixes text[],
    out left_locations integer[], out assets tracking.asset[], out lost_epcs text[],
    out old_movements tracking.movement[], out new_movements tracking.movement[]
) language plpgsql stable as $$
#variable_conflict use_variable
begin
    with spans as materialized (
        -- Sorting by a number is cheaper than by EPCs, which mostly begin alike.
        select row_number() over () as n, * from tracking._spans(tenant_id, items, span)
    ), reads as (
        select s.*, r.*
        from spans s
        cross join lateral (
            select x.read_at, x.device_id, x.antenna, x.rssi
            from iot.tag_read x
            where x.tenant_id = tenant_id and x.epc = s.epc collate "C"
                and x.read_at between s.since and s.until
            offset 0
        ) r
        where prefixes = '{}' or tracking._passes_filter(s.epc, s.epc_uri, prefixes)
        offset 0
    ), sightings as (
        -- An asset is in one place at an instant: that of the strongest read.
        select distinct on (r.n, r.read_at)
            r.n, r.read_at, z.location_id, r.since, r.first_seen_at, r.first_location_id,
            r.start_location_id, r.old_location_id, r.late, r.recent, r.epc collate "C" as epc
        from reads r
        join tracking._zones(tenant_id) z
            on z.device_id = r.device_id and coalesce(z.antenna, r.antenna) = r.antenna
            and z.since <= r.read_at and (r.rssi < z.min_rssi) is not true
        order by r.n, r.read_at, r.rssi desc nulls last, z.device_rank, r.antenna, z.precedence
    ), steps as materialized (
        -- The sightings that matter: each that moves the asset, and its last.
        select * from (
            select
                s.*,
                lag(s.location_id, 1, s.start_location_id) over in_time as from_location_id,
                lead(false, 1, true) over in_time as is_last,
                first_value(s.read_at) over in_time as earliest_at,
                first_value(s.location_id) over in_time as earliest_location_id
            from sightings s
            window in_time as (partition by s.n order by s.read_at rows unbounded preceding)
        ) w
        where w.is_last or w.from_location_id <> w.location_id
    ), moves as materialized (
        select s.epc, s.since, s.late, s.recent,
            (tenant_id, s.from_location_id, s.read_at, s.location_id, s.epc)::tracking.movement as m
        from steps s
        where s.from_location_id <> s.location_id
    ), stored as materialized (
        -- The movements in a span are up for replacement; those just before it, for withdrawal.
        select a.epc, a.since, h.m
        from (
            select v.epc, v.since from moves v where v.recent and not v.late group by 1, 2
            union all
            select s.epc collate "C", s.since from spans s where s.late
        ) a
        cross join lateral (
            select x as m from tracking.movement x
            where x.tenant_id = tenant_id and x.epc = a.epc and x.moved_at >= a.since - span
            offset 0
        ) h
    ), standing as materialized (
        select unnest(case
            when cardinality(g.moves) < 3 then g.moves else tracking._drop_bounces(g.moves, span)
        end) as m
        from (
            select array_agg(c.m order by (c.m).moved_at) as moves
            from (
                select h.epc, h.m from stored h where (h.m).moved_at < h.since
                union all
                select v.epc, v.m from moves v
            ) c
            group by c.epc
        ) g
    ), lost as materialized (
        -- No read counts for these any more.
        select s.epc collate "C" as epc, s.old_location_id
        from spans s where s.late and s.start_location_id is null
        except
        select s.epc, s.old_location_id from steps s where s.late and s.is_last
    )
    select
        array(
            select s.old_location_id from steps s where s.is_last
            union all
            select l.old_location_id from lost l
        ),
        array(
            select (
                tenant_id, s.location_id, s.read_at,
                case when s.start_location_id is null then s.earliest_at else s.first_seen_at end,
                case
                    when s.start_location_id is null then s.earliest_location_id
                    else s.first_location_id
                end,
                s.epc,
                case when s.old_location_id is null then iot.epc_uri(s.epc) end
            )::tracking.asset
            from steps s where s.is_last
        ),
        array(select l.epc from lost l),
        array(select h.m from stored h except select g.m from standing g),
        array(select g.m from standing g except select h.m from stored h)
    into left_locations, assets, lost_epcs, old_movements, new_movements;
end
$$;
