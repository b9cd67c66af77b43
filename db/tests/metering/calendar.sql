-- In every zone, the hours of each day of a year with odd clock changes tile it exactly.
do $$
declare
    zone text;
    faults bigint;
begin
    foreach zone in array array[
        'UTC', 'Europe/Brussels', 'Asia/Kathmandu', 'Australia/Lord_Howe', 'America/Havana',
        'America/Sao_Paulo', 'America/St_Johns', 'Pacific/Apia', 'Africa/Cairo', 'Antarctica/Troll'
    ] loop
        select count(*) filter (where h.ends <> h.next or h.ends <= h.starts) into faults
        from (
            select starts, ends, lead(starts) over (order by starts) as next
            from metering._hours(zone, '2011-01-01Z', '2012-01-02Z')
        ) h;
        assert faults = 0, format('%s has %s holes or overlaps', zone, faults);

        select count(*) into faults
        from metering._days(zone, '2011-01-01Z', '2012-01-02Z') d
        where d.starts < d.ends and (
            (d.starts at time zone zone)::date <> d.day
            or ((d.starts - interval '1 second') at time zone zone)::date >= d.day
        );
        assert faults = 0, format('%s has %s days that do not start at midnight', zone, faults);
    end loop;
end
$$;
