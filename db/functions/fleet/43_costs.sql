-- Bills are worked out as they are read, so this reads only those of one month and one page.
create or replace function fleet.list_costs(
    month date default null, search text default null, after text default null,
    page_size integer default 50
) returns table (
    code text, name text, currency text, amount numeric, bills bigint, is_open boolean,
    is_complete boolean, interpolated boolean, has_anomaly boolean, page_key text
) language plpgsql stable security definer
set search_path = pg_catalog, pg_temp as $$
declare
    first_day date := date_trunc('month', coalesce(month, current_date)::timestamp);
    wanted integer := core._page_size(page_size);
    last_code text := split_part(after, ':', 1);
    last_currency text := split_part(after, ':', 2);
    codes text[];
    names text[];
begin
    -- The last page's last customer may have more currencies.
    select array_agg(p.code), array_agg(p.name) into codes, names
    from (
        select * from fleet._page_of_customers(search, null, last_code, wanted)
        union all
        select * from fleet._page_of_customers(last_code, null, null, null) l
        where last_code is not null and l.code = last_code
    ) p;
    return query
    select
        p.code, p.name, c.currency, c.amount, coalesce(c.bills, 0), c.is_open, c.is_complete,
        c.interpolated, c.has_anomaly, concat(p.code, ':', c.currency)
    from unnest(codes, names) p (code, name)
    left join metering.tenant_costs c
        on c.tenant = p.code and c.tenant = any(codes) and c.month = first_day
    where p.code is distinct from last_code or c.currency > last_currency
    order by p.code, c.currency
    limit wanted;
end
$$;
comment on function fleet.list_costs(date, text, text, integer) is
'A page of what each customer''s bills of a month come to, by default this month''s, in order of '
'code and after a row''s page_key. A customer has a row for each currency, or one without an '
'amount if it has no bill. The search finds text in a code or a name.';
grant execute on function fleet.list_costs to waypost_analyst;
