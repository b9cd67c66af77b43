-- Reading a tariff's terms. Whatever reads them also checks them, so that a bill never takes them
-- in another sense than the check did.

create or replace function metering._check_keys(place text, given jsonb, allowed text[])
returns void language plpgsql immutable as $$
begin
    if jsonb_typeof(given) is distinct from 'object' then
        perform metering._refuse_terms(
            place, 'is not a JSON object', 'It may have: ' || array_to_string(allowed, ', ') || '.'
        );
    end if;
    perform metering._refuse_terms(
        place, format('cannot have "%s"', left(key, 60)),
        'It may have: ' || array_to_string(allowed, ', ') || '.'
    )
    from jsonb_object_keys(given - allowed) key;
end
$$;

create or replace function metering._checked_list(place text, key text, value jsonb)
returns jsonb language plpgsql immutable as $$
begin
    if jsonb_typeof(value) is distinct from 'array' or value = '[]' or value -> 100 is not null then
        perform metering._refuse_terms(
            place, format('needs "%s" as a list', key), 'Give from 1 to 100, in square brackets.'
        );
    end if;
    return value;
end
$$;

create or replace function metering._checked_number(place text, given jsonb, key text)
returns numeric language plpgsql immutable as $$
declare
    number numeric := core._to_number(given -> key);
begin
    if (abs(number) < 1e12) is not true then
        perform metering._refuse_terms(
            place, format('needs "%s" as a number', key),
            'Write it with a decimal point and no unit, such as 0.25. Prices are in whole units '
            'of the currency, not in cents.'
        );
    end if;
    return trim_scale(round(number, 12));
end
$$;

create or replace function metering._checked_choice(
    place text, given jsonb, key text, choices text[]
) returns text language plpgsql immutable as $$
begin
    if (given ->> key = any(choices)) is not true then
        perform metering._refuse_terms(
            place, format('needs "%s" to be one of: %s', key, array_to_string(choices, ', ')),
            'Give one of those, in lower case.'
        );
    end if;
    return given ->> key;
end
$$;

create or replace function metering._checked_currency(currency text)
returns text language plpgsql immutable as $$
begin
    if (currency collate "C" ~ '^[A-Z]{3}$') is not true then
        raise exception 'the currency is missing, or is not three capital letters'
        using errcode = 'WP400', hint = 'Give its ISO 4217 code, such as EUR or USD.';
    end if;
    return currency;
end
$$;

-- How many decimals an amount has, by ISO 4217.
create or replace function metering._minor_digits(currency text)
returns integer language sql immutable as $$
    select case
        when currency = any(
            '{BIF,CLP,DJF,GNF,ISK,JPY,KMF,KRW,PYG,RWF,UGX,VND,VUV,XAF,XOF,XPF}'
        ) then 0
        when currency = any('{BHD,IQD,JOD,KWD,LYD,OMR,TND}') then 3
        else 2
    end
$$;

create or replace function metering._rate_place(rate metering.rate)
returns text language sql immutable as $$
    select concat('the rate "' || rate.name || '" of ', 'the charge "', rate.charge, '"')
$$;

-- The keys with which a rate of a kind of charge is stated.
create or replace function metering._rate_keys(kind text)
returns text[] language sql immutable as $$
    select case kind
        when 'tax' then '{percent}'
        when 'fixed' then '{price,per}'
        when 'demand' then '{price,blocks,season,days,hours,when}'
        else '{price,blocks,series,factor,plus,season,days,hours,when}'
    end::text[]
$$;

create or replace function metering._with_blocks(rate metering.rate, blocks jsonb)
returns metering.rate language plpgsql immutable as $$
declare
    place text := 'a block of ' || metering._rate_place(rate);
    block jsonb;
    ends numeric;
begin
    for block in
        select jsonb_array_elements(
            metering._checked_list(metering._rate_place(rate), 'blocks', blocks)
        )
    loop
        perform metering._check_keys(place, block, '{up_to,price}');
        ends := case
            when block ? 'up_to' then metering._checked_number(place, block, 'up_to')
            else 'infinity'
        end;
        if ends <= coalesce(metering._last(rate.limits), 0) then
            perform metering._refuse_terms(
                place, 'does not end above the one before it',
                'Count each "up_to" from zero, list the blocks in rising order, and leave it out '
                'of the last alone.'
            );
        end if;
        rate.limits := rate.limits || ends;
        rate.prices := rate.prices || metering._checked_number(place, block, 'price');
    end loop;
    if ends < 'infinity' then
        perform metering._refuse_terms(
            metering._rate_place(rate), format('has no price above %s', ends),
            'End its blocks with one that has a price and no "up_to".'
        );
    end if;
    return rate;
end
$$;

create or replace function metering._with_price(rate metering.rate, given jsonb)
returns metering.rate language plpgsql immutable as $$
declare
    place text := metering._rate_place(rate);
begin
    if num_nonnulls(given -> 'price', given -> 'blocks', given -> 'series') > 1
        or (given ?| '{factor,plus}' and not given ? 'series')
    then
        perform metering._refuse_terms(
            place, 'mixes ways to state a price',
            'Give "price", or "blocks", or "series" with its "factor" and "plus".'
        );
    elsif given ? 'blocks' then
        return metering._with_blocks(rate, given -> 'blocks');
    elsif given ? 'series' then
        given := '{"factor": 1, "plus": 0}' || given;
        rate.series := core._checked_name('series of ' || place, given ->> 'series');
        rate.factor := metering._checked_number(place, given, 'factor');
    elsif rate.kind = 'fixed' then
        rate.per := metering._checked_choice(place, given, 'per', '{day,month}');
    end if;
    rate.limits := '{infinity}';
    rate.prices := array[case
        when rate.kind = 'tax' then metering._checked_number(place, given, 'percent') * 0.01
        when given ? 'series' then metering._checked_number(place, given, 'plus')
        else metering._checked_number(place, given, 'price')
    end];
    return rate;
end
$$;

-- The sets of conditions under which a rate applies; null if it has none.
create or replace function metering._rate_windows(place text, given jsonb)
returns jsonb language plpgsql immutable as $$
declare
    conditions constant text[] := array['season', 'days', 'hours'];
begin
    if not given ? 'when' then
        return case when given ?| conditions then jsonb_build_array(given) end;
    elsif given ?| conditions then
        perform metering._refuse_terms(
            place, 'has conditions both in "when" and beside it', 'Put them all in "when".'
        );
    end if;
    perform metering._check_keys('a "when" of ' || place, w, conditions)
    from jsonb_array_elements(metering._checked_list(place, 'when', given -> 'when')) w;
    return given -> 'when';
end
$$;

-- A charge has a list of rates, or is its own only rate.
create or replace function metering._charge_rates(charge jsonb, number integer)
returns setof metering.rate language plpgsql immutable rows 2 as $$
declare
    place text := format('charge %s', number);
    blank metering.rate;
    rate metering.rate;
    given jsonb;
begin
    blank.charge_number := number;
    blank.charge := core._checked_name('"name" of ' || place, charge ->> 'name');
    place := metering._rate_place(blank);
    blank.kind := metering._checked_choice(
        place, charge, 'kind', '{energy,export_credit,demand,fixed,tax}'
    );
    perform metering._check_keys(place, charge, '{name,kind}' || case
        when not charge ? 'rates' or blank.kind in ('fixed', 'tax')
            then metering._rate_keys(blank.kind)
        when blank.kind = 'demand' then '{rates}'
        else '{rates,blocks_count}'
    end);
    if charge ? 'blocks_count' then
        blank.counts_own :=
            metering._checked_choice(place, charge, 'blocks_count', '{all,own}') = 'own';
    end if;

    for given, blank.rate_number in
        select * from jsonb_array_elements(metering._checked_list(
            place, 'rates', coalesce(charge -> 'rates', jsonb_build_array(charge))
        )) with ordinality
    loop
        rate := blank;
        if charge ? 'rates' then
            rate.name := core._checked_name('"name" of a rate of ' || place, given ->> 'name');
            perform metering._check_keys(
                metering._rate_place(rate), given, '{name}' || metering._rate_keys(rate.kind)
            );
        end if;
        rate.windows := metering._rate_windows(metering._rate_place(rate), given);
        return next metering._with_price(rate, given);
    end loop;
end
$$;

create or replace function metering._rates(terms jsonb)
returns setof metering.rate language sql immutable rows 10 as $$
    select r.*
    from jsonb_array_elements(metering._checked_list('the tariff', 'charges', terms -> 'charges'))
        with ordinality c (charge, number)
    cross join metering._charge_rates(c.charge, c.number::integer) r
$$;

-- When each rate applies. What the rates with conditions leave of a charge's time goes to its rate
-- without any; if there is none, it has a null rate_number.
create or replace function metering._schedule(rates metering.rate[], has_holidays boolean)
returns table (
    charge_number integer, rate_number integer, season int4multirange, week int4multirange
) language sql immutable rows 10 as $$
    with whole (week) as (
        select int4multirange(int4range(0, case when has_holidays then 8 else 7 end * 96))
    ), stated as materialized (
        select
            r.charge_number, r.rate_number,
            metering._season(metering._rate_place(r), w -> 'season') as season,
            metering._week(metering._rate_place(r), w) * (table whole) as week
        from unnest(rates) r
        cross join jsonb_array_elements(r.windows) w
    ), edges (charge_number, day) as (
        select s.charge_number, unnest(array[lower(span), upper(span)])
        from stated s cross join unnest(s.season) span
        union
        select r.charge_number, unnest(array[1, 367]) from unnest(rates) r
    ), pieces as (
        select e.*, lead(e.day) over (partition by e.charge_number order by e.day) as end_day
        from edges e
    )
    select * from stated
    union all
    select
        p.charge_number,
        (
            select min(r.rate_number) from unnest(rates) r
            where r.charge_number = p.charge_number and r.windows is null
        ),
        int4multirange(int4range(p.day, p.end_day)), rest.week
    from pieces p
    cross join lateral (
        select (table whole) - coalesce(range_agg(s.week), '{}')
        from stated s where s.charge_number = p.charge_number and s.season @> p.day
    ) rest (week)
    where p.end_day is not null and not isempty(rest.week)
$$;

-- Refuses rates that leave a moment with two prices, or energy with none.
create or replace function metering._check_schedule(rates metering.rate[], has_holidays boolean)
returns void language plpgsql immutable as $$
declare
    fault record;
begin
    with s as materialized (
        select w.*, r.name, r.windows, c.kind, format('the charge "%s"', c.charge) as place
        from metering._schedule(rates, has_holidays) w
        join unnest(rates) c on c.charge_number = w.charge_number and c.rate_number = 1
        left join unnest(rates) r
            on r.charge_number = w.charge_number and r.rate_number = w.rate_number
    )
    select
        a.place,
        format(
            'has both the rates "%s" and "%s" at %s', a.name, b.name,
            metering._describe_moment(a.season * b.season, a.week * b.week)
        ) as problem,
        'Narrow one of them, or give one no conditions: it then takes the time that is left.'
            as remedy
    into fault
    from s a
    join s b on a.charge_number = b.charge_number and a.rate_number < b.rate_number
    where a.season && b.season and a.week && b.week
    union all
    select
        s.place, 'has no price at ' || metering._describe_moment(s.season, s.week),
        'Add to its "rates" one with no conditions, for all other times. Its price may be 0.'
    from s
    where s.rate_number is null and s.kind <> 'demand'
    union all
    select
        s.place, 'prices Sundays by name, and does not say what a holiday costs',
        'Add "holiday" to the days of the rates that apply then.'
    from s
    where has_holidays
    group by s.charge_number, s.place
    having bool_or(s.windows is not null and s.week && '[576,672)'::int4range)
        and not bool_or(s.windows is not null and s.week && '[672,768)'::int4range)
    union all
    select
        metering._rate_place(r), 'never applies, since the other rates leave it no time',
        'Remove it, or narrow the others.'
    from unnest(rates) r
    where (r.charge_number, r.rate_number) not in (
        select s.charge_number, s.rate_number from s where s.rate_number is not null
    )
    order by 1, 2
    limit 1;
    if found then
        perform metering._refuse_terms(fault.place, fault.problem, fault.remedy);
    end if;
end
$$;

create or replace function metering._check_terms(terms jsonb)
returns void language plpgsql immutable as $$
declare
    rates metering.rate[];
    has_holidays boolean;
begin
    perform metering._check_keys('the tariff', terms, '{currency,description,holidays,charges}');
    if octet_length(terms::text) > 50000 then
        perform metering._refuse_terms(
            'the tariff', 'is longer than 50,000 bytes', 'Put prices that change often in a series.'
        );
    end if;
    perform metering._checked_currency(terms ->> 'currency');
    has_holidays := metering._holidays(terms) <> '{}';
    rates := array(select r from metering._rates(terms) r);

    perform metering._refuse_terms(
        metering._rate_place(r), 'names holidays, and the tariff lists none',
        'List them in "holidays", or take "holiday" out of its days.'
    )
    from unnest(rates) r
    cross join jsonb_array_elements(r.windows) w
    where not has_holidays and w ? 'days'
        and metering._weekdays(metering._rate_place(r), w -> 'days') @> 7;

    perform metering._refuse_terms(format('the charge "%s"', c.charge), f.problem, f.remedy)
    from (
        select
            r.charge, count(distinct r.charge_number) > 1 as is_repeated,
            count(r.name) > count(distinct r.name) as repeats_rate,
            count(*) filter (where r.windows is null) > 1 as has_two_defaults,
            bool_or(r.kind <> 'demand' and cardinality(r.limits) > 1 and r.counts_own is null)
                and bool_or(r.windows @? '$[*].days' or r.windows @? '$[*].hours') as is_unclear
        from unnest(rates) r
        group by r.charge
    ) c
    cross join lateral (values
        (c.is_repeated, 'is there twice', 'Give each charge its own name.'),
        (
            c.repeats_rate, 'has two rates of one name',
            'Give each its own name, or make them one rate with a list in "when".'
        ),
        (
            c.has_two_defaults, 'has two rates without conditions',
            'Give all but one a season, days or hours. To add prices up, make them two charges.'
        ),
        (
            c.is_unclear, 'has blocks and times of use, and does not say which kWh fill the blocks',
            'Give it "blocks_count": "all" for the kWh of the whole bill, or "own" for those of '
            'each rate alone.'
        )
    ) f (applies, problem, remedy)
    where f.applies;

    perform metering._refuse_terms(
        metering._rate_place(r), 'is a tax on nothing', 'List it after the charges that it is on.'
    )
    from unnest(rates) r
    where r.kind = 'tax' and r.charge_number = 1;
    perform metering._check_schedule(rates, has_holidays);
end
$$;

-- Terms from the text that a person wrote. A cast would keep the last of two equal keys.
create or replace function metering._parse_terms(written text)
returns jsonb language plpgsql immutable security definer
set search_path = pg_catalog, pg_temp as $$
declare
    detail text;
    context text;
begin
    perform metering._refuse_terms(
        'the tariff', format('has "%s" twice in one object', left(e.key, 60)),
        'Give it once, with a list if there are several.'
    )
    from (
        with recursive nodes (node, depth) as (
            select written::json, 0
            union all
            select c.node, n.depth + 1
            from nodes n
            cross join lateral (
                select (json_each(n.node)).value where json_typeof(n.node) = 'object'
                union all
                select json_array_elements(n.node) where json_typeof(n.node) = 'array'
            ) c (node)
            where n.depth < 8
        )
        select n.node from nodes n where json_typeof(n.node) = 'object'
    ) o
    cross join lateral (
        select k from json_object_keys(o.node) k group by k having count(*) > 1
    ) e (key);
    return written::jsonb;
exception when data_exception or statement_too_complex then
    get stacked diagnostics detail = pg_exception_detail, context = pg_exception_context;
    raise exception 'the tariff is not JSON%', ' at ' || substring(context from 'line \d+')
    using errcode = 'WP400', hint = coalesce(nullif(left(detail, 200), ''), 'Check its numbers.');
end
$$;
