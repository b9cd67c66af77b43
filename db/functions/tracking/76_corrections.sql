create or replace view tracking.corrections with (security_barrier) as
select
    v.tenant,
    c.correction_id,
    c.action,
    c.epc,
    c.image,
    c.oblpn,
    c.load_number,
    c.exception,
    c.effective_at,
    c.reason,
    c.author,
    c.login,
    c.made_at,
    c.undone_at,
    c.undone_by,
    c.undo_reason,
    c.device,
    c.since,
    c.until,
    c.new_epc,
    c.clock_offset,
    c.location
from tracking.correction c
join core._visible_tenants v using (tenant_id);
comment on view tracking.corrections is
'The audit trail: who corrected what, when and why, and whether it was undone.';

-- Keeps the horizon still, and the workers away. Their locks are in the order of a round's.
create or replace function tracking._lock_tenant(tenant_id integer)
returns void language sql as $$
    select core._lock('tracking.horizon', tenant_id);
    select core._lock('tracking.reads', tenant_id);
    select core._lock('tracking.shipments', tenant_id);
$$;

create or replace function tracking._checked_reason(reason text)
returns text language plpgsql immutable as $$
begin
    if coalesce(btrim(reason), '') = '' or length(reason) > 2000 then
        raise exception 'a correction needs a reason'
        using errcode = 'WP400', hint = 'Say why, in up to 2,000 characters.';
    end if;
    return reason;
end
$$;

-- Refuses an unknown action, and arguments other than those that it needs or may take.
create or replace function tracking._check_action(action text, given text[])
returns void language plpgsql immutable as $$
declare
    takes jsonb := '{
        "return_basket": ["epc", "effective_at"], "write_off": ["epc", "effective_at"],
        "add_basket": ["epc image", ""], "remove_basket": ["epc image", ""],
        "relabel": ["image oblpn", ""], "ignore_label": ["image", ""],
        "ship_load": ["load_id", ""], "cancel_load": ["load_id", ""],
        "dismiss": ["exception_id", ""], "ignore_reads": ["", "epc device since until"],
        "retag": ["epc new_epc", ""], "clock_offset": ["device clock_offset", "since until"],
        "remove_device": ["device", ""], "remove_location": ["location", ""]
    }'::jsonb;
    needed text[] := string_to_array(takes -> action ->> 0, ' ');
    allowed text[] := needed || string_to_array(takes -> action ->> 1, ' ');
begin
    if needed is null then
        raise exception 'there is no correction "%"', left(action, 60)
        using errcode = 'WP400', hint = (
            select 'Use one of: ' || string_agg(k, ', ' order by k) || '.'
            from jsonb_object_keys(takes) k
        );
    elsif not (needed <@ given and given <@ allowed) then
        raise exception '% takes %', action,
            array_to_string(coalesce(nullif(needed, '{}'), allowed), ' and ')
        using errcode = 'WP400', hint = 'Give those arguments, and leave the others out.';
    end if;
end
$$;

-- Refuses to make or undo a correction of what was worked out from reads that are gone.
create or replace function tracking._check_horizon(c tracking.correction)
returns void language plpgsql stable as $$
begin
    if iot._horizon(c.tenant_id) > (case
        when c.action in ('return_basket', 'write_off') then c.effective_at
        when c.action in ('add_basket', 'remove_basket', 'ignore_label') then (
            select r.read_at from iot.camera_read r
            where (r.tenant_id, r.image) = (c.tenant_id, c.image)
        )
        when c.action = 'retag' then (
            select a.first_seen_at from tracking.asset a
            where (a.tenant_id, a.epc) = (c.tenant_id, c.new_epc)
        )
        when c.action = 'ignore_reads' then c.until
    end) then
        raise exception 'the history before % is final, as its reads have expired',
            core._format_time(iot._horizon(c.tenant_id))
        using errcode = 'WP409',
            hint = 'Correct a later time instead, for example with return_basket.';
    end if;
end
$$;

-- Refuses a correction of something that is not there, or that could have no effect.
create or replace function tracking._check_correction(c tracking.correction)
returns void language plpgsql as $$
begin
    if c.image is not null and not exists (
        select from iot.camera_read r where (r.tenant_id, r.image) = (c.tenant_id, c.image)
    ) then
        raise exception 'there is no camera read of the image "%"', left(c.image, 200)
        using errcode = 'WP404', hint = 'The view iot.camera_reads lists them.';
    elsif c.action = 'dismiss' and c.exception is null then
        raise exception 'there is no such open exception'
        using errcode = 'WP404', hint = 'It may have been settled meanwhile: list them again.';
    elsif c.action = 'relabel' then
        perform core._checked_name('label', c.oblpn);
    elsif c.action not in ('return_basket', 'write_off') then
        return;
    elsif c.effective_at > now() + core._setting(c.tenant_id, 'core.clock_tolerance')::interval then
        raise exception 'a correction cannot take effect in the future'
        using errcode = 'WP400', hint = 'Give the time at which it happened, or none for now.';
    elsif not exists (
        select from tracking.trip t
        where (t.tenant_id, t.epc) = (c.tenant_id, c.epc) and t.started_at < c.effective_at
            and (t.ended_at <= c.effective_at) is not true
            and (c.action = 'return_basket' or (t.written_off_at <= c.effective_at) is not true)
    ) then
        raise exception 'basket % is on no trip at that time, or is written off already', c.epc
        using errcode = 'WP409', hint = 'See its trips in tracking.trips.';
    end if;
end
$$;

-- Makes a correction, or its undoing, take effect in the caller's transaction.
create or replace function tracking._apply_correction(c tracking.correction)
returns void language plpgsql as $$
declare
    kinds text[];
begin
    if c.action in ('ignore_reads', 'retag', 'clock_offset', 'remove_device', 'remove_location')
    then
        perform tracking._apply_to_reads(c);
        return;
    elsif c.action <> 'dismiss' then
        perform tracking._reconcile(c.tenant_id, jsonb_build_array(case
            when c.epc is not null then jsonb_build_array(
                tracking._asset_of(c.tenant_id, c.epc),
                coalesce(c.effective_at, (
                    select l.read_at from tracking.label l
                    where (l.tenant_id, l.image) = (c.tenant_id, c.image)
                ), '-infinity'), 'infinity'
            )
            when c.image is not null then jsonb_build_object('image', c.image)
            else jsonb_build_object('loads', array[c.load_number])
        end));
        return;
    end if;
    with turned as (
        update tracking.exception e set dismissed = not e.dismissed
        where e.tenant_id = c.tenant_id and e.kind = split_part(c.exception, ' ', 1)
            and e.kind || ' ' || e.subject = c.exception and e.dismissed = (c.undone_at is not null)
        returning e.kind
    )
    select array(select t.kind from turned t) into kinds;
    perform tracking._count(
        c.tenant_id, 'exception',
        case when c.undone_at is null then kinds end,
        case when c.undone_at is not null then kinds end
    );
end
$$;

create or replace function tracking.correct(
    tenant text, action text, reason text, author text default null,
    epc text default null, image text default null, oblpn text default null,
    load_id bigint default null, exception_id bigint default null,
    effective_at timestamptz default null, device text default null,
    since timestamptz default null, until timestamptz default null, new_epc text default null,
    clock_offset interval default null, location text default null
) returns bigint language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
    c tracking.correction;
begin
    c.tenant_id := core._tenant_id(tenant);
    c.action := action;
    perform tracking._check_action(action, array(
        select a.name
        from unnest(
            '{epc,image,oblpn,load_id,exception_id,effective_at,device,since,until,new_epc,'
            'clock_offset,location}'::text[],
            array[
                epc, image, oblpn, load_id::text, exception_id::text, effective_at::text, device,
                since::text, until::text, new_epc, clock_offset::text, location
            ]
        ) a (name, value)
        where a.value is not null
    ));
    perform tracking._lock_tenant(c.tenant_id);
    if action in ('ignore_reads', 'retag') then
        c.epc := upper(epc);
    elsif epc is not null then
        c.epc := (tracking.get_asset(tenant, epc)).epc;
        c.effective_at := case when image is null then coalesce(effective_at, now()) end;
    elsif load_id is not null then
        select l.load_number, l.ship_at into c.load_number, c.effective_at
        from tracking.get_load(tenant, load_id) l;
    end if;
    c.image := image;
    c.device := device;
    c.since := since;
    c.until := until;
    c.new_epc := upper(new_epc);
    c.clock_offset := core._in_seconds(clock_offset);
    c.location := location;
    c.oblpn := iot._clean_label(oblpn);
    select e.kind || ' ' || e.subject into c.exception
    from tracking.exception e
    where (e.tenant_id, e.exception_id) = (c.tenant_id, correct.exception_id) and not e.dismissed;
    perform tracking._check_of_reads(c), tracking._check_correction(c), tracking._check_horizon(c);

    insert into tracking.correction as k (
        tenant_id, action, epc, image, oblpn, load_number, exception, effective_at, reason, author,
        login, device, since, until, new_epc, clock_offset, location
    ) values (
        c.tenant_id, action, c.epc, c.image, c.oblpn, c.load_number, c.exception, c.effective_at,
        tracking._checked_reason(reason),
        core._checked_name('author', coalesce(author, core._actor())), session_user,
        c.device, c.since, c.until, c.new_epc, c.clock_offset, c.location
    )
    returning k.* into c;
    perform tracking._apply_correction(c);
    return c.correction_id;
end
$$;
comment on function tracking.correct(
    text, text, text, text, text, text, text, bigint, bigint, timestamptz, text, timestamptz,
    timestamptz, text, interval, text
) is 'Records a person''s word, applies it at once and returns its id. Actions: return_basket or '
'write_off (epc, optionally effective_at); add_basket or remove_basket (epc, image); relabel '
'(image, oblpn); ignore_label (image); ship_load or cancel_load (load_id); dismiss (exception_id); '
'ignore_reads (epc or device, optionally both, since and until); retag (epc, new_epc); '
'clock_offset (device, clock_offset, optionally since and until); remove_device (device); '
'remove_location (location). The worker finishes a correction of more than a round''s reads.';

create or replace function tracking.undo_correction(
    tenant text, correction_id bigint, reason text, author text default null
) returns void language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
    id integer := core._tenant_id(tenant);
    c tracking.correction;
begin
    perform tracking._lock_tenant(id);
    update tracking.correction k set
        undone_at = clock_timestamp(),
        undo_reason = tracking._checked_reason(undo_correction.reason),
        undone_by = core._checked_name('author', coalesce(undo_correction.author, core._actor()))
    where (k.tenant_id, k.correction_id) = (id, undo_correction.correction_id)
        and k.undone_at is null
    returning k.* into c;
    if not found then
        raise exception 'correction % does not exist, or has been undone', correction_id
        using errcode = 'WP404', hint = 'The view tracking.corrections lists them.';
    end if;
    perform tracking._check_horizon(c);
    perform tracking._apply_correction(c);
end
$$;
comment on function tracking.undo_correction(text, bigint, text, text) is
'Takes a correction back. It stays in the audit trail, marked with who undid it and why.';

create or replace function tracking.list_corrections(
    tenant text, after bigint default null, page_size integer default 100
) returns setof tracking.corrections language plpgsql stable security definer
set search_path = pg_catalog, pg_temp set plan_cache_mode = force_custom_plan as $$
declare
    id integer := core._tenant_id(tenant);
    page bigint[] := array(
        select c.correction_id from tracking.correction c
        where c.tenant_id = id and (after is null or c.correction_id < after)
        order by 1 desc
        limit core._page_size(page_size)
    );
begin
    return query
    select * from tracking.corrections c
    where c.tenant = list_corrections.tenant and c.correction_id = any(page)
    order by c.correction_id desc;
end
$$;
comment on function tracking.list_corrections(text, bigint, integer) is
'A page of the audit trail, newest first, after a correction_id.';

grant execute on function tracking.list_corrections to waypost_analyst;
