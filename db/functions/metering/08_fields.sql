-- The one list of what a meter measures. A reading also has a time, interval_seconds and a source.

create or replace function metering._measured_fields()
returns text[] language sql immutable as $$
    select array[
        'active_power_kw', 'reactive_power_kvar', 'apparent_power_kva', 'power_factor',
        'voltage_v', 'frequency_hz', 'energy_imported_kwh', 'energy_exported_kwh',
        'interval_imported_kwh', 'interval_exported_kwh'
    ]
$$;

-- All of a reading's numbers.
create or replace function metering._fields()
returns text[] language sql immutable as $$
    select metering._measured_fields() || 'interval_seconds'::text
$$;

-- The fields that totals are made of, which are those that can be corrected.
create or replace function metering._counted_fields()
returns text[] language sql immutable as $$
    select array(select f from unnest(metering._measured_fields()) f where f ~ '_kwh?$')
$$;

-- Runs a definition that has to name each field. What stands in <<double angles>> is repeated for
-- every measured field, with commas between, and in it @ is the field's name and # its number.
create or replace procedure metering._define(template text)
language plpgsql as $$
declare
    part text;
begin
    for part in select (regexp_matches(template, '<<([^<>]+)>>', 'g'))[1] loop
        template := replace(template, '<<' || part || '>>', (
            select string_agg(replace(replace(part, '@', f.name), '#', f.n::text), ', ')
            from unnest(metering._measured_fields()) with ordinality f (name, n)
        ));
    end loop;
    call core._load(template);
end
$$;
