-- One token, one installation. A site names itself in each request. A rebuilt or restored site has
-- a new name, and takes over once the one before it is overdue. If that one then comes back, both
-- are alive: it gets the token again, and the newcomer is refused for as long as it keeps pushing.

-- At a site. A copy of the database starts a new line of ids. A restart of the server continues the
-- line, so that a copy of its disk, which must be started, differs from the original too.
create or replace function fleet._identify(tenant text)
returns uuid[] language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
    id integer := (fleet._lock_link(tenant)).tenant_id;
begin
    insert into fleet.identity as i (tenant_id, place, server_started_at, ids)
    select
        id, d.oid || '/' || 'fleet.identity'::regclass::oid, pg_postmaster_start_time(),
        array[gen_random_uuid()]
    from pg_database d where d.datname = current_database()
    on conflict (tenant_id) do update set
        place = excluded.place, server_started_at = excluded.server_started_at,
        ids = excluded.ids || case when i.place = excluded.place then i.ids[:9] end
    where (i.place, i.server_started_at) <> (excluded.place, excluded.server_started_at);
    return (select i.ids from fleet.identity i where i.tenant_id = id);
end
$$;
comment on function fleet._identify(text) is
'The ids under which a tenant pushes and has pushed, newest first.';

-- After a contest, this is how long the holder may be silent without losing the token.
create or replace function fleet._contest_length()
returns interval language sql immutable as $$
    select interval '25 hours'
$$;

-- Batches are numbered in the order in which they were read from the site's tables. The clock keeps
-- the numbers rising when old rows are restored into these tables.
create or replace function fleet._number_batch(tenant_id integer)
returns bigint language sql as $$
    update fleet.identity i
    set batch_number = greatest(i.batch_number + 1, (extract(epoch from now()) * 1000)::bigint)
    where i.tenant_id = _number_batch.tenant_id
    returning i.batch_number
$$;

-- At a hub. The claim on a token after a request. It is the sender's unless that is to be refused.
-- The predecessor is the holder's id before its restart, the displaced is the installation that the
-- holder took over from, and the ousted is the newcomer that lost the token to a returning one.
create or replace function fleet._claimed(
    claim fleet.claim, sender fleet.sender, moment timestamptz
) returns fleet.claim language plpgsql stable as $$
declare
    id uuid := sender.ids[1];
    renewed fleet.claim;
begin
    if claim.holder is null or claim.holder = id then
        renewed := claim;
    elsif claim.ousted = any(sender.ids) and claim.held_until > moment then
        claim.contested_at := moment;
        return claim;
    elsif claim.holder = any(sender.ids) then
        renewed.predecessor := claim.holder;
        renewed.restarted_at := moment;
        renewed.displaced := claim.displaced;
        renewed.ousted := claim.ousted;
        renewed.contested_at := claim.contested_at;
    elsif claim.predecessor = id and claim.restarted_at > moment - interval '5 minutes' then
        -- It may have been sent just before the restart.
        return claim;
    elsif claim.predecessor = id or claim.displaced = any(sender.ids) then
        renewed.ousted := claim.holder;
        renewed.contested_at := moment;
    elsif claim.held_until > moment then
        claim.contested_at := moment;
        return claim;
    else
        renewed.displaced := claim.holder;
    end if;
    renewed.holder := id;
    renewed.held_until := moment + case
        when renewed.contested_at > moment - fleet._contest_length() then fleet._contest_length()
        else least(coalesce(sender.lease, '0'), '1 hour')
    end;
    return renewed;
end
$$;

-- Settles a request of a site that names itself, and gives the refusal, if any.
--
-- A batch may arrive late, or twice. Readings count in any order, except that those read before a
-- span was cleared may be the very ones that it withdrew. Anything else must be the newest batch,
-- or it could put back an old setting, or clear the readings that were sent to stay.
create or replace function fleet._judge_sender(
    inout claim fleet.claim, sender fleet.sender, batch_type text, out refusal fleet.answer
) language plpgsql as $$
declare
    moment timestamptz := clock_timestamp();
begin
    claim := fleet._claimed(claim, sender, moment);
    if claim.holder <> sender.ids[1] and claim.contested_at = moment then
        refusal := fleet._refusal(
            409, 'another live installation pushes with this token',
            'Each site needs its own, from "waypost customers register". If this one replaces the '
            'other, stop that and get a token from "waypost customers rotate", or wait until '
            || to_char(claim.held_until at time zone 'UTC', 'YYYY-MM-DD HH24:MI "UTC."')
        );
    elsif claim.holder <> sender.ids[1] or sender.batch_number < (case batch_type
        when 'measurements' then claim.cleared_at_number else claim.last_number
    end) then
        refusal := fleet._refusal(412, 'a later batch has overtaken this one', 'Make it anew.');
    else
        claim.last_number := greatest(claim.last_number, sender.batch_number);
        if batch_type = 'rewrites' then
            claim.cleared_at_number := sender.batch_number;
        end if;
    end if;
end
$$;

create or replace function fleet._end_lease(token text, installation uuid)
returns void language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
    id integer := fleet._customer_of(token);
    held fleet.claim := (select s.claim from fleet.customer_state s where s.tenant_id = id);
    ended fleet.claim := held;
begin
    ended.held_until := now();
    if held.holder = installation
        and (held.contested_at > now() - fleet._contest_length()) is not true
    then
        update fleet.customer_state s set claim = ended where s.tenant_id = id and s.claim = held;
    end if;
end
$$;
comment on function fleet._end_lease(text, uuid) is
'A pusher says that it stops, so that an installation that replaces it need not wait.';
