-- migrate:up

-- A flag of its own, so that an operator whose last tenant is removed reaches none, and not all.
alter table console.operator add column is_limited boolean not null default false;

create table console.operator_tenant (
    tenant_id integer not null references core.tenant on delete cascade,
    operator_id integer not null references console.operator on delete cascade,
    primary key (tenant_id, operator_id)
);
create index operator_tenant_by_operator on console.operator_tenant (operator_id);

-- migrate:down

-- The earlier release would let them reach every tenant.
delete from console.operator where is_limited;
drop table console.operator_tenant cascade;
alter table console.operator drop column is_limited cascade;
