-- Users gain second factors, which an older program would not ask for, and would erase with their key.
UPDATE state SET oldest_writer = 8;
