create or replace function console._try_draft(
    tenant text, definition jsonb, payload bytea, topic text
) returns table (outcome text, read_by text, item jsonb, reason text) language plpgsql
security definer set search_path = pg_catalog, pg_temp as $$
declare
    draft text := 'draft-' || left(core._new_secret(), 16);
begin
    perform core.set_mapping(tenant, draft, definition);
    return query
    select t.outcome, null, t.item, t.reason
    from core.try_message(tenant, payload, topic, definition ->> 'kind', draft) t;
    -- This takes the draft back. The rows that were returned stay.
    raise exception 'the trial is over' using errcode = 'WP200', hint = 'It is caught below.';
exception when sqlstate 'WP200' then
    return;
end
$$;
comment on function console._try_draft(text, jsonb, bytea, text) is
'core.try_message with a mapping that is not saved.';
