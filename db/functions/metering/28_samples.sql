-- Which samples of power, and which intervals' amounts, are possible.

-- Without max_power_kw, anything up to this many kW is believed.
create or replace function metering._large_kw()
returns double precision language sql immutable as $$
    select 1e4::double precision
$$;

-- The most that is believed of a meter which otherwise shows `usual_kw`: fifty times that, or the
-- floor, but never more than the largest power station gives.
create or replace function metering._ceiling(floor_kw double precision, usual_kw double precision)
returns double precision language sql immutable as $$
    select least(greatest(floor_kw, 50 * usual_kw), 3e7)
$$;

-- How far in time the verdict on a reading looks.
create or replace function metering._glitch_span()
returns interval language sql immutable as $$
    select interval '24 hours'
$$;

-- Whether a value has the digits of the highest 32-bit number, which is how Modbus says "unknown".
create or replace function metering._is_error_code(value double precision)
returns boolean language sql immutable as $$
    select round(abs(value) / 10 ^ floor(log(abs(value))) * 1e6) in (2147484, 4294967)
$$;

-- An amount without a length is taken for an hour's.
create or replace function metering._sample_kw(value double precision, seconds double precision)
returns double precision language sql immutable as $$
    select abs(metering._billionths(value)) * 3600 / coalesce(seconds, 3600) / 1e9
$$;

-- The times of the impossible ones, without a limit to go by. A large sample is held against the
-- nearest others, to either side, that differ from it and from zero. Where the meter shows nothing
-- else but zeros, it has to be repeated.
create or replace function metering._out_of_character(
    times timestamptz[], vals double precision[], seconds double precision[]
) returns timestamptz[] language sql stable as $$
    with samples as (
        select u.t, k.kw, k.kw > metering._ceiling(0, 'infinity') or case
            when k.kw > metering._large_kw() then metering._is_error_code(u.v) else false
        end as is_absurd
        from unnest(times, vals, seconds) u (t, v, length)
        cross join metering._sample_kw(u.v, u.length) k (kw)
        where u.v is not null
    ), counted as (
        select
            s.t, s.kw,
            count(*) over (partition by s.kw order by s.t range between metering._glitch_span()
                preceding and metering._glitch_span() following) = 1
            and count(*) over (order by s.t range between metering._glitch_span()
                preceding and metering._glitch_span() following) > 1 as is_lone
        from samples s
        where not s.is_absurd
    ), changes as (
        select c.*, c.kw is distinct from lag(c.kw) over (order by c.t) as differs
        from counted c
        where c.kw > 0
    ), numbered as (
        select c.*, count(*) filter (where c.differs) over (order by c.t) as run from changes c
    ), runs as (
        select
            n.run, lag(max(n.t)) over w as before_at, lag(n.kw) over w as before_kw,
            lead(min(n.t)) over w as after_at, lead(n.kw) over w as after_kw
        from numbered n
        group by n.run, n.kw
        window w as (order by n.run)
    )
    select array(
        select s.t from samples s where s.is_absurd
        union all
        select n.t
        from numbered n
        join runs r using (run)
        cross join greatest(
            case when n.t - r.before_at <= metering._glitch_span() then r.before_kw end,
            case when r.after_at - n.t <= metering._glitch_span() then r.after_kw end
        ) usual (kw)
        where n.kw > metering._ceiling(metering._large_kw(), usual.kw)
            and (usual.kw is not null or n.is_lone)
        order by 1
    )
$$;

-- Takes the impossible values out of a field. `seconds` holds the lengths of intervals, and is
-- null for power. large_at is the last sample whose verdict depends on its neighbours.
create or replace function metering._judge_samples(
    max_power_kw double precision, field text, times timestamptz[], vals double precision[],
    seconds double precision[],
    out good double precision[], out doubts metering.doubt[], out large_at timestamptz
) language plpgsql stable as $$
declare
    most double precision := coalesce(max_power_kw, metering._large_kw());
    over timestamptz[];
begin
    good := vals;
    select array_agg(u.t) into over
    from unnest(times, vals, seconds) u (t, v, length)
    where metering._sample_kw(u.v, u.length) > most;
    if over is null then
        return;
    elsif max_power_kw is null then
        large_at := metering._last(over);
        over := metering._out_of_character(times, vals, seconds);
    end if;
    select
        array_agg(case when not k.is_bad then u.v end),
        array_agg((u.t, u.t, field, 'sample', u.v, true, u.t)::metering.doubt)
            filter (where k.is_bad)
    into good, doubts
    from unnest(times, vals) u (t, v)
    cross join lateral (select (over[width_bucket(u.t, over)] = u.t) is true) k (is_bad);
end
$$;
