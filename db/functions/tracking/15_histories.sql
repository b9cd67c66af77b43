-- Brings assets and their movements in line with the judgement, for a span of each one's reads.

-- Each asset as it is stored, and where it was just before its span. It is late if the span
-- reaches back to reads that were judged before.
--
-- A movement without a device is stored without the bounces that followed it, so within its bounce
-- window the place is not known, and a late span starts at that movement.
create or replace function tracking._spans(
    tenant_id integer, epcs text[], sinces timestamptz[], untils timestamptz[], bounce interval
) returns table (
    n bigint, epc text, since timestamptz, until timestamptz, start_location_id integer,
    late boolean, old tracking.asset
) language sql stable as $$
    select
        t.n, t.epc, case when m.is_partial then m.moved_at else t.since end, t.until,
        case
            when (a.old).last_seen_at < t.since then (a.old).location_id
            when m.is_partial then m.from_location_id
            when (a.old).first_seen_at < t.since
                then coalesce(m.to_location_id, (a.old).first_location_id)
        end,
        ((a.old).last_seen_at >= t.since) is true, a.old
    from unnest(epcs, sinces, untils) with ordinality t (epc, since, until, n)
    left join lateral (
        select x as old from tracking.asset x
        where x.tenant_id = _spans.tenant_id and x.epc = t.epc collate "C"
        limit 1
    ) a on true
    left join lateral (
        select x.*, x.device_id is null and x.moved_at + bounce > t.since as is_partial
        from tracking.movement x
        where (a.old).last_seen_at >= t.since
            and x.tenant_id = _spans.tenant_id and x.epc = t.epc collate "C"
            and x.moved_at < t.since
        order by x.moved_at desc
        limit 1
    ) m on true
$$;

-- An asset after a span was judged, or null if no read counts for it. While reads after the span
-- are still to be judged again, it stays where it was.
create or replace function tracking._asset_after(
    old tracking.asset, since timestamptz, until timestamptz, start_location_id integer,
    moves tracking.movement[], last_read_at timestamptz
) returns tracking.asset language plpgsql stable as $$
declare
    asset tracking.asset := old;
begin
    if start_location_id is null and moves <> '{}' then
        asset.tenant_id := moves[1].tenant_id;
        asset.epc := moves[1].epc;
        asset.epc_uri := case when old.epc is null then iot.epc_uri(asset.epc) else old.epc_uri end;
        asset.first_seen_at := moves[1].moved_at;
        asset.first_location_id := moves[1].to_location_id;
    elsif start_location_id is null and old.last_seen_at > until then
        asset.first_seen_at := greatest(old.first_seen_at, until + '1 microsecond');
    elsif start_location_id is null then
        return null;
    end if;
    if old.last_seen_at > until then
        return asset;
    end if;

    asset.location_id := coalesce(moves[cardinality(moves)].to_location_id, start_location_id);
    if last_read_at >= since then
        asset.last_seen_at := last_read_at;
    elsif old.last_seen_at >= since then
        asset.last_seen_at := greatest(
            tracking._last_read_at(old.tenant_id, old.epc, since, old.first_seen_at),
            old.first_seen_at,
            (
                select max(m.moved_at) from tracking.movement m
                where (m.tenant_id, m.epc) = (old.tenant_id, old.epc) and m.moved_at < since
            )
        );
    end if;
    return asset;
end
$$;

-- Each span, with the moves that its reads make and the time of the last of them.
create or replace function tracking._judge_spans(
    tenant_id integer, epcs text[], sinces timestamptz[], untils timestamptz[],
    span interval, ratio numeric, bounce interval, prefixes text[]
) returns table (
    epc text, since timestamptz, until timestamptz, start_location_id integer, late boolean,
    old tracking.asset, last_read_at timestamptz, moves tracking.movement[]
) language sql stable as $$
    with spans as materialized (
        select * from tracking._spans(tenant_id, epcs, sinces, untils, bounce)
    ), reach as materialized (
        select
            array_agg(case
                when prefixes = '{}' or tracking._passes_filter(s.epc, (s.old).epc_uri, prefixes)
                then s.since - span else 'infinity'
            end order by s.n) as sinces,
            array_agg(s.until + span order by s.n) as untils
        from spans s
    ), reads as materialized (
        -- The arrays keep the order of their source.
        select
            r.n, array_agg(r.read_at) as times, array_agg(r.location_id) as places,
            array_agg(r.rssi) as rssis, array_agg(r.device_id) as devices,
            array_agg(r.antenna) as antennas,
            max(r.read_at) filter (where r.read_at <= _judge_spans.untils[r.n]) as last_read_at
        from reach c, tracking._reads(tenant_id, epcs, c.sinces, c.untils) r
        group by r.n
    )
    select
        s.epc, s.since, s.until, s.start_location_id, s.late, s.old, r.last_read_at,
        case when r.n is null then '{}' else tracking._judge(
            tenant_id, s.epc, s.start_location_id, s.since, s.until, span, ratio,
            r.times, r.places, r.rssis, r.devices, r.antennas
        ) end
    -- A full join is never a loop over the one for each row of the other.
    from spans s full join reads r on r.n = s.n
$$;

-- Each asset and its movements around its span, as they are stored and as the reads now have them.
create or replace function tracking._histories(
    tenant_id integer, epcs text[], sinces timestamptz[], untils timestamptz[],
    span interval, ratio numeric, bounce interval, prefixes text[]
) returns table (
    epc text, since timestamptz, old tracking.asset, new tracking.asset,
    stored tracking.movement[], fresh tracking.movement[]
) language sql stable as $$
    with judged as materialized (
        select *
        from tracking._judge_spans(tenant_id, epcs, sinces, untils, span, ratio, bounce, prefixes)
    ), compared as materialized (
        -- The movements in a span are up for replacement; those just before it, for withdrawal.
        select
            j.epc, j.since, j.old,
            tracking._asset_after(
                j.old, j.since, j.until, j.start_location_id, j.moves, j.last_read_at
            ) as new,
            j.moves[case when j.start_location_id is null then 2 else 1 end:] as moves,
            case when j.late or (j.moves <> '{}' and (j.old).last_seen_at >= j.since - bounce)
            then array(
                select m from tracking.movement m
                where m.tenant_id = _histories.tenant_id and m.epc = j.epc collate "C"
                    and m.moved_at between j.since - bounce and j.until
                    and (m.withdrawn_at < j.since) is not true
                order by m.moved_at
            ) else '{}' end as stored
        from judged j
    )
    select c.epc, c.since, c.old, c.new, c.stored, case
        when c.stored = '{}' and cardinality(c.moves) < 3 then c.moves
        else tracking._mark_bounces(
            array(select m from unnest(c.stored) m where m.moved_at < c.since) || c.moves, bounce
        )
    end
    from compared c
$$;

-- What the reads in some spans change: assets and movements as they were and will be. An asset is
-- revised if reads that were judged before now find it elsewhere.
create or replace function tracking._asset_changes(
    tenant_id integer, epcs text[], sinces timestamptz[], untils timestamptz[],
    out old_assets tracking.asset[], out new_assets tracking.asset[],
    out old_movements tracking.movement[], out new_movements tracking.movement[], out revised jsonb
) language plpgsql stable as $$
declare
    span interval := core._span_setting(tenant_id, 'tracking.evidence_window');
    ratio numeric := 10 ^ (core._setting(tenant_id, 'tracking.evidence_lead')::float8 / 10);
    bounce interval := core._span_setting(tenant_id, 'tracking.bounce_window');
    prefixes text[] := core._setting(tenant_id, 'tracking.epc_filter')::text[];
begin
    with settled as materialized (
        select *
        from tracking._histories(tenant_id, epcs, sinces, untils, span, ratio, bounce, prefixes)
    ), changes as materialized (
        select s.epc, d.m, d.is_new, (d.m).moved_at <= (s.old).last_seen_at as is_past
        from settled s
        cross join lateral (
            select m, true from unnest(s.fresh) m where m <> all(s.stored)
            union all
            select m, false from unnest(s.stored) m where m <> all(s.fresh)
        ) d (m, is_new)
    )
    select
        array(select s.old from settled s where (s.old).epc is not null),
        array(select s.new from settled s where (s.new).epc is not null),
        array(select c.m from changes c where not c.is_new),
        array(select c.m from changes c where c.is_new),
        (
            select jsonb_agg(jsonb_build_array(r.epc, r.since, 'infinity'))
            from (
                select c.epc, (c.m).moved_at from changes c
                where c.is_past
                group by c.epc, (c.m).moved_at, (c.m).to_location_id
                having count(*) = 1
                union all
                select s.epc, s.since from settled s
                where (s.old).epc is not null
                    and ((s.old).first_seen_at, (s.old).first_location_id)
                        is distinct from ((s.new).first_seen_at, (s.new).first_location_id)
            ) r (epc, since)
        )
    into old_assets, new_assets, old_movements, new_movements, revised;
end
$$;

-- Stores what some spans change, and returns the revised assets as items for shipments.
create or replace function tracking._settle_assets(
    tenant_id integer, epcs text[], sinces timestamptz[], untils timestamptz[]
) returns jsonb language plpgsql as $$
declare
    change record := tracking._asset_changes(tenant_id, epcs, sinces, untils);
begin
    delete from tracking.movement where ctid = any(array(
        select (
            select m.ctid from tracking.movement m
            where (m.tenant_id, m.epc, m.moved_at) = (_settle_assets.tenant_id, o.epc, o.moved_at)
        )
        from unnest(change.old_movements) o
    ));
    insert into tracking.movement (
        tenant_id, from_location_id, moved_at, to_location_id, epc, device_id, withdrawn_at, reads,
        rssi, lead_db, antenna
    ) select * from unnest(change.new_movements);

    delete from tracking.asset where ctid = any(array(
        select (
            select a.ctid from tracking.asset a
            where (a.tenant_id, a.epc) = (_settle_assets.tenant_id, l.epc)
        )
        from (
            select o.epc from unnest(change.old_assets) o
            except
            select n.epc from unnest(change.new_assets) n
        ) l
    ));
    insert into tracking.asset (
        tenant_id, location_id, last_seen_at, first_seen_at, first_location_id, epc, epc_uri
    ) select * from unnest(change.new_assets)
    on conflict on constraint asset_pkey do update set
        location_id = excluded.location_id, last_seen_at = excluded.last_seen_at,
        first_location_id = excluded.first_location_id, first_seen_at = excluded.first_seen_at;

    update tracking.location l set assets = l.assets + net.assets
    from (
        select flow.location_id, sum(flow.assets) as assets
        from (
            select a.location_id, 1 as assets from unnest(change.new_assets) a
            union all
            select a.location_id, -1 from unnest(change.old_assets) a
        ) flow
        group by flow.location_id
    ) net
    where l.tenant_id = _settle_assets.tenant_id and l.location_id = net.location_id
        and net.assets <> 0;
    return coalesce(change.revised, '[]');
end
$$;
