-- An hour keeps three marks: how much of its energy had come by 15, 30 and 45 minutes past. Marks
-- add up like the energy itself, and their differences are the hour's four quarters.

create or replace function metering._plus_marks(a double precision[], b double precision[])
returns double precision[] language sql immutable parallel safe as $$
    select case
        when a is null or b is null then coalesce(a, b)
        else array[a[1] + b[1], a[2] + b[2], a[3] + b[3]]
    end
$$;

-- An hour that an earlier release totalled has no marks until it is totalled again.
create or replace function metering._quartered(energy double precision, marks double precision[])
returns double precision[] language sql immutable parallel safe as $$
    select case
        when marks is null then array_fill(coalesce(energy, 0) / 4, array[4])
        else array[marks[1], marks[2] - marks[1], marks[3] - marks[2], energy - marks[3]]
    end
$$;

-- A quarter's energy and its start, in a form whose greatest is the earliest of the highest.
create or replace function metering._peak(energy double precision, quarter timestamptz)
returns double precision[] language sql immutable parallel safe as $$
    select array[energy, date_part('epoch', timestamptz '1970-01-01 00:00+00' - quarter)]
$$;

create or replace function metering._peak_in_hour(quarters double precision[], hour timestamptz)
returns double precision[] language plpgsql immutable parallel safe as $$
declare
    most double precision := greatest(quarters[1], quarters[2], quarters[3], quarters[4]);
begin
    return metering._peak(
        most, hour + (array_position(quarters, most) - 1) * interval '15 minutes'
    );
end
$$;

create or replace function metering._highest(peaks double precision[])
returns double precision[] language sql immutable parallel safe as $$
    select max(array[peaks[n][1], peaks[n][2]]) from generate_subscripts(peaks, 1) n
$$;

-- The marks of a tail so far. All of it came before a quarter-hour that has yet to end.
create or replace function metering._tail_marks(
    energy double precision, marks double precision[], elapsed interval
) returns double precision[] language sql immutable parallel safe as $$
    select case when energy is not null then array[
        case when elapsed < '15 minutes' then energy else coalesce(marks[1], 0) end,
        case when elapsed < '30 minutes' then energy else coalesce(marks[2], 0) end,
        case when elapsed < '45 minutes' then energy else coalesce(marks[3], 0) end
    ] end
$$;

-- A tail's marks once it has gone on over some readings, of which the first was its last. The
-- steps are a register's if that has a first value, and otherwise those of the power.
create or replace function metering._marked(
    marks double precision[], energy double precision, hour timestamptz, times timestamptz[],
    kwh double precision[], kw double precision[], direction double precision
) returns double precision[] language plpgsql immutable as $$
declare
    ends timestamptz;
    step tstzrange;
    amount double precision;
begin
    marks := coalesce(marks, '{NULL,NULL,NULL}');
    energy := coalesce(energy, 0);
    for i in 2..cardinality(times) loop
        step := tstzrange(times[i - 1], times[i], '(]');
        amount := coalesce(
            metering._rise(kwh[i - 1], kwh[i]),
            case when kw[i - 1] + kw[i] is not null then metering._trapezoid(
                direction, kw[i - 1], kw[i], metering._seconds(times[i - 1], times[i])
            ) end, 0
        );
        for n in 1..3 loop
            ends := hour + n * interval '15 minutes';
            if ends <@ step then
                marks[n] := energy + metering._share(amount, step, ends);
            end if;
        end loop;
        energy := energy + amount;
    end loop;
    return marks;
end
$$;

-- Views call these with their reader's rights. They read no table.
grant execute on function
metering._plus_marks, metering._quartered, metering._peak, metering._peak_in_hour,
metering._highest, metering._tail_marks, metering._day_start
to waypost_app, waypost_analyst;
