-- What a site does about each answer of the hub.

create or replace function fleet._rest_after(failures integer)
returns interval language sql immutable as $$
    select interval '1 minute' * coalesce((array[1, 2, 5, 10])[failures], 30)
$$;

-- Only a hub's own answer clears rows: a proxy or a captive portal may say 200 too.
create or replace function fleet._is_receipt(reply jsonb)
returns boolean language sql immutable as $$
    select coalesce(reply @@ 'strict $.accepted >= 0 && $.rejected >= 0', false)
$$;

create or replace function fleet._hold_off(link fleet.link, state text, wait interval, error text)
returns void language plpgsql as $$
begin
    update fleet.link l set
        state = _hold_off.state, next_attempt_at = now() + wait, last_error = left(error, 500),
        consecutive_failures = l.consecutive_failures + (_hold_off.state <> 'throttled')::integer
    where l.tenant_id = link.tenant_id;
end
$$;

-- Every hundredth success doubles the row limits, in case the hub's limit was raised.
create or replace function fleet._note_success(
    link fleet.link, known_as text, protocol integer, error text
) returns void language plpgsql as $$
declare
    is_other_hub boolean := coalesce(link.known_as <> known_as, false);
begin
    update fleet.link l set
        state = 'up', consecutive_failures = 0, next_attempt_at = null, last_synced_at = now(),
        last_error = left(error, 500), known_as = _note_success.known_as,
        successes = l.successes + 1, hub_protocol = protocol, hub_asked_at = now(),
        history_planned = l.history_planned and not is_other_hub,
        row_limits = case when l.successes % 100 < 99 then l.row_limits else (
            select coalesce(jsonb_object_agg(e.key, e.value::integer * 2), '{}')
            from jsonb_each(l.row_limits) e where e.value::integer < 100000
        ) end
    where l.tenant_id = link.tenant_id;
    if is_other_hub then
        delete from fleet.pushed_item p where p.tenant_id = link.tenant_id;
        delete from fleet.planned_meter p where p.tenant_id = link.tenant_id;
    elsif protocol > link.hub_protocol then
        -- The older hub passed over the settings that it did not know, and kept the names of what
        -- was removed from those that took them.
        update fleet.pushed_item p set version = null
        from fleet._catalog c
        where p.tenant_id = link.tenant_id and p.batch_type in ('sites', 'devices')
            and (c.tenant_id, c.batch_type, c.uuid) = (p.tenant_id, p.batch_type, p.uuid)
            and (c.protocol > link.hub_protocol or c.label in (
                select r.name from metering.removal r where r.tenant_id = link.tenant_id
            ));
    end if;
end
$$;

-- Returns how many rows were given up on. What a rejected row lacks is most often its site or its
-- meter, so those go again first. A hub that says it lacks them has lost their corrections too.
create or replace function fleet._settle(link fleet.link, batch fleet.batch, reply jsonb)
returns integer language plpgsql as $$
begin
    if (reply ->> 'rejected')::numeric > 0 then
        update fleet.pushed_item p set version = null
        where p.tenant_id = link.tenant_id and p.attempts = 0 and batch.batch_type <> 'sites'
            and p.batch_type not in (batch.batch_type, 'rewrites') and (
                p.batch_type in ('sites', 'devices')
                or batch.batch_type = 'measurements'
                and reply @? '$.errors[*].reason ? (@ starts with "unknown_device")'
            );
    end if;
    if batch.batch_type = 'measurements' then
        return fleet._settle_measurements(link.tenant_id, batch, reply);
    elsif batch.batch_type = 'rewrites' then
        -- The hub has emptied those spans, and is now sent what they hold.
        perform fleet._plan_meter(link.tenant_id, w.meter_id, tstzrange(w.since, w.until))
        from jsonb_to_recordset(batch.ticket) t (uuid uuid)
        join metering.rewrite w on w.tenant_id = link.tenant_id and w.uuid = t.uuid;
    end if;
    return fleet._settle_items(link.tenant_id, batch, reply);
end
$$;

create or replace function fleet._record_failure(
    link fleet.link, batch fleet.batch, status integer, retry_after integer, error text
) returns text language plpgsql as $$
begin
    if status = 413 and batch.row_count > 1 then
        update fleet.link l set
            row_limits = l.row_limits || jsonb_build_object(batch.batch_type, batch.row_count / 2),
            successes = 0
        where l.tenant_id = link.tenant_id;
        return 'smaller';
    elsif status = 401 then
        -- One try an hour finds out whether the customer has been enabled again.
        perform fleet._hold_off(link, 'unauthorized', '1 hour', error);
        return 'unauthorized';
    elsif status = 429 then
        perform fleet._hold_off(
            link, 'throttled',
            least(greatest(coalesce(retry_after, 60), 1), 86400) * interval '1 second', error
        );
        return 'throttled';
    elsif status = 412 then
        perform fleet._hold_off(link, 'throttled', '1 second', error);
        return 'throttled';
    elsif status = 400 then
        -- The hub may have been put back to a release that does not know this type of batch.
        update fleet.link l set hub_protocol = null, hub_asked_at = null
        where l.tenant_id = link.tenant_id and l.hub_protocol > 1;
    end if;
    perform fleet._hold_off(
        link, 'failing', fleet._rest_after(link.consecutive_failures + 1), error
    );
    return case when status = 409 then 'refused' else 'failing' end;
end
$$;

create or replace function fleet._record_answer(
    tenant text, batch_type text, row_count integer, ticket jsonb, body bytea,
    status integer, reply text, retry_after integer default null, known_as text default null,
    out outcome text, out rejected integer, out given_up integer, out error text, out wait interval
) language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
    link fleet.link := fleet._lock_link(tenant);
    batch fleet.batch := (batch_type, row_count, null, ticket, body);
    document jsonb := core._try_json(reply);
begin
    error := concat(
        'HTTP ' || status || ': ', case when status = 200 then 'not a hub''s answer: ' end,
        coalesce(document ->> 'message', left(reply, 400)),
        case when status = 409 then '. ' || (document ->> 'hint') end
    );
    if status = 200 and fleet._is_receipt(document) then
        rejected := least((document ->> 'rejected')::numeric, row_count);
        error := case when rejected > 0 then concat(
            'the hub rejected ', rejected, ' ', batch_type,
            ': ' || (document #>> '{errors,0,reason}')
        ) end;
        given_up := fleet._settle(link, batch, document);
        perform fleet._note_success(
            link, coalesce(known_as, link.url),
            case when document @@ '$.protocol >= 2' then 2 else 1 end, error
        );
    elsif status = 413 and row_count = 1 and length(body) > 1024 then
        -- One outsize row is at fault. A hub that takes no ordinary row is failing.
        rejected := 1;
        given_up := fleet._settle(link, batch, jsonb_build_object(
            'rejected', 1,
            'errors', jsonb_build_array(jsonb_build_object('row', 0, 'reason', error))
        ));
    else
        outcome := fleet._record_failure(link, batch, status, retry_after, error);
        select l.next_attempt_at - now() into wait
        from fleet.link l where l.tenant_id = link.tenant_id;
    end if;
    outcome := coalesce(outcome, case when rejected > 0 then 'rejected' else 'sent' end);
    if outcome <> 'sent' then
        perform fleet._release_claims(link.tenant_id);
    end if;
end
$$;
comment on function fleet._record_answer(
    text, text, integer, jsonb, bytea, integer, text, integer, text
) is
'Acts on the hub''s answer to a batch; with a null status, on why none came. The outcome is sent, '
'rejected (some rows), smaller, throttled, unauthorized, refused or failing. Only a 200 clears '
'rows.';
