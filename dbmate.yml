# dbmate's settings. dbmate has no configuration file, so `waypost migrate` reads this one and
# passes each entry as a flag. The folder and the table are dbmate's own defaults: a plain
# `dbmate up` in the checkout applies the same migrations and keeps the same record of them.
migrations-dir: db/migrations
migrations-table: schema_migrations
migration-lock: true
no-dump-schema: true
