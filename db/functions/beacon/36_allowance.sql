call core._define_setting(
    'beacon.addresses_per_hour', 'integer', '1000',
    'How many distinct addresses one client may try in an hour with a resolve token. 0: no limit.',
    min => '0', max => '100000'
);

create or replace function beacon._allowance(token text)
returns table (tenant text, addresses integer, pool uuid[])
language sql stable security definer set search_path = pg_catalog, pg_temp as $$
    select
        a.code,
        case k.scope
            when 'resolve' then core._setting(k.tenant_id, 'beacon.addresses_per_hour')::integer
            else 0
        end,
        array(select s.uuid from beacon.shard s where s.tenant_id = k.tenant_id)
    from core.authenticate(token, 'resolve') a (code)
    left join core.token k on k.digest = core._digest(token)
$$;
comment on function beacon._allowance(text) is
'Checks a token, and says how many addresses an hour a client may try with it (0 for any number), '
'and under which UUIDs an address counts.';
