-- Every write to this schema holds its tenant's one lock. Such writes are an installer's or an
-- administrator's, so they are few, and with a single lock they cannot deadlock. Reads take none.
create or replace function beacon._lock_tenant(tenant text)
returns integer language plpgsql as $$
declare
    id integer := core._tenant_id(tenant);
begin
    perform core._lock('beacon', id);
    return id;
end
$$;

create or replace function beacon._required(what text, value anyelement)
returns anyelement language plpgsql immutable as $$
begin
    if value is null then
        raise exception 'the % is missing', what using errcode = 'WP400', hint = 'Give one.';
    end if;
    return value;
end
$$;

-- Returns a number, or null, and refuses one that is out of range.
create or replace function beacon._within(what text, value anyelement, low integer, high integer)
returns anyelement language plpgsql immutable as $$
begin
    if value not between low and high then
        raise exception 'the % cannot be %', what, value
        using errcode = 'WP400', hint = format('Give a value from %s to %s.', low, high);
    end if;
    return value;
end
$$;

create or replace function beacon._check_address(uuid uuid, major integer, minor integer)
returns void language plpgsql immutable as $$
begin
    perform beacon._required('UUID', uuid);
    perform beacon._within('major', beacon._required('major', major), 0, 65535);
    perform beacon._within('minor', beacon._required('minor', minor), 0, 65535);
end
$$;

-- Whether an item's uuid, major and minor can be cast.
create or replace function beacon._has_address(item jsonb)
returns boolean language sql immutable as $$
    select coalesce(
        item ->> 'uuid' ~* '^(([0-9a-f]{4}-?){7}[0-9a-f]{4}|\{([0-9a-f]{4}-?){7}[0-9a-f]{4}\})$'
        and item ->> 'major' ~ '^\s*[-+]?[0-9]{1,9}\s*$'
        and item ->> 'minor' ~ '^\s*[-+]?[0-9]{1,9}\s*$',
        false
    )
$$;

create or replace function beacon._check_batch(what text, size integer, most integer)
returns void language plpgsql immutable as $$
begin
    if size is null then
        raise exception 'the % are not an array', what
        using errcode = 'WP400', hint = 'Give an array, which may be empty.';
    elsif size > most then
        raise exception '% % are too many for one call', size, what
        using errcode = 'WP413', hint = format('Send at most %s at a time.', most);
    end if;
end
$$;

create or replace function beacon._length(items jsonb)
returns integer language sql immutable as $$
    select case when jsonb_typeof(items) = 'array' then jsonb_array_length(items) end
$$;

create or replace function beacon._check_named_ids(what text, ids bigint[], names text[])
returns void language plpgsql immutable as $$
declare
    culprit bigint;
begin
    perform beacon._check_batch(what || ' ids', cardinality(ids), 100000);
    if cardinality(ids) is distinct from cardinality(names)
        or array_ndims(ids) > 1 or array_ndims(names) > 1 then
        raise exception 'the % ids and names differ in number or shape', what
        using errcode = 'WP400', hint = 'Give two flat arrays of the same length.';
    end if;
    if array_position(ids, null) is not null then
        raise exception 'a % id is missing', what
        using errcode = 'WP400', hint = 'Give each one the id that it has in your own system.';
    end if;
    select r.id into culprit from (select unnest(ids) as id, unnest(names) as name) r
    where not core._is_name(r.name) limit 1;
    if found then
        raise exception 'the name of % % is empty, too long or holds a control character',
            what, culprit using errcode = 'WP400', hint = 'Give 1 to 200 printable characters.';
    end if;
    select r.id into culprit from (select unnest(ids) as id order by 1) r
    group by r.id having count(*) > 1 limit 1;
    if found then
        raise exception '% % is listed twice', what, culprit
        using errcode = 'WP400', hint = 'List each once.';
    end if;
end
$$;

create or replace function beacon._is_hardware_id(written text)
returns boolean language sql immutable as $$
    select upper(regexp_replace(written, '[\s:._-]', '', 'g')) ~ '^[0-9A-F]{12}$'
        or core._is_name(written) and length(btrim(written)) <= 64
$$;

-- A MAC becomes AA:BB:CC:DD:EE:FF however it was written. Any other id stays as it is.
create or replace function beacon._hardware_id(written text)
returns text language plpgsql immutable as $$
declare
    digits text := upper(regexp_replace(written, '[\s:._-]', '', 'g'));
begin
    if digits ~ '^[0-9A-F]{12}$' then
        return regexp_replace(digits, '(..)(?!$)', '\1:', 'g');
    end if;
    if beacon._is_hardware_id(written) is not true then
        raise exception 'the hardware id is empty, too long or holds a control character'
        using errcode = 'WP400', hint = 'Give the beacon''s MAC, or 1 to 64 printable characters.';
    end if;
    return btrim(written);
end
$$;
