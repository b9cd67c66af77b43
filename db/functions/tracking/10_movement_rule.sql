-- The one judgement of where a tag is. Its results are the rows of tracking.movement, and
-- shipments go by those.

call core._define_setting(
    'tracking.evidence_window', 'interval', '00:00:05',
    'Reads of a tag less than this apart compete. At 0 the last read wins, and doors believe '
    'every read. A change rebuilds the history.',
    min => '0', max => '1 minute', on_change => 'tracking._queue_rebuild'
);
call core._define_setting(
    'tracking.evidence_lead', 'numeric', '3',
    'An asset leaves a place only for one whose evidence is more than this many dB stronger. '
    'A change rebuilds the history.',
    min => '0', max => '60', on_change => 'tracking._queue_rebuild'
);
call core._define_setting(
    'tracking.bounce_window', 'interval', '00:05:00',
    'A move that repeats a movement sooner than this is a bounce. A change rebuilds the history.',
    min => '0', max => '1 day', on_change => 'tracking._queue_rebuild'
);

-- A read's power in nanowatts. One without an RSSI counts as a middling one. Sums of numerics are
-- exact, so no verdict depends on where the adding began.
create or replace function tracking._power(rssi real)
returns numeric language sql immutable as $$
    select (10 ^ (coalesce(rssi, -60)::float8 / 10 + 6))::numeric
$$;

-- Goes through one asset's reads from `since` to `until`, starting at a place (null: nowhere yet),
-- and returns each change of place. The arrays hold the reads in order, a window further each way.
--
-- A place's evidence at a moment is the sum of its reads' powers, each weighted by how much of the
-- window is left between the read and that moment. A read takes the asset to its place if no place
-- has more evidence just then, and it has `ratio` times that of the place where the asset is.
--
-- Over time a read's weight is a triangle, so a place's evidence is a line, base + slope * time,
-- that bends at three corners for each read. Passing each corner once keeps the work linear.
create or replace function tracking._judge(
    tenant_id integer, epc text, place integer, since timestamptz, until timestamptz,
    span interval, ratio numeric,
    times timestamptz[], places integer[], rssis real[], devices integer[], antennas smallint[]
) returns tracking.movement[] language plpgsql stable as $$
declare
    known integer[] := '{}'::integer[];
    bases numeric[] := '{}'::numeric[];
    slopes numeric[] := '{}'::numeric[];
    -- The next read to pass each of its corners: a window before it, at it, and a window after.
    coming integer[] := '{1,1,1}'::integer[];
    unrivalled boolean := span = '0' or places[1] = all(places);
    evidence numeric[];
    strongest numeric;
    bend numeric;
    moment numeric;
    j integer;
    k integer;
    lead_db real;
    reads integer;
    peak real;
    moves tracking.movement[] := '{}'::tracking.movement[];
begin
    for i in 1..cardinality(times) loop
        continue when places[i] = place or times[i] not between since and until
            or (span = '0' and times[i] = times[i - 1]);
        if not unrivalled then
            for corner in 1..3 loop
                while times[coming[corner]] + (corner - 2) * span < times[i] loop
                    j := coming[corner];
                    coming[corner] := j + 1;
                    if places[j] <> all(known) then
                        known := known || places[j];
                    end if;
                    k := array_position(known, places[j]);
                    bend := tracking._power(rssis[j]) * case corner when 2 then -2 else 1 end;
                    slopes[k] := coalesce(slopes[k], 0) + bend;
                    bases[k] := coalesce(bases[k], 0)
                        - bend * extract(epoch from times[j] + (corner - 2) * span);
                end loop;
            end loop;
            moment := extract(epoch from times[i]);
            strongest := 0;
            for p in 1..cardinality(known) loop
                evidence[p] := bases[p] + slopes[p] * moment;
                strongest := greatest(strongest, evidence[p]);
            end loop;
            k := array_position(known, place);
            continue when evidence[array_position(known, places[i])] < strongest
                or strongest <= ratio * evidence[k];
            lead_db := round(10 * log((strongest / nullif(evidence[k], 0))::float8)::numeric, 1);
        end if;

        reads := 0;
        peak := null;
        j := i;
        while times[j - 1] > times[i] - span loop
            j := j - 1;
        end loop;
        while j = i or times[j] < times[i] + span loop
            if places[j] = places[i] then
                reads := reads + 1;
                peak := greatest(peak, rssis[j]);
            end if;
            j := j + 1;
        end loop;
        moves := moves || (
            tenant_id, place, times[i], places[i], epc, devices[i], null, reads, peak, lead_db,
            antennas[i]
        )::tracking.movement;
        place := places[i];
    end loop;
    return moves;
end
$$;

-- One asset's moves in time order, with each bounce and the movements that it withdraws marked.
create or replace function tracking._mark_bounces(moves tracking.movement[], span interval)
returns tracking.movement[] language plpgsql stable as $$
declare
    standing integer[] := '{}'::integer[];
    withdrawn integer;
begin
    <<each_move>>
    for i in 1..cardinality(moves) loop
        moves[i].withdrawn_at := null;
        for s in reverse cardinality(standing)..1 loop
            exit when moves[standing[s]].moved_at + span <= moves[i].moved_at;
            if moves[standing[s]].from_location_id = moves[i].from_location_id
                and moves[standing[s]].to_location_id = moves[i].to_location_id
            then
                foreach withdrawn in array standing[s + 1:] || i loop
                    moves[withdrawn].withdrawn_at := moves[i].moved_at;
                end loop;
                standing := standing[:s];
                continue each_move;
            end if;
        end loop;
        standing := standing || i;
    end loop;
    return moves;
end
$$;

-- Where an asset was judged to be at an instant, bounces included; no row before it was placed.
create or replace function tracking._place_at(asset tracking.asset, moment timestamptz)
returns table (location_id integer) language sql stable as $$
    select coalesce((
        select m.to_location_id from tracking.movement m
        where (m.tenant_id, m.epc) = (asset.tenant_id, asset.epc) and m.moved_at <= moment
        order by m.moved_at desc
        limit 1
    ), asset.first_location_id)
    where asset.first_seen_at <= moment
$$;
