-- Judging part of a stored register again. It starts from a checkpoint that new readings cannot
-- have swayed, and ends where it meets a stored checkpoint again: from there on, all is as it was.

create or replace function metering._register_field(exported boolean)
returns text language sql immutable as $$
    select case when exported then 'energy_exported_kwh' else 'energy_imported_kwh' end
$$;

-- Notes which times a register has readings for.
create or replace function metering._extended(register metering.register, c metering.curve)
returns metering.register language plpgsql immutable as $$
begin
    register.first_at := least(register.first_at, c.times[1]);
    if 0 <> all(c.vals) then
        register.last_at := greatest(register.last_at, metering._last(c.times));
    elsif 0 = all(c.vals) then
        register.zero_at := greatest(register.zero_at, metering._last(c.times));
    elsif c.vals is not null then
        select
            greatest(register.last_at, max(u.t) filter (where u.v <> 0)),
            greatest(register.zero_at, max(u.t) filter (where u.v = 0))
        into register.last_at, register.zero_at
        from unnest(c.times, c.vals) u (t, v);
    end if;
    return register;
end
$$;

create or replace function metering._footing(register metering.register)
returns metering.footing language sql immutable as $$
    select (
        register.good_at, register.last_kwh, register.changed_at, register.pace
    )::metering.footing
$$;

-- The register, once its last readings have had a verdict.
create or replace function metering._standing_on(register metering.register, v metering.verdict)
returns metering.register language plpgsql immutable as $$
begin
    register.good_at := (v.last).time;
    register.last_kwh := (v.last).kwh;
    register.changed_at := (v.last).changed_at;
    register.pace := (v.last).pace;
    register.covered_since := coalesce(
        upper((v.climb).holes), register.covered_since, (v.climb).times[1]
    );
    return register;
end
$$;

-- Many meters send power and registers in separate messages. For this long after a register's last
-- reading its next one is awaited, and power does not stand in only to be taken out again.
create or replace function metering._patience()
returns interval language sql immutable as $$
    select interval '5 minutes'
$$;

create or replace function metering._is_awaited(register metering.register, last_at timestamptz)
returns boolean language sql immutable as $$
    select coalesce(last_at - register.good_at < metering._patience(), false)
$$;

-- A register's readings after one time and up to another, as they count. They are taken from
-- those at hand if these reach so far, and hold no long interval's row from before their time.
create or replace function metering._read_register(
    rules metering._meter_rules, st metering.meter_state, exported boolean, after timestamptz,
    until timestamptz, at_hand metering.curve
) returns metering.curve language plpgsql as $$
declare
    i integer := width_bucket(after, at_hand.times);
    j integer := width_bucket(until, at_hand.times);
    times timestamptz[];
    vals double precision[];
begin
    if i > 0 and j > i and at_hand.times[j] = until and st.interval_until is null then
        return (at_hand.times[i + 1:j], at_hand.vals[i + 1:j]);
    end if;
    select array_agg(k.time), array_agg(k.kwh) into times, vals
    from (
        select r.time, case when exported then r.energy_exported_kwh else r.energy_imported_kwh end
        from metering._read(
            st.tenant_id, st.meter_id, after + interval '1 microsecond',
            until + interval '1 microsecond'
        ) r
        order by r.time
    ) k (time, kwh);
    return metering._curve(times, metering._corrected(
        metering._register_field(exported), times, vals, rules.multiplier,
        case when st.is_corrected then metering._corrections(st, times[1], until) end
    ));
end
$$;

-- The nth checkpoint before a moment; null if there are fewer.
create or replace function metering._checkpoint_before(
    st metering.meter_state, exported boolean, moment timestamptz, n integer
) returns metering.footing language plpgsql stable as $$
begin
    return (
        select (c.time, c.kwh, c.changed_at, c.pace)::metering.footing
        from metering.checkpoint c
        where c.tenant_id = st.tenant_id and c.meter_id = st.meter_id
            and c.exported = _checkpoint_before.exported and c.time < moment
        order by c.time desc
        limit 1 offset n - 1
    );
end
$$;

-- The time of the nth checkpoint from a moment on; infinity if there are fewer.
create or replace function metering._checkpoint_after(
    st metering.meter_state, exported boolean, moment timestamptz, n integer
) returns timestamptz language plpgsql stable as $$
begin
    return coalesce((
        select c.time
        from metering.checkpoint c
        where c.tenant_id = st.tenant_id and c.meter_id = st.meter_id
            and c.exported = _checkpoint_after.exported and c.time >= moment
        order by c.time
        limit 1 offset n - 1
    ), 'infinity');
end
$$;

-- Puts doubts in place of a field's findings in a range, and gives the span of those that differ.
create or replace function metering._replace_findings(
    st metering.meter_state, fields text[], span tstzrange, doubts metering.doubt[]
) returns tstzrange language plpgsql as $$
declare
    former metering.finding[];
    differing tstzrange;
begin
    with gone as (
        delete from metering.finding f
        where f.tenant_id = st.tenant_id and f.meter_id = st.meter_id and f.field = any(fields)
            and f.time between lower(span) and upper(span) and f.time <@ span
        returning f.*
    )
    select array_agg(row(g.*)::metering.finding) into former from gone g;
    if former is null and doubts is null then
        return null;
    end if;

    with pairs as (
        select n.*, o.found_at, kind = 'plain' as is_plain, tstzrange(
            coalesce(n.time, o.time), coalesce(n.last_at, o.last_at), '[]'
        ) as readings
        from (select * from unnest(doubts) d where d.time <@ span) n
        full join unnest(former) o using (field, time, last_at, kind, value, impossible)
    ), kept as (
        insert into metering.finding (
            tenant_id, meter_id, field, time, last_at, kind, value, impossible, looked_until,
            found_at
        )
        select
            st.tenant_id, st.meter_id, p.field, p.time, p.last_at, p.kind, p.value, p.impossible,
            p.looked_until, coalesce(p.found_at, now())
        from pairs p
        where p.time is not null
    )
    select range_merge(range_agg(p.readings)) into differing
    from pairs p
    where (p.time is null or p.found_at is null) and not p.is_plain;
    return differing;
end
$$;

create or replace function metering._add_checkpoints(
    st metering.meter_state, exported boolean, footings metering.footing[]
) returns void language plpgsql as $$
begin
    insert into metering.checkpoint (tenant_id, meter_id, exported, time, kwh, changed_at, pace)
    select st.tenant_id, st.meter_id, exported, f.time, f.kwh, f.changed_at, f.pace
    from unnest(footings) f
    on conflict do nothing;
end
$$;

-- Judges a register over some hours, which hold the changed readings, and as much around them as
-- that takes. `judged` is the range for which the verdict holds.
--
-- Where no finding is near, and none turns up, the checkpoints next to the hours are enough. Else
-- it takes in all that a glitch can reach across, which is fewer than 27 checkpoints.
create or replace function metering._judge_around(
    rules metering._meter_rules, st metering.meter_state, exported boolean, changed tstzrange,
    hours tstzrange, last_at timestamptz, at_hand metering.curve default null,
    out verdict metering.verdict, out judged tstzrange
) language plpgsql as $$
declare
    reach constant integer := 27;
    register constant text := metering._register_field(exported);
    far_back timestamptz := coalesce(
        (metering._checkpoint_before(st, exported, lower(changed), reach)).time, '-infinity'
    );
    has_doubts boolean := st.stale_from is not null;
    ahead integer := 1;
    start metering.footing;
    stop timestamptz;
    met timestamptz;
begin
    loop
        has_doubts := has_doubts or exists (
            select from metering.finding f
            where f.tenant_id = st.tenant_id and f.meter_id = st.meter_id and f.field = register
                and f.looked_until >= far_back
                and f.time <= metering._checkpoint_after(st, exported, upper(hours), ahead + reach)
        );
        if has_doubts then
            ahead := greatest(ahead, reach + 1);
            far_back := least(far_back, (
                select min(f.time) from metering.finding f
                where f.tenant_id = st.tenant_id and f.meter_id = st.meter_id and f.field = register
                    and f.looked_until >= lower(changed)
            ));
        end if;
        start := metering._checkpoint_before(
            st, exported, least(lower(hours), case when has_doubts then far_back end), 1
        );
        stop := case
            when st.stale_from is null
                then metering._checkpoint_after(st, exported, upper(hours), ahead)
            else upper(hours) + ahead * interval '1 hour'
        end;
        verdict := metering._judge_register(
            rules, st, exported, start,
            metering._read_register(
                rules, st, exported, coalesce(start.time, st.first_at - interval '1 second'),
                least(stop, last_at), at_hand
            )
        );
        if verdict.doubts is not null and not has_doubts then
            has_doubts := true;
            continue;
        end if;

        -- After an upgrade there are no checkpoints ahead, and those hours are totalled later.
        select min(n.time) into met
        from unnest(verdict.checkpoints || verdict.last) n
        where n.time >= upper(hours) and (not has_doubts or n.time <= verdict.sure_until) and (
            st.stale_from is not null or exists (
                select from metering.checkpoint c
                where c.tenant_id = st.tenant_id and c.meter_id = st.meter_id
                    and c.exported = _judge_around.exported and c.time = n.time
                    and (c.kwh, c.changed_at, c.pace) is not distinct from
                        (n.kwh, n.changed_at, n.pace)
            )
        );
        exit when met is not null or stop >= last_at;
        ahead := ahead * 4;
    end loop;
    judged := tstzrange(
        coalesce(start.time, '-infinity'), case when stop >= last_at then 'infinity' else met end,
        '[]'
    );
end
$$;

-- The same, and stores what it finds. `stale` is the span in which the register's energy may have
-- changed: that of the changed readings and verdicts, up to the good reading on either side, and
-- the time for which the next reading is awaited.
create or replace function metering._rejudge(
    rules metering._meter_rules, st metering.meter_state, exported boolean, changed tstzrange,
    hours tstzrange, at_hand metering.curve, out register metering.register,
    out verdict metering.verdict, out judged tstzrange, out stale tstzrange
) language plpgsql as $$
declare
    last_at timestamptz;
    around record;
    good timestamptz[];
    since timestamptz;
    until timestamptz;
begin
    register := case when exported then st.exported else st.imported end;
    last_at := greatest(
        register.last_at, case when rules.register = 'net' then register.zero_at end
    );
    if (register.first_at < upper(hours) and last_at >= lower(hours)) is not true
        or (exported and rules.register = 'net')
    then
        judged := hours;
        stale := changed;
        return;
    end if;
    around := metering._judge_around(rules, st, exported, changed, hours, last_at, at_hand);
    verdict := around.verdict;
    judged := around.judged;

    delete from metering.checkpoint c
    where c.tenant_id = st.tenant_id and c.meter_id = st.meter_id and c.exported = _rejudge.exported
        and c.time >= lower(judged) and c.time < upper(judged);
    perform metering._add_checkpoints(st, exported, array(
        select f from unnest(verdict.checkpoints) f where f.time <= upper(judged)
    ));
    stale := range_merge(changed, coalesce(metering._replace_findings(
        st, array[metering._register_field(exported)],
        tstzrange(lower(judged), upper(judged), '(]'), verdict.doubts
    ), changed));
    good := (verdict.climb).times;
    if upper(judged) = 'infinity' then
        register.covered_since := null;
        register := metering._standing_on(register, verdict);
        register.watch_kwh := verdict.watch_kwh;
        register.watch_until := case
            when verdict.watch_kwh is not null then last_at + metering._glitch_span()
        end;
    else
        register.covered_since := greatest(
            register.covered_since, upper((verdict.climb).holes), good[1]
        );
    end if;

    -- A daily register's climb may have a point at midnight, where it has no reading.
    since := least(lower(stale), coalesce(
        good[metering._count_before(lower(stale), good) - (rules.register = 'daily')::integer],
        greatest(register.first_at, lower(judged))
    ));
    until := greatest(upper(stale), coalesce(
        good[width_bucket(upper(stale), good) + 1], least(last_at, upper(judged))
    ));
    if (until < register.good_at) is not true then
        until := greatest(until, least(until + metering._patience(), st.last_at));
    end if;
    stale := tstzrange(since, until, '[]');
end
$$;
