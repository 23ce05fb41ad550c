-- On PostgreSQL, writers no longer all lock the row of `state`. Programs that count on that are shut out.
UPDATE state SET oldest_writer = 6;
