-- Series of dynamic prices, such as a day-ahead market's.

create or replace function metering._series_currency(tenant_id integer, series text)
returns text language sql stable as $$
    select p.currency from metering.price_day p
    where p.tenant_id = _series_currency.tenant_id and p.series = _series_currency.series
        and cardinality(array_remove(p.prices, null)) > 0
    limit 1
$$;

-- Which of its UTC day's 96 quarter-hours holds a moment.
create or replace function metering._quarter_number(moment timestamptz)
returns integer language sql immutable as $$
    select (date_part('epoch', moment - timestamptz '1970-01-01 00:00+00')::bigint % 86400 / 900)
        ::integer + 1
$$;

create or replace function metering._save_price_day(
    tenant_id integer, series text, day date, currency text, prices numeric[]
) returns void language plpgsql as $$
begin
    perform core._checked_name('series', series), metering._checked_currency(currency);
    perform metering._checked_day('the day of a price', day);
    if array_dims(prices) is distinct from '[1:96]' or not 1e12 > all(prices)
        or not -1e12 < all(prices)
    then
        raise exception 'a day of prices needs 96 numbers, each below 1e12'
        using errcode = 'WP400', hint = 'Give one for each quarter-hour, or null for none.';
    end if;
    insert into metering.price_day as p (tenant_id, series, day, currency, prices, updated_at)
    values (tenant_id, series, day, currency, prices, clock_timestamp())
    on conflict on constraint price_day_pkey do update set
        currency = excluded.currency, prices = excluded.prices, updated_at = excluded.updated_at
    where (p.currency, p.prices) <> (excluded.currency, excluded.prices);
end
$$;

-- The span and the price of one row that was given.
create or replace function metering._price_row(
    given jsonb, number bigint, minutes integer,
    out since timestamptz, out until timestamptz, out price numeric
) language plpgsql stable as $$
declare
    place text := format('price %s', number);
begin
    since := core._parse_time(given ->> 'time');
    until := case
        when given ? 'until' then core._parse_time(given ->> 'until')
        else since + minutes * interval '1 minute'
    end;
    if since is null or since not between '1971-01-01' and '2199-01-01' then
        perform metering._refuse_terms(
            place, 'has no readable "time"',
            'Give the start of its span with an offset, such as 2026-03-10T14:00+01:00.'
        );
    elsif until is null then
        perform metering._refuse_terms(
            place, 'has no readable end', 'Give `minutes` for all prices, or "until" with each.'
        );
    elsif extract(epoch from since) % 900 <> 0 or extract(epoch from until) % 900 <> 0
        or until - since not between '15 minutes' and '32 days'
    then
        perform metering._refuse_terms(
            place, 'does not span whole quarter-hours, from one to a month of them',
            'Average shorter prices over each quarter-hour.'
        );
    elsif given -> 'price' is distinct from 'null' then
        price := metering._checked_number(place, given, 'price');
    end if;
end
$$;

create or replace function metering._set_prices(
    tenant_id integer, series text, currency text, per text, prices jsonb, minutes integer
) returns integer language plpgsql as $$
declare
    scale numeric := case lower(per) when 'kwh' then 1 when 'mwh' then 0.001 end;
    given record;
    changed record;
begin
    perform core._lock('metering.catalog', tenant_id);
    if scale is null then
        raise exception 'the prices need their unit'
        using errcode = 'WP400', hint = 'Give `per` as kWh or MWh.';
    elsif jsonb_typeof(prices) is distinct from 'array' or prices = '[]' then
        raise exception 'there is no list of prices'
        using errcode = 'WP400', hint = 'Give [{"time": "2026-03-10T14:00Z", "price": 0.21}, ...].';
    elsif metering._checked_currency(currency) <> metering._series_currency(tenant_id, series) then
        raise exception 'the series "%" is in another currency', series
        using errcode = 'WP409', hint = 'Give these prices a series of their own.';
    end if;

    select
        array_agg(r.since) as starts, array_agg(r.until) as ends, array_agg(r.price) as prices,
        sum(r.until - r.since) as span, min(r.since) filter (where r.since < r.earlier) as clash
    into given
    from (
        select d.*, lag(d.until) over (order by d.since, d.until) as earlier
        from (
            select distinct p.*
            from jsonb_array_elements(prices) with ordinality e (item, number)
            cross join metering._price_row(e.item, e.number, minutes) p
        ) d
    ) r;
    if given.clash is not null then
        raise exception 'there are two prices for %', core._format_time(given.clash)
        using errcode = 'WP400',
            hint = 'Check `minutes`, and the offsets of the hour that repeats in autumn.';
    elsif given.span > '1100 days' then
        raise exception 'the prices span more than three years'
        using errcode = 'WP400', hint = 'Give them in parts.';
    end if;

    for changed in
        select
            metering._utc_day(q) as day, array_agg(metering._quarter_number(q)) as numbers,
            array_agg(trim_scale(g.price * scale)) as prices
        from unnest(given.starts, given.ends, given.prices) g (since, until, price)
        cross join generate_series(g.since, g.until - interval '15 minutes', '15 minutes') q
        group by 1
    loop
        perform metering._save_price_day(tenant_id, series, changed.day, currency, array(
            select case when c.number is null then p.prices[n] else c.price end
            from generate_series(1, 96) n
            left join unnest(changed.numbers, changed.prices) c (number, price) on c.number = n
            left join metering.price_day p
                on p.tenant_id = _set_prices.tenant_id and p.series = _set_prices.series
                    and p.day = changed.day
            order by n
        ));
    end loop;
    return cardinality(given.starts);
end
$$;

create or replace function metering.set_prices(
    tenant text, series text, currency text, per text, prices jsonb, minutes integer default null
) returns integer language sql security definer set search_path = pg_catalog, pg_temp as $$
    select metering._set_prices(core._tenant_id(tenant), series, currency, per, prices, minutes)
$$;
comment on function metering.set_prices(text, text, text, text, jsonb, integer) is
'Puts [{time, price, until?}] in a series, all or none, and returns how many. `per` is kWh or MWh. '
'A price holds up to its `until`, or for `minutes`. It replaces an earlier one; null takes it out.';

create or replace view metering.prices with (security_barrier) as
select
    v.tenant,
    p.series,
    metering._utc_midnight(p.day) + (q.number - 1) * interval '15 minutes' as quarter,
    q.price,
    p.currency,
    p.day as utc_day
from metering.price_day p
join core._visible_on_nodes v using (tenant_id)
cross join unnest(p.prices) with ordinality q (price, number)
where q.price is not null;
comment on view metering.prices is 'The price of a kWh in each quarter-hour of each series.';
grant execute on function metering._utc_midnight to waypost_app, waypost_analyst;

create or replace view metering.price_series with (security_barrier) as
select
    v.tenant,
    p.series,
    p.currency,
    min(p.day) as first_utc_day,
    max(p.day) as last_utc_day,
    sum(cardinality(array_remove(p.prices, null))) as quarters
from metering.price_day p
join core._visible_on_nodes v using (tenant_id)
where cardinality(array_remove(p.prices, null)) > 0
group by p.tenant_id, v.tenant, p.series, p.currency;
comment on view metering.price_series is
'Each series of prices, how far it reaches, and how many quarter-hours it has a price for.';

create or replace function metering.list_prices(
    tenant text, series text, since timestamptz default null, until timestamptz default null,
    after text default null, page_size integer default 100
) returns table (quarter timestamptz, price numeric, currency text)
language plpgsql stable security definer set search_path = pg_catalog, pg_temp as $$
declare
    id integer := core._tenant_id(tenant);
    wanted integer := core._page_size(page_size);
    last_day date;
begin
    since := greatest(since, (core._parse_page_key(after)).moment + '1 microsecond', 'epoch');
    -- Each of these days but the first adds at least one row.
    select max(d.day) into last_day
    from (
        select p.day from metering.price_day p
        where p.tenant_id = id and p.series = list_prices.series and p.day >= since::date
            and cardinality(array_remove(p.prices, null)) > 0
        order by p.day
        limit wanted + 1
    ) d;
    return query
    select p.quarter, p.price, p.currency
    from metering.prices p
    where p.tenant = list_prices.tenant and p.series = list_prices.series
        and p.utc_day between since::date and last_day
        and p.quarter >= since and p.quarter < coalesce(until, 'infinity')
    order by p.quarter
    limit wanted;
end
$$;
comment on function metering.list_prices(text, text, timestamptz, timestamptz, text, integer) is
'A page of one series of metering.prices, oldest first. Give the last row''s quarter as `after`.';
grant execute on function metering.list_prices to waypost_analyst;
