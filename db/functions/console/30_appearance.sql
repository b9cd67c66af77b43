create or replace function console.get_appearance(
    out brand_name text, out brand_colour text, out grafana_url text, out grafana_origin text
) language sql stable security definer set search_path = pg_catalog, pg_temp as $$
    select a.brand_name, a.brand_colour, a.grafana_url, substring(a.grafana_url from '^\w+://[^/]+')
    from console.appearance a
$$;
comment on function console.get_appearance() is 'The console''s brand, and Grafana''s address.';

create or replace function console.set_brand(name text, colour text)
returns void language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
begin
    if colour is null or colour !~ '^#[0-9A-Fa-f]{6}$' then
        raise exception '"%" is not a colour', left(colour, 50)
        using errcode = 'WP400', hint = 'Give six hex digits, such as #0f766e.';
    end if;
    update console.appearance
    set brand_name = core._checked_name('brand name', btrim(name)), brand_colour = lower(colour);
end
$$;
comment on function console.set_brand(text, text) is 'Sets the console''s name and colour.';

-- The address goes into a content security policy, so nothing but a plain one passes.
create or replace function console.set_grafana_url(url text)
returns void language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
    address text := nullif(rtrim(btrim(url), '/'), '');
begin
    if length(address) > 500
        or address !~ '^https?://[A-Za-z0-9][A-Za-z0-9.-]*(:[0-9]{1,5})?(/[A-Za-z0-9._~-]+)*$'
    then
        raise exception 'that is not a plain http or https address'
        using errcode = 'WP400',
            hint = 'Write it as https://HOST:PORT/PATH, with no user, password or query.';
    end if;
    update console.appearance set grafana_url = address;
end
$$;
comment on function console.set_grafana_url(text) is
'Sets the address at which browsers reach Grafana. An empty one turns embedding off.';
