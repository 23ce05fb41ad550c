-- Sessions and sets of keys gain fields. An older program would sign access tokens with the keys of ID tokens.
UPDATE state SET oldest_writer = 7;
