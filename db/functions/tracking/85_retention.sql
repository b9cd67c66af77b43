-- The earliest time that a tenant's waiting work bears on; infinity if none waits. A long queue
-- is not looked through, and may bear on any time.
create or replace function tracking._pending_from(tenant_id integer)
returns timestamptz language plpgsql stable as $$
begin
    return (
        with messages as materialized (
            select tracking._corrected_items(
                tenant_id, jsonb_path_query_array(q.message, 'strict $[*] ? (@.type() == "array")')
            ) || jsonb_path_query_array(q.message, 'strict $[*] ? (@.type() == "object")') as items
            from pgmq.q_tracking_reads q
            where q.headers -> 'tenant_id' = to_jsonb(tenant_id)
            union all
            select q.message from pgmq.q_tracking_shipments q
            where q.headers -> 'tenant_id' = to_jsonb(tenant_id)
            limit 300
        )
        select coalesce(min(w.since), 'infinity')
        from (
            select case
                when jsonb_typeof(i) = 'array' then (i ->> 1)::timestamptz
                when i ? 'image' then (
                    select c.read_at from iot.camera_read c
                    where (c.tenant_id, c.image) = (_pending_from.tenant_id, i ->> 'image')
                )
                when not i ? 'resume' then '-infinity'
            end
            from messages m, jsonb_array_elements(m.items) i
            union all
            select min(b.since) from tracking.backlog b where b.tenant_id = _pending_from.tenant_id
            union all
            select '-infinity' from messages having count(*) = 300
        ) w (since)
    );
end
$$;

-- Moves each tenant's horizon on, though never past work that waits, and deletes reads behind it.
-- The horizon trails the retention by enough for a read that was accepted to commit. Deleting
-- trails the horizon by the reads that the judgement of later ones looks back at.
create or replace function tracking._expire_reads()
returns bigint language plpgsql as $$
declare
    id integer;
    rules tracking.shipment_rules;
    margin interval;
    done bigint := 0;
begin
    for id in
        select t.tenant_id from core.tenant t where iot._retained_from(t.tenant_id) is not null
    loop
        rules := tracking._shipment_rules(id);
        margin := greatest(3 * rules.pack_window, rules.bounce_window, rules.shortest_trip)
            + iot._direction_reach();
        -- A correction or a replay holds this lock: its work is in no queue.
        if core._try_lock('tracking.horizon', id) then
            perform iot._advance_horizon(id, least(
                iot._retained_from(id) - interval '10 minutes', tracking._pending_from(id) - margin
            ));
        end if;
        -- Until this commits, others go by the horizon as it was. A long stride asks for another
        -- round at once.
        done := done + iot._expire_reads(id, rules.horizon - margin, (50000 - done)::integer)
            + (iot._horizon(id) > rules.horizon + interval '10 minutes')::integer;
        exit when done >= 50000;
    end loop;
    return done;
end
$$;
call core._register_job('tracking.expire_reads', 'tracking._expire_reads', '1 minute');
