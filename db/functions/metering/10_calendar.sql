create or replace function metering._utc_day(moment timestamptz)
returns date language sql immutable parallel safe as $$
    select date '2000-01-01'
        + floor(date_part('epoch', moment - timestamptz '2000-01-01 00:00+00') / 86400)::integer
$$;

create or replace function metering._utc_midnight(day date)
returns timestamptz language sql immutable as $$
    select day::timestamp at time zone 'UTC'
$$;

create or replace function metering._utc_hour(moment timestamptz)
returns timestamptz language sql immutable as $$
    select date_bin('1 hour', moment, '2000-01-01 00:00+00')
$$;

-- Where clocks go back to midnight, PostgreSQL picks the second one; the day began at the first.
create or replace function metering._day_start(day date, time_zone text)
returns timestamptz language sql stable as $$
    select day::timestamp at time zone time_zone - case
        when ((day::timestamp at time zone time_zone - interval '1 hour') at time zone time_zone)
            >= day::timestamp
        then interval '1 hour' else interval '0'
    end
$$;

-- The local days from the one holding `since` to the one holding `until`.
create or replace function metering._days(time_zone text, since timestamptz, until timestamptz)
returns table (day date, starts timestamptz, ends timestamptz) language sql stable as $$
    select d.day, d.starts, d.ends
    from (
        select
            n.day, metering._day_start(n.day, time_zone), metering._day_start(n.day + 1, time_zone)
        from (
            select date '2000-01-01' + generate_series(
                (since at time zone time_zone)::date - date '2000-01-01',
                ((until + interval '1 hour') at time zone time_zone)::date - date '2000-01-01'
            ) as day
        ) n
        offset 0
    ) d (day, starts, ends)
    where d.starts <= until and d.ends > since
$$;

-- The local hours from the one holding `since` to the one holding `until`. They are counted from
-- midnight, so a day is a whole number of them in every zone.
create or replace function metering._hours(time_zone text, since timestamptz, until timestamptz)
returns table (starts timestamptz, ends timestamptz) language sql stable as $$
    select h.starts, least(h.starts + interval '1 hour', h.day_ends)
    from (
        select d.ends as day_ends, generate_series(
            date_bin('1 hour', greatest(since, d.starts), d.starts),
            least(until, d.ends - interval '1 microsecond'),
            interval '1 hour'
        ) as starts
        from metering._days(time_zone, since, until) d
    ) h
$$;

-- From the start of the local hour that holds `since` to the end of the one that holds `until`.
create or replace function metering._whole_hours(
    time_zone text, since timestamptz, until timestamptz
) returns tstzrange language plpgsql stable as $$
begin
    return (
        select tstzrange(a.starts, b.ends)
        from metering._hours(time_zone, since, since) a, metering._hours(time_zone, until, until) b
    );
end
$$;
