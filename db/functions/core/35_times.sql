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
    elsif value ~* '^\d{4}-\d\d-\d\d[T ]\d\d:\d\d(:\d\d(\.\d{1,12})?)? ?(Z|UTC|[+-]\d\d(:?\d\d)?)$'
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

-- ISO 8601 with an offset, or Unix time in seconds or milliseconds; null for anything else, so
-- that no session's time zone can change what a reading means. The usual spellings take the
-- first branch, which needs no subtransaction.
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
