-- Locks last for a transaction, so they hold behind a pooler, and their keys use all 64 bits.
-- Take several in the order name, tenant, key.
create or replace function core._lock_key(name text, tenant_id integer, key text)
returns bigint language plpgsql stable as $$
begin
    -- With an older snapshot, the holder would not see what the previous holder committed.
    if current_setting('transaction_isolation') <> 'read committed' then
        raise exception 'this call needs a READ COMMITTED transaction'
        using errcode = 'WP400', hint = 'Begin it with ISOLATION LEVEL READ COMMITTED.';
    end if;
    return hashtextextended(name || '/' || key, coalesce(tenant_id, 0));
end
$$;

create or replace function core._lock(name text, tenant_id integer, key text default '')
returns void language sql as $$
    select pg_advisory_xact_lock(core._lock_key(name, tenant_id, key))
$$;

create or replace function core._try_lock(name text, tenant_id integer, key text default '')
returns boolean language sql as $$
    select pg_try_advisory_xact_lock(core._lock_key(name, tenant_id, key))
$$;
