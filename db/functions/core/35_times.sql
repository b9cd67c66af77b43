call core._define_setting(
    'core.earliest_time', 'timestamptz', '2001-01-01 00:00:00+00',
    'A reading dated before this comes from an unset clock, and is rejected.',
    min => '1900-01-01 00:00:00+00', max => '2100-01-01 00:00:00+00'
);
call core._define_setting(
    'core.clock_tolerance', 'interval', '00:10:00',
    'A reading dated more than this after its receipt is rejected.',
    min => '0', max => '1 day'
);

create or replace function core._parse_unusual_time(value text)
returns timestamptz language plpgsql stable strict as $$
begin
    if value ~ '^\d{1,14}(\.\d{1,9})?$' then
        -- 1e11 is the year 5138 in seconds and 1973 in milliseconds.
        return to_timestamp(value::numeric / case when value::numeric < 1e11 then 1 else 1000 end);
    elsif value ~ '^\d{15,19}$' then
        return timestamptz 'epoch' + interval '1 microsecond'
            * round(value::numeric / case when value::numeric < 1e17 then 1 else 1000 end);
    elsif value ~* '^\d{4}-\d\d-\d\d[T ]\d\d:\d\d(:\d\d(\.\d{1,12})?)? ?(Z|UTC|[+-]\d\d(:?\d\d)?)$'
        or value ~* '^\d{8}T\d{6}(\.\d{1,9})?(Z|[+-]\d\d(\d\d)?)$'
        or value ~* '^([a-z]{3}, )?\d\d? [a-z]{3} \d{4} \d\d:\d\d(:\d\d)? (GMT|UTC|[+-]\d{4})$'
    then
        return value::timestamptz;
    end if;
    return null;
exception when data_exception then
    return null;
end
$$;

-- Whether text can be cast to a time without an error. PostgreSQL 15 cannot be asked, so there a
-- pattern, which is slower, vouches for the usual spellings.
do $$
begin
    execute format(
        'create or replace function core._casts_to_time(value text) '
        'returns boolean language sql stable as %L',
        case when current_setting('server_version_num')::integer >= 160000
            then 'select pg_input_is_valid(value, ''timestamptz'')'
            else format('select value collate "C" ~ %L',
                '^2[0-9]{3}-(?:(?:0[1-9]|1[0-2])-(?:0[1-9]|1[0-9]|2[0-8])'
                '|(?:0[13-9]|1[0-2])-(?:29|30)|(?:0[13578]|1[02])-31)'
                'T(?:[01][0-9]|2[0-3]):[0-5][0-9]:[0-5][0-9](?:\.[0-9]{1,9})?'
                '(?:Z|[+-](?:0[0-9]|1[0-4]):?[0-5][0-9])$')
        end
    );
end
$$;

-- ISO 8601 or RFC 2822 with an offset, or Unix time in seconds to nanoseconds; null for anything
-- else, so that no session's time zone can change what a reading means. The usual spellings take
-- the first branch, which needs no subtransaction.
create or replace function core._parse_time(value text)
returns timestamptz language sql stable as $$
    select case
        when value like '2___-__-__T__:__:__%'
            and value like any('{%Z, %+____, %+__:__, %-__:__, %:__%-____}')
            and core._casts_to_time(value)
        then value::timestamptz
        else core._parse_unusual_time(value)
    end
$$;

-- What a time on a zone's clock means, however it was sent. Where the clocks go back, it is the
-- second pass, unless that had not come when it was received. A time that they skip is null.
create or replace function core._local_time(
    clock timestamp, time_zone text, received_at timestamptz
) returns timestamptz language plpgsql stable as $$
declare
    moment timestamptz := clock at time zone time_zone;
begin
    if moment at time zone time_zone <> clock then
        return null;
    elsif moment > received_at + interval '30 minutes'
        and (moment - interval '1 hour') at time zone time_zone = clock
    then
        return moment - interval '1 hour';
    end if;
    return moment;
end
$$;

-- Why a time is not to be believed, or null. The bounds are the settings core.earliest_time,
-- and the time of receipt plus core.clock_tolerance.
create or replace function core._time_problem(
    moment timestamptz, earliest timestamptz, latest timestamptz
) returns text language sql immutable as $$
    select case
        when moment is null
            then 'bad_time: the time is missing or unreadable. '
                'Send ISO 8601 with an offset, or Unix time.'
        when moment < earliest
            then 'implausible_time: the time is before core.earliest_time. '
                'Set the device''s clock.'
        when moment > latest
            then 'implausible_time: the time is ahead by more than core.clock_tolerance. '
                'Set the device''s clock.'
    end
$$;

create or replace function core._format_time(moment timestamptz)
returns text language sql stable as $$
    select to_char(moment at time zone 'UTC', 'YYYY-MM-DD"T"HH24:MI:SS.US"Z"')
$$;

-- In seconds alone: adding days or months to a time depends on the session's time zone.
create or replace function core._in_seconds(span interval)
returns interval language sql immutable as $$
    select make_interval(secs => date_part('epoch', span))
$$;

create or replace function core._span_setting(tenant_id integer, key text)
returns interval language sql stable as $$
    select core._in_seconds(core._setting(tenant_id, key)::interval)
$$;

create or replace function core._check_range(since timestamptz, until timestamptz)
returns void language plpgsql immutable as $$
begin
    if since > until then
        raise exception 'the range ends before it starts'
        using errcode = 'WP400', hint = 'Give the earlier time first.';
    end if;
end
$$;

-- The zone's name as the time zone database spells it. Abbreviations and offsets are refused:
-- they ignore summer time, and PostgreSQL reads "UTC+2" as two hours west.
create or replace function core._checked_time_zone(time_zone text)
returns text language plpgsql set timezone = 'UTC' as $$
begin
    if upper(time_zone) in ('UTC', 'GMT') or time_zone ~* '^Etc/GMT[+-](1[0-2]|[0-9])$' or (
        time_zone ~ '^[A-Za-z][A-Za-z_/-]{1,60}$'
        and not exists (select from pg_timezone_abbrevs a where a.abbrev = upper(time_zone))
    ) then
        begin
            return set_config('timezone', time_zone, true);
        exception when invalid_parameter_value then
            null;
        end;
    end if;
    raise exception '"%" is not the name of a time zone', left(time_zone, 60)
    using errcode = 'WP400', hint = 'Give a name such as Europe/Brussels, Asia/Kolkata or UTC.';
end
$$;
