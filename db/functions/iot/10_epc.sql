-- GS1's binary tag encodings (EPC Tag Data Standard), read into pure-identity URIs.

-- Bits as a decimal number of so many digits (null: as many as it takes), or null if it overflows.
create or replace function iot._epc_number(bits varbit, digits integer)
returns text language plpgsql immutable as $$
declare
    number text := (bits::bit(64) >> (64 - length(bits)))::bigint;
begin
    return case
        when digits is null then number
        when digits = 0 and number = '0' then ''
        when length(number) <= digits then lpad(number, digits, '0')
    end;
end
$$;

-- Bits as seven-bit characters, padded with zeros; null unless all are among GS1's 82.
create or replace function iot._epc_text(bits varbit)
returns text language sql immutable as $$
    with spelled as (
        select string_agg(chr(nullif(code, 0)), '' order by i) as word,
            count(*) filter (where code > 0) = max(i) filter (where code > 0) as unbroken
        from generate_series(1, length(bits) / 7) i,
            lateral (select substring(bits from i * 7 - 6 for 7)::bit(7)::integer as code) c
    )
    select replace(replace(replace(replace(replace(replace(replace(
        word, '%', '%25'), '"', '%22'), '&', '%26'), '/', '%2F'),
        '<', '%3C'), '>', '%3E'), '?', '%3F')
    from spelled
    where unbroken and word collate "C" ~ '^[!"%-?A-Z_a-z]+$'
$$;

-- After header, filter and partition come a company prefix and a reference, which share their
-- bits and digits as the partition says, and then a serial number.
create or replace function iot._epc_fields(
    bits varbit, shared_bits integer, shared_digits integer,
    out company text, out reference varbit, out reference_digits integer, out serial varbit
) language plpgsql immutable as $$
declare
    partition integer := substring(bits from 12 for 3)::bit(3)::integer;
    company_bits integer := (array[40, 37, 34, 30, 27, 24, 20])[partition + 1];
begin
    company := iot._epc_number(substring(bits from 15 for company_bits), 12 - partition);
    reference := substring(bits from 15 + company_bits for shared_bits - company_bits);
    reference_digits := shared_digits - (12 - partition);
    serial := substring(bits from 15 + shared_bits);
end
$$;

create or replace function iot.epc_uri(epc text)
returns text language plpgsql immutable strict security definer
set search_path = pg_catalog, pg_temp as $$
declare
    scheme record;
    bits varbit;
    f record;
begin
    select * into scheme
    from (values
        ('30', 'sgtin', 96, 44, 13), ('36', 'sgtin', 198, 44, 13), ('31', 'sscc', 96, 58, 17),
        ('32', 'sgln', 96, 41, 12), ('39', 'sgln', 195, 41, 12), ('35', 'gid', 96, 0, 0),
        ('33', 'grai', 96, 44, 12), ('37', 'grai', 170, 44, 12),
        ('34', 'giai', 96, 82, 25), ('38', 'giai', 202, 188, 30)
    ) s (header, name, size, shared_bits, shared_digits)
    where s.header = left(epc, 2) and length(epc) * 4 >= s.size;
    if not found or epc collate "C" !~ '^[0-9A-Fa-f]+$' then
        return null;
    end if;
    bits := ('x' || epc)::varbit;
    -- Readers pad to whole words with zeros. Anything else there is no GS1 tag.
    if position(b'1' in substring(bits from scheme.size + 1)) > 0 then
        return null;
    elsif scheme.name = 'gid' then
        return format(
            'urn:epc:id:gid:%s.%s.%s', substring(bits from 9 for 28)::bit(28)::bigint,
            substring(bits from 37 for 24)::bit(24)::bigint,
            substring(bits from 61 for 36)::bit(36)::bigint
        );
    end if;
    f := iot._epc_fields(substring(bits for scheme.size), scheme.shared_bits, scheme.shared_digits);
    return 'urn:epc:id:' || scheme.name || ':' || f.company || '.' || case
        when scheme.name = 'giai' and scheme.size = 96 then iot._epc_number(f.reference, null)
        when scheme.name = 'giai' then iot._epc_text(f.reference)
        when scheme.name = 'sscc' then iot._epc_number(f.reference, f.reference_digits)
        else iot._epc_number(f.reference, f.reference_digits) || '.' || case
            when scheme.size = 96 then iot._epc_number(f.serial, null)
            else iot._epc_text(f.serial)
        end
    end;
end
$$;
comment on function iot.epc_uri(text) is
'The GS1 URI of an EPC in hex (SGTIN, SSCC, SGLN, GRAI, GIAI or GID), or null for any other tag.';
grant execute on function iot.epc_uri(text) to waypost_analyst;
