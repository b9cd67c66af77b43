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

-- A customer's code, and the server that holds its rows if that is not this one: see db/distribute.
create or replace function fleet._code(tenant_id integer)
returns text language plpgsql stable as $$
begin
    return (select t.code from core.tenant t where t.tenant_id = _code.tenant_id);
end
$$;

create or replace function fleet._node(tenant_id integer, out host text, out port integer)
language sql stable as $$
    select null, null::integer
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
    customer := fleet._code(tenant_id);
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
        request, fleet._refusal(401, problem, null), is_unlimited => true
    );
    return fleet._unauthorized();
end
$$;

-- Takes a customer's state for writing, after any request before this one. Null if it is being
-- decommissioned.
create or replace function fleet._take_turn(tenant_id integer)
returns fleet.customer_state language plpgsql as $$
declare
    state fleet.customer_state;
begin
    select s.* into state
    from fleet.customer_state s
    where s.tenant_id = _take_turn.tenant_id for no key update skip locked;
    if not found and fleet._hold_customer(tenant_id) then
        select s.* into state
        from fleet.customer_state s where s.tenant_id = _take_turn.tenant_id for no key update;
    end if;
    return state;
end
$$;

-- Spends one request of the allowance, which refills evenly, and settles which installation has the
-- token. Gives the state to be saved, and the refusal if there is one.
create or replace function fleet._admission(
    inout state fleet.customer_state, request fleet.request, sender fleet.sender,
    out refusal fleet.answer
) language plpgsql as $$
declare
    moment timestamptz := clock_timestamp();
    allowance integer := core._setting(state.tenant_id, 'fleet.requests_per_minute')::integer;
    rested_at timestamptz := greatest(state.rested_at, moment) + interval '1 minute' / allowance;
    excess interval := rested_at - moment - interval '1 minute';
    verdict record;
begin
    if excess > '1 millisecond' then
        refusal := fleet._refusal(
            429, 'the customer is over fleet.requests_per_minute', 'Wait as Retry-After says.',
            ceil(date_part('epoch', excess))::integer
        );
        return;
    end if;
    state.rested_at := rested_at;
    if sender.ids[1] is not null then
        verdict := fleet._judge_sender(state.claim, sender, request.batch_type);
        state.claim := verdict.claim;
        refusal := verdict.refusal;
    end if;
end
$$;

create or replace function fleet._admit_request(
    token text, batch_type text, push_cursor text default null, batch_bytes integer default null,
    out status integer, out error text, out hint text, out retry_after integer,
    out customer text, out host text, out port integer
) language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
    bearer record := fleet._bearer(token);
    refusal fleet.answer;
    node record;
begin
    if bearer.problem is not null then
        refusal := fleet._turn_away(
            bearer.tenant_id, (batch_type, push_cursor, batch_bytes)::fleet.request, bearer.problem
        );
        select refusal.status, refusal.error, refusal.hint into status, error, hint;
        return;
    end if;
    node := fleet._node(bearer.tenant_id);
    status := 200;
    customer := bearer.customer;
    host := node.host;
    port := node.port;
end
$$;
comment on function fleet._admit_request(text, text, text, integer) is
'Checks a push token before a body is read. The status is 200, or else 401, which is logged. On '
'Citus, the host and port are those of the node that holds the customer.';

create or replace function fleet._admit_verification(token text)
returns fleet.answer language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
    id integer := fleet._customer_of(token);
    request fleet.request := ('verify', null, null);
    state fleet.customer_state := fleet._take_turn(id);
    admission record;
begin
    if state.tenant_id is null then
        return fleet._turn_away(0, request, 'the customer is being decommissioned');
    end if;
    admission := fleet._admission(state, request, null);
    if (admission.refusal).status is not null then
        return fleet._log(id, request, admission.refusal, is_unlimited => true);
    end if;
    state := admission.state;
    update fleet.customer_state s set rested_at = state.rested_at where s.tenant_id = id;
    return fleet._refusal(200, null, null);
end
$$;
comment on function fleet._admit_verification(text) is
'Spends a request of the customer''s rate limit. The status is 200, or else 401 or 429.';

create or replace function fleet._log_refusal(
    token text, batch_type text, push_cursor text, batch_bytes integer, status integer, error text
) returns void language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
    id integer := (fleet._bearer(token)).tenant_id;
begin
    if fleet._hold_customer(id) then
        perform fleet._log(
            id, (batch_type, push_cursor, batch_bytes)::fleet.request,
            fleet._refusal(status, error, null), is_unlimited => true
        );
    end if;
end
$$;
comment on function fleet._log_refusal(text, text, text, integer, integer, text) is
'Logs an admitted request that never reached fleet._push, such as one with a broken body.';
