-- A page of a group's sessions. KEYS: the group. ARGV: the prefix of sessions' keys, where to start, how many.
local from, wanted, bodies = ARGV[2], tonumber(ARGV[3]), {}
while #bodies < wanted do
  local ids = redis.call('ZRANGEBYLEX', KEYS[1], from, '+', 'LIMIT', 0, wanted - #bodies)
  if #ids == 0 then break end
  for _, id in ipairs(ids) do
    local body = redis.call('HGET', ARGV[1] .. id, 'body')
    if body then bodies[#bodies + 1] = body else redis.call('ZREM', KEYS[1], id) end
  end
  from = '(' .. ids[#ids]
end
return bodies
