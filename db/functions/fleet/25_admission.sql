-- Who may push, and how often. A refusal is an answer and not an error, so that its line in the
-- log commits.

call core._define_setting(
    'fleet.requests_per_minute', 'integer', '1200',
    'How many requests a hub takes from a customer in a minute, at once or spread out.',
    min => '1', max => '1000000'
);

create or replace function fleet._refusal(
    status integer, error text, hint text, retry_after integer default null
) returns fleet.answer language sql immutable as $$
    select (
        status, error, hint, retry_after, null, null, null, null, null, null, null
    )::fleet.answer
$$;

-- The sender is not told which of these it is; the log is.
create or replace function fleet._unauthorized()
returns fleet.answer language sql immutable as $$
    select fleet._refusal(
        401, 'the token is missing, unknown or replaced, or its customer is disabled',
        'Send the token from the hub''s operator as X-Customer-Token.'
    )
$$;

-- Whose token this is, and why it does not count if it does not.
create or replace function fleet._bearer(
    token text, out tenant_id integer, out customer text, out customer_id uuid, out problem text
) language plpgsql stable as $$
declare
    digest bytea := core._digest(token);
begin
    select c.tenant_id, c.customer_id, case
        when not c.is_active then 'the customer is disabled'
        when c.token_digest <> digest and c.previous_expires_at <= clock_timestamp()
            then 'the token was replaced, and its grace period is over'
    end
    into tenant_id, customer_id, problem
    from fleet.customer c
    where c.token_digest = digest or c.previous_digest = digest;
    if not found then
        tenant_id := 0;
        problem := 'the token is missing or unknown';
    end if;
    customer := (select t.code from core.tenant t where t.tenant_id = _bearer.tenant_id);
end
$$;

-- Keeps a customer from being decommissioned until the transaction ends; false if it is too late.
create or replace function fleet._hold_customer(tenant_id integer)
returns boolean language plpgsql as $$
begin
    perform from fleet.customer_state s
    where s.tenant_id = _hold_customer.tenant_id
    for key share skip locked;
    return found;
end
$$;

create or replace function fleet._turn_away(tenant_id integer, request fleet.request, problem text)
returns fleet.answer language plpgsql as $$
begin
    perform fleet._log(
        case when fleet._hold_customer(tenant_id) then tenant_id else 0 end,
        request, fleet._refusal(401, problem, null)
    );
    return fleet._unauthorized();
end
$$;

-- Spends one request of the allowance, which refills evenly. If it is empty, returns the seconds
-- until it holds one again.
create or replace function fleet._spend_request(tenant_id integer)
returns integer language plpgsql as $$
#variable_conflict use_variable
declare
    allowance integer := core._setting(tenant_id, 'fleet.requests_per_minute')::integer;
    rested_at timestamptz;
    excess interval;
begin
    select s.rested_at into rested_at
    from fleet.customer_state s where s.tenant_id = tenant_id for no key update;
    rested_at := greatest(rested_at, clock_timestamp()) + interval '1 minute' / allowance;
    excess := rested_at - clock_timestamp() - interval '1 minute';
    if excess > '1 millisecond' then
        return ceil(date_part('epoch', excess));
    end if;
    update fleet.customer_state s set rested_at = rested_at where s.tenant_id = tenant_id;
    return null;
end
$$;

create or replace function fleet._admit(tenant_id integer, request fleet.request)
returns fleet.answer language plpgsql as $$
declare
    wait integer;
begin
    if not fleet._hold_customer(tenant_id) then
        return fleet._turn_away(0, request, 'the customer is being decommissioned');
    end if;
    wait := fleet._spend_request(tenant_id);
    if wait is null then
        return fleet._refusal(200, null, null);
    end if;
    return fleet._log(tenant_id, request, fleet._refusal(
        429, 'the customer is over fleet.requests_per_minute', 'Wait as Retry-After says.', wait
    ));
end
$$;

create or replace function fleet._admit_request(
    token text, batch_type text, push_cursor text default null, batch_bytes integer default null
) returns fleet.answer language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
    bearer record := fleet._bearer(token);
    request fleet.request := (batch_type, push_cursor, batch_bytes);
    answer fleet.answer;
begin
    if bearer.problem is not null then
        return fleet._turn_away(bearer.tenant_id, request, bearer.problem);
    end if;
    answer := fleet._admit(bearer.tenant_id, request);
    answer.customer := bearer.customer;
    return answer;
end
$$;
comment on function fleet._admit_request(text, text, text, integer) is
'Checks a push token and the customer''s rate limit before a body is read. The status is 200, or '
'else 401 or 429, which is logged.';

create or replace function fleet._log_refusal(
    token text, batch_type text, push_cursor text, batch_bytes integer, status integer, error text
) returns void language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
    id integer := (fleet._bearer(token)).tenant_id;
begin
    if fleet._hold_customer(id) then
        perform fleet._log(
            id, (batch_type, push_cursor, batch_bytes)::fleet.request,
            fleet._refusal(status, error, null)
        );
    end if;
end
$$;
comment on function fleet._log_refusal(text, text, text, integer, integer, text) is
'Logs an admitted request that never reached fleet.ingest, such as one with a broken body.';
