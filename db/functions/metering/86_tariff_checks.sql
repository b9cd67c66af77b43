-- A tariff's terms as a whole: when each rate applies, and whether they fit together.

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
