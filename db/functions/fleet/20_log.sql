-- The hub's log of requests.

call core._define_setting(
    'fleet.event_retention', 'interval', '30 days',
    'How long a hub keeps a line of fleet.ingest_events.', min => '1 hour', max => '100 years'
);

-- No rate limit bounds the requests that are turned away, so past 30 of them in a minute the
-- latest line of that status counts the rest. Returns whether it did.
create or replace function fleet._fold_refusal(tenant_id integer, status integer)
returns boolean language plpgsql as $$
declare
    minute timestamptz := date_trunc('minute', clock_timestamp());
begin
    update fleet.ingest_event e set requests = e.requests + 1
    where e.tenant_id = _fold_refusal.tenant_id and e.status = _fold_refusal.status
        and e.received_at = (
            select max(r.received_at) from fleet.ingest_event r
            where r.tenant_id = _fold_refusal.tenant_id and r.status = _fold_refusal.status
                and r.received_at >= minute
            having count(*) >= 30
        );
    return found;
end
$$;

-- Saves a customer's state with the outcome of a request. A refusal that holds no state does not
-- wait for a push under way, which has the later word anyway.
create or replace function fleet._note_outcome(event fleet.ingest_event, state fleet.customer_state)
returns void language plpgsql as $$
declare
    lag double precision := date_part('epoch', event.lag);
begin
    if state.tenant_id is null then
        select s.* into state
        from fleet.customer_state s where s.tenant_id = event.tenant_id
        for no key update skip locked;
        if not found then
            return;
        end if;
    end if;
    if event.status = 200 then
        state.first_seen_at := coalesce(state.first_seen_at, event.received_at);
        state.last_seen_at := event.received_at;
        state.consecutive_failures := 0;
        state.last_batch_rows := event.rows_accepted + event.rows_rejected;
        state.last_batch_spread := event.time_spread;
    else
        state.consecutive_failures := least(state.consecutive_failures, 2e9) + 1;
    end if;
    update fleet.customer_state s set
        rested_at = state.rested_at, claim = state.claim, first_seen_at = state.first_seen_at,
        last_seen_at = state.last_seen_at, consecutive_failures = state.consecutive_failures,
        last_error = event.error, last_batch_rows = state.last_batch_rows,
        last_batch_spread = state.last_batch_spread
    where s.tenant_id = event.tenant_id;
    if lag is null or event.status <> 200 then
        return;
    end if;
    insert into fleet.traffic as t
        (tenant_id, hour, batches, row_count, lag_seconds_sum, lag_seconds_max)
    values (
        event.tenant_id, date_trunc('hour', event.received_at, 'UTC'), 1, event.rows_accepted,
        lag, lag
    )
    on conflict on constraint traffic_pkey do update set
        batches = t.batches + 1, row_count = t.row_count + excluded.row_count,
        lag_seconds_sum = t.lag_seconds_sum + excluded.lag_seconds_sum,
        lag_seconds_max = greatest(t.lag_seconds_max, excluded.lag_seconds_max);
end
$$;

-- Logs an answer, and returns it. A request is unlimited if it spent none of the allowance.
create or replace function fleet._log(
    tenant_id integer, request fleet.request, answer fleet.answer,
    is_unlimited boolean default false, state fleet.customer_state default null
) returns fleet.answer language plpgsql as $$
declare
    moment timestamptz := clock_timestamp();
    event fleet.ingest_event := (
        tenant_id, moment, gen_random_uuid(), answer.status, 1, left(request.batch_type, 20),
        request.batch_bytes, left(request.client_hwm, 50), coalesce(answer.accepted, 0),
        coalesce(answer.duplicates, 0), coalesce(jsonb_array_length(answer.errors), 0),
        answer.last_at - answer.first_at,
        moment - case when answer.last_at > moment then moment else answer.last_at end,
        left(coalesce(
            answer.error,
            'row ' || (answer.errors #>> '{0,row}') || ': ' || (answer.errors #>> '{0,reason}')
        ), 500)
    );
begin
    -- A verification that is told to wait is no failure to push.
    if request.batch_type is distinct from 'verify' or state.tenant_id is not null then
        perform fleet._note_outcome(event, state);
    end if;
    if is_unlimited then
        if fleet._fold_refusal(tenant_id, answer.status) then
            return answer;
        end if;
    end if;
    insert into fleet.ingest_event (
        tenant_id, received_at, id, status, requests, batch_type, batch_bytes, client_hwm,
        rows_accepted, rows_duplicate, rows_rejected, time_spread, lag, error
    ) select event.*;
    return answer;
end
$$;

create or replace function fleet._expire_events()
returns bigint language plpgsql as $$
declare
    due record;
    gone bigint;
    total bigint := 0;
begin
    for due in
        select s.tenant_id, now() - s.value::interval as cutoff
        from core._settings s where s.key = 'fleet.event_retention'
        union all
        select 0, now() - core._setting(null, 'fleet.event_retention')::interval
    loop
        continue when not exists (
            select 1 from fleet.ingest_event e
            where e.tenant_id = due.tenant_id and e.received_at < due.cutoff
        );
        delete from fleet.ingest_event e
        where e.tenant_id = due.tenant_id and e.received_at < coalesce((
            select o.received_at from fleet.ingest_event o
            where o.tenant_id = due.tenant_id and o.received_at < due.cutoff
            order by o.received_at offset 20000 limit 1
        ) + interval '1 microsecond', due.cutoff);
        get diagnostics gone = row_count;
        total := total + gone;
        exit when total >= 20000;
    end loop;
    -- Lines age without pause, so only a full round asks for another at once.
    return case when total >= 20000 then total else 0 end;
end
$$;
call core._register_job('fleet.expire_events', 'fleet._expire_events', '10 minutes');

create or replace function fleet._expire_traffic()
returns bigint language sql as $$
    with gone as (delete from fleet.traffic where hour < now() - interval '25 hours' returning 1)
    select count(*) from gone
$$;
call core._register_job('fleet.expire_traffic', 'fleet._expire_traffic', '1 hour');
