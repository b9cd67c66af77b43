-- A list_* function takes `after`, the key of the last row that the caller has, and `page_size`.

create or replace function core._page_size(wanted integer)
returns integer language plpgsql immutable as $$
begin
    if wanted is null or wanted not between 1 and 1000 then
        raise exception 'the page size % is out of range', wanted
        using errcode = 'WP400', hint = 'Ask for 1 to 1000 rows at a time.';
    end if;
    return wanted;
end
$$;

-- The key of a row in a list by time: that time, and what tells the row from others of it.
create or replace function core._page_key(moment timestamptz, rest text)
returns text language sql stable as $$
    select core._format_time(moment) || '_' || rest
$$;
-- Views call these with their reader's rights. They read no table.
grant execute on function core._page_key, core._format_time to waypost_app, waypost_analyst;

create or replace function core._parse_page_key(
    key text, rest_pattern text default '', out moment timestamptz, out rest text
) language plpgsql stable as $$
begin
    moment := core._parse_time(split_part(key, '_', 1));
    rest := substr(key, strpos(key || '_', '_') + 1);
    if key is not null and (moment is null or rest !~ rest_pattern) then
        raise exception '"%" is not a valid page key', left(key, 60)
        using errcode = 'WP400',
            hint = 'Pass the previous page''s "next", or its last row''s page_key, unchanged.';
    end if;
end
$$;
