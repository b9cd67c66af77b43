-- When a rate applies. A season is a set of days of a leap year, counted from 1. A week is a set of
-- quarter-hours on the site's clock, counted from Monday's midnight, with holidays as day eight.

-- Were it immutable, the planner would call it whatever a query's conditions.
create or replace function metering._refuse_terms(place text, problem text, remedy text)
returns void language plpgsql stable as $$
begin
    raise exception '% %', place, problem using errcode = 'WP400', hint = remedy;
end
$$;

-- The items of a list, of a text with commas, or of a list of such texts.
create or replace function metering._listed(place text, key text, value jsonb)
returns setof text language plpgsql immutable rows 2 as $$
begin
    if value = '[]' or jsonb_path_exists(value, 'lax $[*] ? (@.type() != "string" || @ == "")') then
        perform metering._refuse_terms(
            place, format('has "%s" that are empty or not text', key),
            'Give a text or a list of texts, or leave the key out.'
        );
    end if;
    return query
    select lower(btrim(regexp_replace(item, '\s*(-)\s*|(\s)\s+', '\1\2', 'g')))
    from jsonb_path_query(value, 'lax $[*]') v
    cross join string_to_table(replace(v #>> '{}', '–', '-'), ',') item;
end
$$;

-- The place in a list of English names of one that is whole, or cut to three letters or more.
create or replace function metering._name_number(name text, names text)
returns integer language sql immutable as $$
    select n.number::integer
    from string_to_table(names, ' ') with ordinality n (whole, number)
    where length(name) >= 3 and starts_with(n.whole, name)
$$;

create or replace function metering._month_number(name text)
returns integer language sql immutable as $$
    select metering._name_number(
        name,
        'january february march april may june july august september october november december'
    )
$$;

create or replace function metering._weekday_number(name text)
returns integer language sql immutable as $$
    select metering._name_number(
        name, 'monday tuesday wednesday thursday friday saturday sunday holidays'
    )
$$;

create or replace function metering._day_of_year(day date)
returns integer language sql immutable as $$
    select make_date(2000, extract(month from day)::integer, extract(day from day)::integer)
        - date '1999-12-31'
$$;

-- The days of the year that "jun" or "jun 15" stands for; null for anything else.
create or replace function metering._named_days(name text)
returns int4range language sql immutable as $$
    select case
        when m.parts[2] is null then int4range(d.first, d.first + d.count)
        when m.parts[2]::integer between 1 and d.count
            then int4range(d.first + m.parts[2]::integer - 1, d.first + m.parts[2]::integer)
    end
    from regexp_match(name, '^([a-z]+)(?: ([0-9]{1,2}))?$') m (parts)
    cross join make_date(2000, metering._month_number(m.parts[1]), 1) f (day)
    cross join lateral (
        select f.day - date '1999-12-31', (f.day + interval '1 month')::date - f.day
    ) d (first, count)
    where f.day is not null
$$;

-- From `first` up to `after`, going round a cycle if that is not later.
create or replace function metering._round_cycle(first integer, after integer, cycle int4range)
returns int4multirange language sql immutable as $$
    select case
        when first < after then int4multirange(int4range(first, after))
        else int4multirange(int4range(first, upper(cycle)), int4range(lower(cycle), after))
    end
$$;

create or replace function metering._season(place text, value jsonb)
returns int4multirange language plpgsql immutable as $$
declare
    season int4multirange := int4multirange();
    item text;
    first int4range;
    last int4range;
begin
    for item in select metering._listed(place, 'season', coalesce(value, '"jan-dec"')) loop
        first := metering._named_days(split_part(item, '-', 1));
        last := metering._named_days(substr(item, strpos(item, '-') + 1));
        if first is null or last is null then
            perform metering._refuse_terms(
                place, format('has the season "%s", which is no span of dates', left(item, 60)),
                'Write it as "jun-sep" or "nov 15-mar 14". Both ends belong to it.'
            );
        elsif item ~ '-feb\w* 28$' then
            perform metering._refuse_terms(
                place, 'has a season that ends on 28 February, which leaves leap years in doubt',
                'End it with "feb", which takes in the 29th.'
            );
        end if;
        season := season + metering._round_cycle(lower(first), upper(last), '[1,367)');
    end loop;
    return season;
end
$$;

-- Monday is 0, and a holiday 7.
create or replace function metering._weekdays(place text, value jsonb)
returns int4multirange language plpgsql immutable as $$
declare
    days int4multirange := int4multirange();
    item text;
    first integer;
    last integer;
begin
    for item in select metering._listed(place, 'days', coalesce(value, '"mon-sun, holiday"')) loop
        first := metering._weekday_number(split_part(item, '-', 1));
        last := metering._weekday_number(substr(item, strpos(item, '-') + 1));
        if (first = last or (first < 8 and last < 8)) is not true then
            perform metering._refuse_terms(
                place, format('has the days "%s", which are no days of the week', left(item, 60)),
                'Write them as "mon-fri" or "sat, sun, holiday".'
            );
        end if;
        days := days + metering._round_cycle(first - 1, last, '[0,7)');
    end loop;
    return days;
end
$$;

-- Quarter-hours of a day. `on_some_days` is whether the rate names its days.
create or replace function metering._day_quarters(place text, value jsonb, on_some_days boolean)
returns int4multirange language plpgsql immutable as $$
declare
    quarters int4multirange := int4multirange();
    item text;
    clock integer[];
    first integer;
    after integer;
begin
    for item in select metering._listed(place, 'hours', coalesce(value, '"00:00-24:00"')) loop
        clock := regexp_match(item, '^([0-9]{1,2}):(00|15|30|45)-([0-9]{1,2}):(00|15|30|45)$');
        first := clock[1] * 4 + clock[2] / 15;
        after := clock[3] * 4 + clock[4] / 15;
        if (first < 96 and after <= 96 and first <> after) is not true then
            perform metering._refuse_terms(
                place, format('has the hours "%s", which are no span of a day', left(item, 60)),
                'Write them as "07:00-21:30", on the 24-hour clock and on quarter-hours. The end '
                'does not belong to them.'
            );
        elsif on_some_days and after between 1 and first then
            perform metering._refuse_terms(
                place, format('has the hours "%s" on some days, and they pass midnight', item),
                format(
                    'Say which day the morning belongs to. For the days named, write "00:00-%s, '
                    '%s-24:00"; for the days after them, use "when".',
                    split_part(item, '-', 2), split_part(item, '-', 1)
                )
            );
        end if;
        quarters := quarters + metering._round_cycle(first, after, '[0,96)');
    end loop;
    return quarters;
end
$$;

create or replace function metering._week(place text, conditions jsonb)
returns int4multirange language sql immutable as $$
    select range_agg(int4range(day * 96 + lower(q), day * 96 + upper(q)))
    from unnest(metering._weekdays(place, conditions -> 'days')) days
    cross join generate_series(lower(days), upper(days) - 1) day
    cross join unnest(metering._day_quarters(place, conditions -> 'hours', conditions ? 'days')) q
$$;

-- The first moment of a season and a week, in words.
create or replace function metering._describe_moment(season int4multirange, week int4multirange)
returns text language sql immutable as $$
    select format(
        '%s:%s on a %s in the season of %s', lpad((lower(week) % 96 / 4)::text, 2, '0'),
        lpad((lower(week) % 4 * 15)::text, 2, '0'),
        ('{Monday,Tuesday,Wednesday,Thursday,Friday,Saturday,Sunday,holiday}'::text[])[
            lower(week) / 96 + 1
        ],
        to_char(timestamp '1999-12-31' + lower(season) * interval '1 day', 'Mon FMDD')
    )
$$;

-- The holidays of a tariff's terms, each in one of the spellings of metering._holiday_names.
create or replace function metering._holidays(terms jsonb)
returns text[] language plpgsql immutable as $$
declare
    names text[] := array[]::text[];
    item text;
    parts text[];
    name text;
begin
    for item in select metering._listed('the tariff', 'holidays', terms -> 'holidays') loop
        parts := regexp_match(item, '^(1st|2nd|3rd|4th|last) ([a-z]+) of ([a-z]+)$');
        name := case
            when metering._weekday_number(parts[2]) < 8 then left(parts[1], 1) || '/'
                || metering._weekday_number(parts[2]) || '/' || metering._month_number(parts[3])
            when item ~ '^2[0-9]{3}-[0-9]{2}-[0-9]{2}$' then
                case when core._parse_time(item || 'T00:00:00Z') is not null then item end
            when item ~ ' ' then lower(metering._named_days(item))::text
        end;
        if name is null then
            perform metering._refuse_terms(
                'the tariff', format('has the holiday "%s", which is no day', left(item, 60)),
                'Write it as "2026-04-03", or for every year as "dec 25", "4th thu of nov" or '
                '"last mon of may".'
            );
        end if;
        names := names || name;
    end loop;
    return names;
end
$$;

create or replace function metering._holiday_names(day date)
returns text[] language sql immutable as $$
    select array[
        to_char(day::timestamp, 'YYYY-MM-DD'),
        metering._day_of_year(day)::text,
        ceil(extract(day from day) / 7) || to_char(day::timestamp, '/ID/FMMM'),
        case when extract(day from day + 7) <= 7 then to_char(day::timestamp, '"l"/ID/FMMM') end
    ]
$$;
