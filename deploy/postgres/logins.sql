-- Run once with psql, as a superuser. Making the three roles here spares the owner CREATEROLE.
\getenv owner_password OWNER_PASSWORD
\getenv service_password SERVICE_PASSWORD
\getenv analyst_password ANALYST_PASSWORD

create role waypost_app;
create role waypost_ingest;
create role waypost_analyst;

-- With pg_read_all_stats, "waypost doctor" sees how long other logins' transactions have been open.
create role waypost login password :'owner_password' in role pg_read_all_stats;
create role waypost_service login password :'service_password' in role waypost_app;
create role waypost_grafana login password :'analyst_password' in role waypost_analyst;
alter role waypost_grafana connection limit 20;
alter role waypost_grafana set statement_timeout = '30s';

create database waypost owner waypost encoding 'UTF8';
