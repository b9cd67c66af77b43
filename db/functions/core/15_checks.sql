create or replace function core._is_name(name text)
returns boolean language sql immutable as $$
    select coalesce(length(name) <= 200 and btrim(name) <> '' and name !~ '[\x01-\x1f\x7f]', false)
$$;

-- Returns the name of a device, a location or the like, or refuses it.
create or replace function core._checked_name(what text, name text)
returns text language plpgsql immutable as $$
begin
    if not core._is_name(name) then
        raise exception 'the % is empty, too long or holds a control character', what
        using errcode = 'WP400', hint = 'Give 1 to 200 printable characters.';
    end if;
    return name;
end
$$;

-- A JSON number, or a string that holds one; null for anything else.
create or replace function core._to_number(value jsonb)
returns numeric language sql immutable as $$
    select case jsonb_typeof(value)
        when 'number' then value::numeric
        when 'string'
            then substring(value #>> '{}' from '^\s*([-+]?\d{1,30}(?:\.\d{1,30})?)\s*$')::numeric
    end
$$;
