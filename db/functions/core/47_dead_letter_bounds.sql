-- Dead letters are bounded by age and by number. Those still being retried are never deleted.

call core._define_setting(
    'core.dead_letter_retention', 'interval', '90 days',
    'How long a dead letter is kept after its last failure.', min => '1 hour', max => '1000 years'
);
call core._define_setting(
    'core.max_dead_letters', 'integer', '1000000',
    'The most dead letters that a tenant keeps of one processor. Past it, the oldest are deleted.',
    min => '100'
);

create or replace function core._expire_dead_letters()
returns bigint language sql as $$
    with cutoff as materialized (
        select tenant_id, now() - value::interval as failed_at
        from core._settings where key = 'core.dead_letter_retention'
    ), expired as (
        select d.dead_letter_id
        from cutoff c
        join core.dead_letter d on d.tenant_id = c.tenant_id and d.last_failed_at < c.failed_at
        where d.next_attempt_at is null
        union all
        select d.dead_letter_id
        from core.dead_letter d
        where d.tenant_id is null and d.next_attempt_at is null and d.last_failed_at
            < now() - (select core._setting(null, 'core.dead_letter_retention')::interval)
        limit 10000
    ), gone as (
        delete from core.dead_letter
        where dead_letter_id in (select e.dead_letter_id from expired e)
        returning 1
    )
    select count(*) from gone
$$;
call core._register_job('core.expire_dead_letters', 'core._expire_dead_letters', '10 minutes');

-- By processor, so that a flood of junk from one reader costs no rejected measurement its place.
create or replace view core._dead_letter_counts as
select
    tenant_id,
    processor,
    count(*) as letters,
    core._setting(tenant_id, 'core.max_dead_letters')::integer as most,
    max(last_failed_at) as last_failed_at
from core.dead_letter
where next_attempt_at is null and entity_type <> 'job'
group by tenant_id, processor;

create or replace function core._trim_dead_letters()
returns bigint language sql as $$
    with gone as (
        delete from core.dead_letter
        where dead_letter_id = any(array(
            select oldest.dead_letter_id
            from core._dead_letter_counts c
            cross join lateral (
                select d.dead_letter_id
                from core.dead_letter d
                where d.tenant_id is not distinct from c.tenant_id and d.processor = c.processor
                    and d.next_attempt_at is null
                order by d.last_failed_at
                limit least(c.letters - c.most, 100000)
            ) oldest
            where c.letters > c.most
            limit 100000
        ))
        returning 1
    )
    -- A flood never pauses, so only a full round asks for another at once.
    select case when count(*) = 100000 then count(*) else 0 end from gone
$$;
call core._register_job('core.trim_dead_letters', 'core._trim_dead_letters', '1 minute');
