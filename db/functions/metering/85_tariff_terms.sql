-- Reading a tariff's terms. Whatever reads them also checks them, so that a bill never takes them
-- in another sense than the check did.

create or replace function metering._check_keys(place text, given jsonb, allowed text[])
returns void language plpgsql immutable as $$
begin
    if jsonb_typeof(given) is distinct from 'object' then
        perform metering._refuse_terms(
            place, 'is not a JSON object', 'It may have: ' || array_to_string(allowed, ', ') || '.'
        );
    end if;
    perform metering._refuse_terms(
        place, format('cannot have "%s"', left(key, 60)),
        'It may have: ' || array_to_string(allowed, ', ') || '.'
    )
    from jsonb_object_keys(given - allowed) key;
end
$$;

create or replace function metering._checked_list(place text, key text, value jsonb)
returns jsonb language plpgsql immutable as $$
begin
    if jsonb_typeof(value) is distinct from 'array' or value = '[]' or value -> 100 is not null then
        perform metering._refuse_terms(
            place, format('needs "%s" as a list', key), 'Give from 1 to 100, in square brackets.'
        );
    end if;
    return value;
end
$$;

create or replace function metering._checked_number(place text, given jsonb, key text)
returns numeric language plpgsql immutable as $$
declare
    number numeric := core._to_number(given -> key);
begin
    if (abs(number) < 1e12) is not true then
        perform metering._refuse_terms(
            place, format('needs "%s" as a number', key),
            'Write it with a decimal point and no unit, such as 0.25. Prices are in whole units '
            'of the currency, not in cents.'
        );
    end if;
    return trim_scale(round(number, 12));
end
$$;

create or replace function metering._checked_choice(
    place text, given jsonb, key text, choices text[]
) returns text language plpgsql immutable as $$
begin
    if (given ->> key = any(choices)) is not true then
        perform metering._refuse_terms(
            place, format('needs "%s" to be one of: %s', key, array_to_string(choices, ', ')),
            'Give one of those, in lower case.'
        );
    end if;
    return given ->> key;
end
$$;

create or replace function metering._checked_currency(currency text)
returns text language plpgsql immutable as $$
begin
    if (currency collate "C" ~ '^[A-Z]{3}$') is not true then
        raise exception 'the currency is missing, or is not three capital letters'
        using errcode = 'WP400', hint = 'Give its ISO 4217 code, such as EUR or USD.';
    end if;
    return currency;
end
$$;

-- How many decimals an amount has, by ISO 4217.
create or replace function metering._minor_digits(currency text)
returns integer language sql immutable as $$
    select case
        when currency = any(
            '{BIF,CLP,DJF,GNF,ISK,JPY,KMF,KRW,PYG,RWF,UGX,VND,VUV,XAF,XOF,XPF}'
        ) then 0
        when currency = any('{BHD,IQD,JOD,KWD,LYD,OMR,TND}') then 3
        else 2
    end
$$;

create or replace function metering._rate_place(rate metering.rate)
returns text language sql immutable as $$
    select concat('the rate "' || rate.name || '" of ', 'the charge "', rate.charge, '"')
$$;

-- The keys with which a rate of a kind of charge is stated.
create or replace function metering._rate_keys(kind text)
returns text[] language sql immutable as $$
    select case kind
        when 'tax' then '{percent}'
        when 'fixed' then '{price,per}'
        when 'demand' then '{price,blocks,season,days,hours,when}'
        else '{price,blocks,series,factor,plus,season,days,hours,when}'
    end::text[]
$$;

create or replace function metering._with_blocks(rate metering.rate, blocks jsonb)
returns metering.rate language plpgsql immutable as $$
declare
    place text := 'a block of ' || metering._rate_place(rate);
    block jsonb;
    ends numeric;
begin
    for block in
        select jsonb_array_elements(
            metering._checked_list(metering._rate_place(rate), 'blocks', blocks)
        )
    loop
        perform metering._check_keys(place, block, '{up_to,price}');
        ends := case
            when block ? 'up_to' then metering._checked_number(place, block, 'up_to')
            else 'infinity'
        end;
        if ends <= coalesce(metering._last(rate.limits), 0) then
            perform metering._refuse_terms(
                place, 'does not end above the one before it',
                'Count each "up_to" from zero, list the blocks in rising order, and leave it out '
                'of the last alone.'
            );
        end if;
        rate.limits := rate.limits || ends;
        rate.prices := rate.prices || metering._checked_number(place, block, 'price');
    end loop;
    if ends < 'infinity' then
        perform metering._refuse_terms(
            metering._rate_place(rate), format('has no price above %s', ends),
            'End its blocks with one that has a price and no "up_to".'
        );
    end if;
    return rate;
end
$$;

create or replace function metering._with_price(rate metering.rate, given jsonb)
returns metering.rate language plpgsql immutable as $$
declare
    place text := metering._rate_place(rate);
begin
    if num_nonnulls(given -> 'price', given -> 'blocks', given -> 'series') > 1
        or (given ?| '{factor,plus}' and not given ? 'series')
    then
        perform metering._refuse_terms(
            place, 'mixes ways to state a price',
            'Give "price", or "blocks", or "series" with its "factor" and "plus".'
        );
    elsif given ? 'blocks' then
        return metering._with_blocks(rate, given -> 'blocks');
    elsif given ? 'series' then
        given := '{"factor": 1, "plus": 0}' || given;
        rate.series := core._checked_name('series of ' || place, given ->> 'series');
        rate.factor := metering._checked_number(place, given, 'factor');
    elsif rate.kind = 'fixed' then
        rate.per := metering._checked_choice(place, given, 'per', '{day,month}');
    end if;
    rate.limits := '{infinity}';
    rate.prices := array[case
        when rate.kind = 'tax' then metering._checked_number(place, given, 'percent') * 0.01
        when given ? 'series' then metering._checked_number(place, given, 'plus')
        else metering._checked_number(place, given, 'price')
    end];
    return rate;
end
$$;

-- The sets of conditions under which a rate applies; null if it has none.
create or replace function metering._rate_windows(place text, given jsonb)
returns jsonb language plpgsql immutable as $$
declare
    conditions constant text[] := array['season', 'days', 'hours'];
begin
    if not given ? 'when' then
        return case when given ?| conditions then jsonb_build_array(given) end;
    elsif given ?| conditions then
        perform metering._refuse_terms(
            place, 'has conditions both in "when" and beside it', 'Put them all in "when".'
        );
    end if;
    perform metering._check_keys('a "when" of ' || place, w, conditions)
    from jsonb_array_elements(metering._checked_list(place, 'when', given -> 'when')) w;
    return given -> 'when';
end
$$;

-- A charge has a list of rates, or is its own only rate.
create or replace function metering._charge_rates(charge jsonb, number integer)
returns setof metering.rate language plpgsql immutable rows 2 as $$
declare
    place text := format('charge %s', number);
    blank metering.rate;
    rate metering.rate;
    given jsonb;
begin
    blank.charge_number := number;
    blank.charge := core._checked_name('"name" of ' || place, charge ->> 'name');
    place := metering._rate_place(blank);
    blank.kind := metering._checked_choice(
        place, charge, 'kind', '{energy,export_credit,demand,fixed,tax}'
    );
    perform metering._check_keys(place, charge, '{name,kind}' || case
        when not charge ? 'rates' or blank.kind in ('fixed', 'tax')
            then metering._rate_keys(blank.kind)
        when blank.kind = 'demand' then '{rates}'
        else '{rates,blocks_count}'
    end);
    if charge ? 'blocks_count' then
        blank.counts_own :=
            metering._checked_choice(place, charge, 'blocks_count', '{all,own}') = 'own';
    end if;

    for given, blank.rate_number in
        select * from jsonb_array_elements(metering._checked_list(
            place, 'rates', coalesce(charge -> 'rates', jsonb_build_array(charge))
        )) with ordinality
    loop
        rate := blank;
        if charge ? 'rates' then
            rate.name := core._checked_name('"name" of a rate of ' || place, given ->> 'name');
            perform metering._check_keys(
                metering._rate_place(rate), given, '{name}' || metering._rate_keys(rate.kind)
            );
        end if;
        rate.windows := metering._rate_windows(metering._rate_place(rate), given);
        return next metering._with_price(rate, given);
    end loop;
end
$$;

create or replace function metering._rates(terms jsonb)
returns setof metering.rate language sql immutable rows 10 as $$
    select r.*
    from jsonb_array_elements(metering._checked_list('the tariff', 'charges', terms -> 'charges'))
        with ordinality c (charge, number)
    cross join metering._charge_rates(c.charge, c.number::integer) r
$$;
